"""Summaries of covariates, by group, from which smooths place their knots."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.terms.row_sample import roughly_thin, thin

# Distinct values are counted up to this many; more make no difference to a default k.
MANY_VALUES = 41


@frozen
class Moments:
    """Count, means, centred cross-products, ranges, distinct values and some rows. They add up."""

    n: int
    mean: Array
    scatter: Array
    low: Array
    high: Array
    distinct: tuple[frozenset[float], ...]
    rows: Array
    is_thin: bool = True

    @cached_property
    def sample(self) -> Array:
        return self.rows if self.is_thin else thin(self.rows)

    def __add__(self, other: "Moments") -> "Moments":
        n = self.n + other.n
        gap = other.mean - self.mean
        return Moments(
            n,
            self.mean + gap * other.n / n,
            self.scatter + other.scatter + np.outer(gap, gap) * (self.n * other.n / n),
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            tuple(
                a if len(a) >= MANY_VALUES else a | b for a, b in zip(self.distinct, other.distinct)
            ),
            roughly_thin(np.hstack([self.rows, other.rows])),
            is_thin=False,
        )

    def of(self, places: list[int]) -> "Moments":
        """Return those of some covariates."""
        ranges = self.low[places], self.high[places], tuple(self.distinct[j] for j in places)
        return Moments(
            self.n,
            self.mean[places],
            self.scatter[np.ix_(places, places)],
            *ranges,
            self.sample[places],
        )


def moments_by_group(frame: Frame, keys: Sequence[str], by: str | None) -> dict[int, Moments]:
    """Return the moments of some columns for each level code of `by`, or for code 0."""
    if not frame.n:
        return {}
    values = np.array([frame[key] for key in keys], dtype=float)
    if by is None:
        return {0: _moments(values)}
    counts = np.bincount(frame[by])
    parts = np.split(values.take(frame[by].argsort(kind="stable"), 1), counts.cumsum()[:-1], 1)
    return {code: _moments(part) for code, part in enumerate(parts) if counts[code]}


def _moments(values: Array) -> Moments:
    mean = values.sum(axis=1) / values.shape[1]
    centred = values - mean[:, None]
    distinct = tuple(map(_distinct, values))
    return Moments(
        values.shape[1],
        mean,
        centred @ centred.T,
        values.min(1),
        values.max(1),
        distinct,
        thin(np.ascontiguousarray(values)),
    )


def _distinct(values: Array) -> frozenset[float]:
    first = frozenset(values[: 2 * MANY_VALUES].tolist())
    return (
        first if len(first) >= MANY_VALUES else frozenset(np.unique(values)[:MANY_VALUES].tolist())
    )
