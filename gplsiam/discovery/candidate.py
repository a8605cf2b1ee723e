"""What each candidate holds, and so how a formula may read it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from gplsiam._typing import Array

_FEWEST_FOR_CURVE = 5  # distinct values
_SKEWED = 1.0  # a skewness from which a few rows hold much of a column's range
_HEAP = 0.1  # of the rows
_CLEAR = 3.0  # a z
_ROUNDING = 1e-6
_COPY = 0.999  # a correlation


@dataclass(frozen=True, eq=False)
class Candidate:
    """An expression as a formula writes it, with its values or level codes in the searched rows.

    One that `follows` another is the flag of that one's gaps or zeros.
    """

    name: str
    values: Array
    is_factor: bool
    follows: str | None = None
    is_date: bool = False

    @cached_property
    def codes(self) -> Array:
        return np.unique(self.values, return_inverse=True)[1]

    @cached_property
    def count(self) -> int:
        """The number of distinct values."""
        return int(self.codes.max()) + 1

    @property
    def has_curve(self) -> bool:
        return not self.is_factor and self.count >= _FEWEST_FOR_CURVE

    @property
    def as_levels(self) -> str:
        return self.name if self.is_factor else f"C({self.name})"

    @cached_property
    def _shift(self) -> float | None:
        """What is added before a log is taken, if that brings a long tail in."""
        x = self.values
        if (
            not self.has_curve
            or self.is_date
            or x.min() < 0
            or (skewness := scipy.stats.skew(x)) < _SKEWED
        ):
            return None
        low = np.quantile(x[x > 0], _HEAP)
        # Even where no row is near zero, a new one may be.
        shift = float(f"{x.min() / 10 if x.min() > low / 10 else low:.1g}")
        return shift if abs(scipy.stats.skew(np.log(x + shift))) < skewness else None

    @property
    def is_skewed(self) -> bool:
        return self._shift is not None

    @property
    def evened(self) -> str:
        """The expression for curves and shrunk lines."""
        return self.name if self._shift is None else f"log({self.name} + {self._shift:g})"

    @cached_property
    def even_values(self) -> Array:
        return self.values if self._shift is None else np.log(self.values + self._shift)

    @property
    def has_heap(self) -> bool:
        """Whether many rows are zero, and the others are spread above that."""
        counts = np.bincount(self.codes)
        is_heap = counts[0] > max(_HEAP * len(self.codes), _FEWEST_FOR_CURVE * counts[1:].max())
        return bool(self.has_curve and not self.is_date and self.values.min() == 0 and is_heap)


def with_heaps(candidates: Sequence[Candidate]) -> Iterator[Candidate]:
    """Yield the candidates that vary, each followed by the flag of any heap at zero."""
    for each in (candidate for candidate in candidates if candidate.count > 1):
        yield each
        if each.has_heap:
            yield Candidate(f"I({each.name} == 0)", 1.0 * (each.values == 0), False, each.name)


def difference(later: Candidate, earlier: Candidate, scores: Array) -> Candidate | None:
    """Return what a near copy adds to the earlier candidate, if some fit's scores follow that."""
    if not (later.has_curve and earlier.has_curve) or later.is_date != earlier.is_date:
        return None
    slope = 1.0 if later.is_date else float(f"{np.polyfit(earlier.values, later.values, 1)[0]:.3g}")
    values = later.values - slope * earlier.values
    parts = scores * (values - values.mean())
    is_rounding = values.std() < _ROUNDING * later.values.std()
    if is_rounding or not (abs(parts.sum(axis=1)) > _CLEAR * np.linalg.norm(parts, axis=1)).any():
        return None
    factor = f"{abs(slope):g} * " * (abs(slope) != 1)
    name = f"I({later.name} {'-' if slope > 0 else '+'} {factor}{earlier.name})"
    return Candidate(name, values, False, is_date=later.is_date)


def copies(candidates: Sequence[Candidate]) -> Mapping[Candidate, Candidate]:
    """Return, for each candidate that all but repeats an earlier one, that one."""
    numbers = [each for each in candidates if not each.is_factor or each.count == 2]
    if len(numbers) < 2:
        return {}
    # Ranks too, since one wild row can make any two columns correlate.
    values = np.array([each.values for each in numbers])
    both = np.abs([np.corrcoef(values), np.corrcoef(scipy.stats.rankdata(values, axis=1))])
    later, earlier = np.nonzero(np.tril(both.min(axis=0) > _COPY, -1))
    return {numbers[i]: numbers[j] for i, j in zip(later[::-1], earlier[::-1])}
