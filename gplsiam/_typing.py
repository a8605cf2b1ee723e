"""Type aliases and a floor, shared by the whole package."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
# An array, or for many levels a sparse matrix or one of the classes of `linalg`.
Matrix = Any

# Added to a denominator, or taken as a floor, so that an exact zero gives no NaN.
TINY = 1e-300
