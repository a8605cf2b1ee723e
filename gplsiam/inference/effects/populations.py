"""Choose the rows over which an effect is averaged, their weights, and their groups."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.columns import as_column
from gplsiam.data.encoding.changes import column_of
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.encoding.levels import check_column
from gplsiam.data.frame import Frame
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.sources.source import Source
from gplsiam.data.survey import Survey
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, count_rows, warn
from gplsiam.inference.effects.averages import Population

_MOST_GROUPS = 200


def weighted(
    rows: Source, encoder: Encoder, weights: Any, has_own: bool, size: float = 1.0
) -> Source:
    """Return the rows with the `weights` given, or with their own if those count, or else alike.

    Without `weights`, an average row stands for `size` people.
    """
    # A row keeps the precision of its response, whatever it counts for.
    rows = rows.mapped(
        lambda frame: Frame(frame.n, frame.columns | {"trials": frame.sizes * frame.scale})
    )
    if weights is None:
        return rows.mapped(partial(_by_default, has_own, size))
    if isinstance(weights, str):
        read = partial(column_of, encoder, name=weights)
        return rows.with_inputs([weights]).mapped(partial(_reweighted, read))
    if not isinstance(rows, MemorySource):
        raise GPLSIAMError("With a Dask DataFrame, weights= must name a column of it.")
    table, places = Table(pd.DataFrame(index=rows.index)), rows.kept
    if rows.origin and len(weights) == len(rows.origin[0]):
        table, places = rows.origin
    given = table.aligned(weights, "weights=")
    return rows.mapped(
        partial(_reweighted, lambda _: given if places is None else given.iloc[places])
    )


def with_sampling_weights(rows: Source, encoder: Encoder, survey: Survey, table: Table) -> Source:
    """Return new rows with their sampling weights as "shares"."""
    is_weighted = survey.weights or (survey.design and survey.design.fpc)
    if not is_weighted or (len(table) == 1 and not table.is_lazy):
        return rows
    if survey.weights is None or survey.weights not in table.names:
        raise GPLSIAMError(
            "data= lacks the design's weights, so its rows may be a sample or a population. Give "
            "their weights as weights=, or give the fitted rows by load(path, data=)."
        )
    read = partial(column_of, encoder, name=survey.weights)
    rows = rows.with_inputs([survey.weights])

    def given(frame: Frame) -> Array:
        return _reweighted(read, frame).weights * (frame.weights > 0)

    return rows.mapped(lambda frame: Frame(frame.n, frame.columns | {"shares": given(frame)}))


def grouped(population: Population, encoder: Encoder, by: Any) -> Population:
    """Return the population with a group for each value of a column."""
    if by is None:
        return population
    if not isinstance(by, str):
        raise GPLSIAMError(f"by= takes the name of one column, not {by!r}.")
    population = replace(population, rows=population.rows.with_inputs([by]))
    read = partial(column_of, encoder, name=by)
    values = population.column(read)[0]
    if count := int(values.isna().sum()):
        warn(f"{by} is missing in {count_rows(count)}, and no group holds those.")
    seen = values.dropna().drop_duplicates()
    check_column(by, as_column(seen, f"Column {by!r}"))
    coded = (each.levels for each in encoder.variables.values() if each.name == by and each.levels)
    levels = [level for level in next(coded, seen.sort_values()) if level in set(seen)] or list(
        seen.sort_values()
    )
    if len(levels) > _MOST_GROUPS:
        raise GPLSIAMError(
            f"by={by!r} has {len(levels):,} values, where groups are needed. For two numeric "
            "variables, give both as the variable."
        )
    rows = population.rows.mapped(partial(_with_members, read, levels))
    return replace(population, rows=rows, by=by, levels=levels)


def merged(keys: Sequence[str], frame: Frame) -> Frame:
    """Return one row, with their total weight, for all that agree in some codes and their group."""
    frame = frame.counted()
    codes = [frame[key] for key in (*keys, "member") if key in frame.columns]
    codes = [each for each in codes if (each != each[:1]).any()]
    if not frame.n or any(each.dtype.kind == "f" for each in codes):
        return frame
    cells = np.zeros(frame.n, np.int64)
    for each in codes:
        cells = pd.factorize(cells * (max(int(each.max()), 0) + 2) + np.maximum(each, -1) + 1)[0]
    rows = frame.take(np.unique(cells, return_index=True)[1])
    return Frame(rows.n, rows.columns | {"weights": np.bincount(cells, frame.weights)})


def _by_default(has_own: bool, size: float, frame: Frame) -> Frame:
    """A survey's rows count by their "shares" of its population."""
    weights = frame.own_weights if has_own else 1.0 * (frame.weights > 0)
    columns = {key: column for key, column in frame.columns.items() if key != "sampling"}
    return Frame(frame.n, columns | {"weights": size * weights * frame.columns.get("shares", 1.0)})


def _reweighted(read: Callable[[Frame], pd.Series], frame: Frame) -> Frame:
    column = as_column(read(frame), "weights=")
    if column.kind != "number" or column.absent.any() or not (np.asarray(column.values) >= 0).all():
        raise GPLSIAMError("weights= must be a number, zero or more, in every row.")
    return Frame(frame.n, frame.columns | {"weights": np.asarray(column.values, float)})


def _with_members(read: Callable[[Frame], pd.Series], levels: Sequence[Any], frame: Frame) -> Frame:
    members = pd.Index(levels, dtype=object).get_indexer(read(frame).astype(object))
    return Frame(frame.n, frame.columns | {"member": members})
