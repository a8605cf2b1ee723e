"""Type aliases and a floor, shared by the whole package."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Array = NDArray[Any]
# An array, or for many levels a sparse matrix or one of the classes of `linalg`.
Matrix = Any
# The name of a column, or a value for each row.
PerRow: TypeAlias = str | ArrayLike | None
# Where to draw. In quotes, so that matplotlib is not imported before a plot is asked for.
AxesLike: TypeAlias = "Axes | Sequence[Axes] | Array | None"

# Added to a denominator, or taken as a floor, so that an exact zero gives no NaN.
TINY = 1e-300
