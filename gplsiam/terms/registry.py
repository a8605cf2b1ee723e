"""The kinds of smooth that a formula can name."""

from gplsiam.terms.adaptive import AdaptiveIndex, AdaptiveSpline
from gplsiam.terms.correlated_effects import CorrelatedEffects
from gplsiam.terms.ewma_curve import EwmaTerm
from gplsiam.terms.index_curve import IndexTerm
from gplsiam.terms.index_surface import IndexSlope, IndexSurface
from gplsiam.terms.markov_field import MarkovField
from gplsiam.terms.product.product import ProductTerm
from gplsiam.terms.product.summed import SummedTerm
from gplsiam.terms.product.tensor import TensorTerm
from gplsiam.terms.random_effect import RandomEffect
from gplsiam.terms.smooth import Smooth
from gplsiam.terms.spline import SplineTerm

# By function, or by function and basis. The key also names the term in a saved file.
SMOOTHS: dict[str, type[Smooth]] = {
    "ewma": EwmaTerm,
    "index_by": IndexSlope,
    "index_te": IndexSurface,
    "product": ProductTerm,
    "s": SplineTerm,
    "s:ad": AdaptiveSpline,
    "s:effects": CorrelatedEffects,
    "s:mrf": MarkovField,
    "s:re": RandomEffect,
    "si": IndexTerm,
    "si:ad": AdaptiveIndex,
    "summed": SummedTerm,
    "te": TensorTerm,
}
