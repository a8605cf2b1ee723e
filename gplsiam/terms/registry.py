"""The kinds of smooth that a formula can name."""

from gplsiam.terms.index.term import IndexTerm
from gplsiam.terms.product.summed import SummedTerm
from gplsiam.terms.product.term import ProductTerm
from gplsiam.terms.random_effect import RandomEffect
from gplsiam.terms.smooth import Smooth
from gplsiam.terms.spline import SplineTerm
from gplsiam.terms.tensor import TensorTerm

# By function, or by function and basis. The key also names the term in a saved file.
SMOOTHS: dict[str, type[Smooth]] = {
    "product": ProductTerm,
    "s": SplineTerm,
    "s:re": RandomEffect,
    "si": IndexTerm,
    "summed": SummedTerm,
    "te": TensorTerm,
}
