"""Fixed points that fill the unit cube evenly, for integrals that come out the same every time."""

from functools import lru_cache

from gplsiam._typing import Array

_LOG2_COUNT = 12
_HALF_CELL = 2.0**-31  # keeps a point off the faces, where a normal quantile is infinite


@lru_cache(maxsize=16)
def even_points(dimensions: int) -> Array:
    """Return 4,096 scrambled Sobol points, as rows. Any first few hundred are even too."""
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, seed=0).random_base2(_LOG2_COUNT) + _HALF_CELL
