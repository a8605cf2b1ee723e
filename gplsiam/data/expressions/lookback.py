"""Make `lag(x)`, `x.diff()`, `x.rolling(7).mean()` and their like follow a timeline.

Each is computed within its series, in the order of time, with a missing value at every absent step.
"""

import ast
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.expressions.gaps import is_column
from gplsiam.data.series.timeline import APART
from gplsiam.formula.spelling import syntax_tree

_STEPS = ("shift", "diff", "pct_change")
_RUNNING = ("cumsum", "cumprod", "cummax", "cummin", "ffill", "bfill")
_WINDOWS = ("rolling", "expanding", "ewm")
_MOST_STEPS = 50_000_000  # in all series, with those that are absent


@frozen
class Steps:
    """The `places` of a table's rows on their timeline; NaN for a row that has none."""

    places: Array

    def method(self, owner: Any, name: str) -> Callable[..., Any] | None:
        """Return a method that follows the time, or None if the owner's own will do."""
        if is_column(owner, len(self.places)):
            column = pd.Series(owner)
            if name == "groupby":
                return partial(_Grouped, self, column)
            if name in _WINDOWS:
                return partial(_Window, self, column, name)
            if name in (*_STEPS, *_RUNNING):
                return partial(self.apply, column, None, name)
        return None

    def apply(
        self, column: pd.Series, groups: Array | None, name: str, /, *args: Any, **kwargs: Any
    ) -> Any:
        """Call one of pandas' methods on each series, or on each of some `groups` in it."""
        series = self._grid[1]
        if groups is not None:
            on_grid = self.on_grid(np.where(groups < 0, np.nan, groups))
            series = series * (groups.max() + 1) + on_grid.ffill().to_numpy()
            runs = series[np.diff(series, prepend=-1) != 0]
            if on_grid.hasnans and len(runs) > len(np.unique(runs, equal_nan=False)):
                raise ValueError("an absent step may be of any group; write lag(x, steps)")
        if name == "pct_change":
            kwargs = {"fill_method": None} | kwargs
        found = getattr(self.on_grid(column).groupby(series), name)(*args, **kwargs)
        return self._on_rows(column.index, found)

    def statistic(self, column: pd.Series, window: "_Call", statistic: "_Call") -> pd.Series:
        """Return a statistic of a window, such as `.rolling(7).corr(z)`, series by series."""
        if window.name == "rolling" and isinstance(
            [*window.args, window.kwargs.get("window")][0], str
        ):
            raise TypeError("with time= or series=, give the window as a number of steps")
        grid = self.on_grid(column)
        window, statistic = (each.mapped(self.on_grid) for each in (window, statistic))
        edges = np.flatnonzero(np.diff(self._grid[1], prepend=0, append=0))
        parts = []
        for start, stop in pairwise(edges.tolist()):
            part = partial(_between, start, stop)
            parts.append(statistic.mapped(part).of(window.mapped(part).of(part(grid))))
        return self._on_rows(column.index, pd.concat(parts))

    def on_grid(self, value: Any) -> Any:
        """Return a column with a value for each step, and anything else as it is."""
        if not is_column(value, len(self.places)):
            return value
        column = pd.Series(value)
        column = column.convert_dtypes() if column.dtype.kind == "b" else column
        return pd.Series(column.array.take(self._grid[0], allow_fill=True))

    @property
    def is_complete(self) -> bool:
        """Whether no step of any series is absent."""
        return bool((self._grid[0] >= 0).all())

    def completed(self) -> "Steps":
        """Return the places of all steps, as `on_grid` lays them out."""
        series = self._grid[1]
        return Steps(np.arange(len(series)) + float(APART) * series)

    @cached_property
    def positions(self) -> Array:
        """The step of each row among all, or -1."""
        rows, positions = self._grid[0], np.full(len(self.places), -1)
        positions[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
        return positions

    @cached_property
    def _grid(self) -> tuple[Array, Array]:
        """The row at each step, or -1, and the number of the step's series."""
        order = np.argsort(self.places, kind="stable")[: np.isfinite(self.places).sum()]
        gaps = np.diff(self.places[order], prepend=-APART)
        is_first = gaps >= APART
        gaps = np.where(is_first, 1, gaps).astype(np.int64)
        if gaps.sum() > _MOST_STEPS:
            raise ValueError(f"the series span more than {_MOST_STEPS:,} steps; check freq=")
        rows = np.full(gaps.sum(), -1)
        rows[gaps.cumsum() - 1] = order
        return rows, np.repeat(is_first.cumsum(), gaps)

    def _on_rows(self, index: pd.Index, values: pd.Series) -> pd.Series:
        return pd.Series(values.array.take(self.positions, allow_fill=True), index)


def _between(start: int, stop: int, value: Any) -> Any:
    return value.iloc[start:stop] if isinstance(value, pd.Series) else value


class _Call(NamedTuple):
    """A method's name and arguments."""

    name: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def mapped(self, change: Callable[[Any], Any]) -> "_Call":
        kwargs = {key: change(value) for key, value in self.kwargs.items()}
        return _Call(self.name, tuple(map(change, self.args)), kwargs)

    def of(self, owner: Any) -> Any:
        return getattr(owner, self.name)(*self.args, **self.kwargs)


class _Window:
    """A window over the steps, which waits for its statistic."""

    def __init__(self, steps: Steps, column: pd.Series, name: str, /, *args: Any, **kwargs: Any):
        self._of = partial(steps.statistic, column, _Call(name, args, kwargs))

    def __getattr__(self, name: str) -> Callable[..., pd.Series]:
        return lambda *args, **kwargs: self._of(_Call(name, args, kwargs))


class _Grouped:
    """`x.groupby(g)`, whose methods that look back follow the time."""

    def __init__(self, steps: Steps, column: pd.Series, /, *args: Any, **kwargs: Any) -> None:
        self._steps, self._column, self._plain = steps, column, column.groupby(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name not in (*_STEPS, *_RUNNING):
            return getattr(self._plain, name)
        groups = self._plain.ngroup().fillna(-1).to_numpy(np.int64)
        return partial(self._steps.apply, self._column, groups, name)


def looks_back_twice(source: str) -> bool:
    """Tell whether one look back takes the result of another, as in `x.shift(7).rolling(7)`."""

    def count(node: ast.AST) -> int:
        function = getattr(node, "func", None)
        name = getattr(function, "attr", None) or getattr(function, "id", None)
        inner = max(map(count, ast.iter_child_nodes(node)), default=0)
        return inner + (name in ("lag", *_STEPS, *_RUNNING, *_WINDOWS))

    return count(syntax_tree(source)) > 1


def without_windows(source: str) -> str:
    """Return an expression without those looks back that have a value only on a full history."""
    return ast.unparse(_WithoutWindows().visit(syntax_tree(source)))


class _WithoutWindows(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id="lag"), args=[column, *_]):
                return self._visited(column)
            case ast.Call(func=ast.Attribute(value=column, attr=name)) if name in _STEPS:
                if _has_only(node.keywords, "periods"):
                    return self._visited(_ungrouped(column))
            case ast.Call(
                func=ast.Attribute(
                    value=ast.Call(func=ast.Attribute(value=column, attr="rolling")) as window
                )
            ) if len(window.args) < 2 and _has_only(
                window.keywords, "window", "win_type", "center", "closed"
            ):
                return self._visited(column)
        return self.generic_visit(node)

    def _visited(self, node: ast.expr) -> ast.AST:
        found: ast.AST = self.visit(node)
        return found


def _ungrouped(node: ast.expr) -> ast.expr:
    match node:
        case ast.Call(func=ast.Attribute(value=column, attr="groupby"), args=[ast.Name()]):
            return column
    return node


def _has_only(keywords: Sequence[ast.keyword], *names: str) -> bool:
    return all(each.arg in names for each in keywords)
