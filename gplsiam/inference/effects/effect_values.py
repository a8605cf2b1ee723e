"""Choose the values at which an effect is shown, and the one that it is measured from."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.encoding.changes import Change
from gplsiam.errors import GPLSIAMError, warn
from gplsiam.formula.limits import check_cells
from gplsiam.inference.effects.averages import Population
from gplsiam.linalg.quantiles import quantiles
from gplsiam.terms.bases import knots

Point = dict[str, Any]

_MOST_POINTS = 1_000_000  # each is a pass over the rows
_POINTS = {1: 50, 2: 25}  # along each column, by their number
_FINE_POINTS = 200  # on which a minimum is sought
_FAR_OUTSIDE = 0.5  # of the range
_CENTRAL = (0.01, 0.99)  # beyond these percentiles, a curve's minimum is mostly its noise


class ByGroup(list[Point]):
    """A reference for each group in turn."""


class Points:
    """The columns of a change, as they are spread over some rows, or over none."""

    def __init__(self, change: Change, population: Population | None) -> None:
        self.change = change
        self._population = population
        self._has_rows = population is not None
        self._weighted = cache(partial(_gather, change, population))

    def values(self, name: str) -> pd.Series:
        return self._weighted(name)[0]

    def _median(self, name: str) -> Any:
        values, weights = self._weighted(name)
        if values.dtype.kind == "M":
            seconds = (values - values.min()).dt.total_seconds().to_numpy()
            return values.min() + pd.Timedelta(seconds=float(quantiles(seconds, 0.5, weights)))
        is_known = values.notna().to_numpy()
        return float(quantiles(values[is_known].to_numpy(float), 0.5, weights[is_known]))

    def _ranges(self, name: str) -> pd.DataFrame:
        """Return the `min` and the `max` of a column in each group."""
        assert self._population is not None
        members = self._population.column(lambda frame: frame["member"])[0]
        ends = self.values(name).groupby(members).agg(["min", "max"])
        return ends.reindex(range(len(self._population.levels)))

    def within_groups(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the rows of a table of effects that lie in the range of their own group."""
        assert self._population is not None
        name, levels = self.change.names[0], self._population.levels
        if self._is_discrete(name):
            return table
        ranges = self._ranges(name).iloc[pd.Index(levels).get_indexer(table[self._population.by])]
        return table[table[name].between(ranges["min"].array, ranges["max"].array)]

    def warn_beyond_groups(self, points: Sequence[Point]) -> None:
        """Warn of a value far outside the rows of some group, which has a curve of its own."""
        assert self._population is not None
        for name in (each for each in self.change.names if not self._is_discrete(each)):
            wanted = pd.Series([point[name] for point in points])
            for level, (low, high) in zip(self._population.levels, self._ranges(name).to_numpy()):
                if _warn_if_far(name, wanted, low, high, f"{self._population.by} = {level}"):
                    break

    def require_numbers(self, name: str) -> None:
        """Refuse a column of levels or of dates."""
        if self._is_discrete(name) or self.values(name).dtype.kind == "M":
            raise GPLSIAMError(f"This needs a numeric variable, which {name} is not. Use effect().")

    def quantiles(self, name: str, levels: Array) -> Array:
        self.require_numbers(name)
        values, weights = self._weighted(name)
        is_known = values.notna().to_numpy()
        return quantiles(values[is_known].to_numpy(float), levels, weights[is_known])

    def typical_change(self, reference: Any) -> tuple[list[Any], Any]:
        """Return the other levels and the first, or the upper quartile and the lower."""
        (name,) = self.change.names
        if self._is_discrete(name) or self.values(name).nunique() == 2:
            levels = self.levels(name)
            reference = levels[0] if reference is None else reference
            return [each for each in levels if each != reference], reference
        lower, upper = self.quantiles(name, np.array([0.25, 0.75]))
        return [upper], lower if reference is None else reference

    def shown(self, at: Any) -> list[Point]:
        """Return every combination of the values `at`, or by default of a grid."""
        size = _POINTS.get(len(self.change.names), _POINTS[2])
        lists = {
            name: self._grid(name, size) if values is None else self._listed(name, values)
            for name, values in self._by_name("at", at).items()
        }
        count = math.prod(map(len, lists.values()))
        check_cells(count, "The grid of at=", "Give fewer values.", _MOST_POINTS)
        return [dict(zip(lists, values)) for values in itertools.product(*lists.values())]

    def bases(self, reference: Any) -> list[Point]:
        """Return the reference, or for "minimum" a grid on which to look for it."""
        names = self.change.names
        is_minimum = isinstance(reference, str) and reference == "minimum"
        if not is_minimum or (
            self.change.is_discrete(names[0]) and reference in self.levels(names[0])
        ):
            return [self.reference(reference)]
        if len(names) > 1:
            return self.shown(None)
        return [{names[0]: value} for value in self._grid(names[0], _FINE_POINTS)]

    def are_central(self, points: Sequence[Point]) -> Array:
        """Mark, for each group, the points between its 1st and 99th percentiles."""
        assert self._population is not None
        members = self._population.column(lambda f: f.columns.get("member", np.zeros(f.n)))[0]
        marks = np.ones((len(self._population.levels), len(points)), bool)
        for name in (each for each in self.change.names if not self._is_discrete(each)):
            values, weights = self._weighted(name)
            grid, seen = (
                _as_numbers(pd.Series(column)) for column in ([p[name] for p in points], values)
            )
            for j, mark in enumerate(marks):
                rows = (members.to_numpy() == j) & np.isfinite(seen)
                low, high = quantiles(seen[rows], _CENTRAL, weights[rows])
                outside = np.maximum(np.maximum(low - grid, grid - high), 0)
                mark &= outside == outside.min()
        return marks

    def reference(self, given: Any) -> Point:
        """Return the values given, or by default the medians and the first levels."""
        point = {}
        for name, value in self._by_name("reference", given).items():
            if value is None:
                is_discrete = self._is_discrete(name)
                value = self.levels(name)[0] if is_discrete else self._median(name)
            elif np.ndim(value):
                raise GPLSIAMError(f"reference must be one value of {name}, not {value!r}.")
            point[name] = self._listed(name, value)[0]
        return point

    def levels(self, name: str) -> list[Any]:
        """Return the distinct values of a column, in the model's order."""
        variable = self.change.plain(name)
        if variable is not None and variable.levels:
            return list(variable.levels)
        return list(self.values(name).dropna().drop_duplicates().sort_values())

    def _by_name(self, what: str, given: Any) -> dict[str, Any]:
        names = self.change.names
        if isinstance(given, Mapping):
            if extra := [name for name in given if name not in names]:
                raise GPLSIAMError(f"{what} names {extra[0]!r}, which is not among {names}.")
            return {name: given.get(name) for name in names}
        if len(names) > 1 and given is not None:
            raise GPLSIAMError(f"For several variables, {what} must be a dict by their names.")
        return dict.fromkeys(names, given)

    def _is_discrete(self, name: str) -> bool:
        if self.change.is_discrete(name) or self.change.plain(name):
            return self.change.is_discrete(name)
        return self.values(name).dtype.kind not in "iufM"

    def _listed(self, name: str, given: Any) -> list[Any]:
        values = list(given) if np.ndim(given) else [given]
        if not values or np.ndim(given) > 1 or pd.isna(pd.Series(values)).any():
            raise GPLSIAMError(f"The values of {name} must be a list with none missing.")
        if not self._has_rows or self._is_discrete(name):
            return values
        seen = self.values(name).dropna()
        try:
            seen = seen.astype(float) if seen.dtype.kind == "b" else seen
            wanted = pd.Series(
                pd.to_datetime(values) if seen.dtype.kind == "M" else pd.to_numeric(values)
            )
            _warn_if_far(name, wanted, seen.min(), seen.max(), "the rows")
        except (TypeError, ValueError):
            raise GPLSIAMError(
                f"{name} holds values like {seen.iloc[0]}, not like {values[0]!r}."
            ) from None
        return list(wanted)

    def _grid(self, name: str, size: int) -> Sequence[Any]:
        if self._is_discrete(name):
            return self.levels(name)
        seen = self.values(name).dropna()
        if seen.dtype.kind == "M":
            return list(pd.date_range(seen.min(), seen.max(), size))
        values = knots.distinct(seen.to_numpy(float))
        if len(values) <= 2:
            return list(values)
        # Points follow a long tail as knots do, or nearly all would lie where there are no rows.
        return list(knots.place(values, size - 1, knots.unevenness(values)))


def _warn_if_far(name: str, wanted: pd.Series, low: Any, high: Any, rows: str) -> bool:
    if low == high:
        return False  # a placeholder in data= says nothing of the fit's range
    margin = _FAR_OUTSIDE * (high - low)
    if len(far := wanted[(wanted < low - margin) | (wanted > high + margin)]):
        ends = " to ".join(f"{e:.4g}" if isinstance(e, float) else str(e) for e in (low, high))
        warn(
            f"{name} = {far.iloc[0]} is far outside the range of {rows}, {ends}, so the effect "
            "there is an extrapolation."
        )
    return bool(len(far))


def _as_numbers(values: pd.Series) -> Array:
    if values.dtype.kind == "M":
        values = (values - pd.Timestamp(0, tz=values.dt.tz)).dt.total_seconds()
    return np.asarray(values.to_numpy(float, na_value=np.nan))


def _gather(change: Change, population: Population | None, name: str) -> tuple[pd.Series, Array]:
    if population is None:
        raise GPLSIAMError(
            f"This model was saved without its training rows, so it does not know how {name} is "
            "spread. Give at= and reference=, or pass rows as data=."
        )
    return population.column(partial(change.present, name=name))
