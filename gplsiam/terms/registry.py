"""The kinds of smooth that a formula can name."""

from gplsiam.terms.adaptive import AdaptiveIndex, AdaptiveSpline
from gplsiam.terms.correlated_effects import CorrelatedEffects
from gplsiam.terms.index_curve import IndexTerm
from gplsiam.terms.markov_field import MarkovField
from gplsiam.terms.product.product import ProductTerm
from gplsiam.terms.product.summed import SummedTerm
from gplsiam.terms.product.tensor import TensorTerm
from gplsiam.terms.random_effect import RandomEffect
from gplsiam.terms.ridge import Ridge
from gplsiam.terms.smooth import Smooth
from gplsiam.terms.spline import SplineTerm
from gplsiam.terms.surfaces.surface import LearntSurface, Surface

# By function, or by function and basis. The key also names the term in a saved file.
SMOOTHS: dict[str, type[Smooth]] = {
    "learnt_surface": LearntSurface,
    "product": ProductTerm,
    "ridge": Ridge,
    "s": SplineTerm,
    "s:ad": AdaptiveSpline,
    "s:effects": CorrelatedEffects,
    "s:mrf": MarkovField,
    "s:re": RandomEffect,
    "si": IndexTerm,
    "si:ad": AdaptiveIndex,
    "summed": SummedTerm,
    "surface": Surface,
    "te": TensorTerm,
}
