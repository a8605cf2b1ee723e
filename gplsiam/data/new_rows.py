"""Encode new data as the training data were, with the lags that they need."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gplsiam._typing import Array, PerRow
from gplsiam.data.encoding.encoder import PLACES, Encoder
from gplsiam.data.encoding.reader import Reader
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.expressions.reading import Reading
from gplsiam.data.series.lags import places_of, with_lags
from gplsiam.data.series.ordering import require_time_order, with_places
from gplsiam.data.series.timeline import PLACE
from gplsiam.data.series.warm_up import without_warm_up
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.sources.source import Source
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.spelling import alias, display

# The names under which arrays given beside the data are read.
WEIGHTS = alias("weights=")
OFFSET = alias("offset=")


def load_to_predict(
    data: Any,
    encoder: Encoder,
    offset: PerRow,
    weights: PerRow,
    weighted: bool,
    steady: bool = False,
    placed: bool = False,
) -> Source:
    """Encode new data with its offset and, if `weighted`, its weights or numbers of trials.

    With `steady`, each series is taken to have had its first values all along. `placed` rows
    are in the order of the timeline, if the model has one.
    """
    beside: dict[str, Any] = {}
    offsets = list(encoder.offsets)
    if offset is not None:
        if not encoder.offset_argument:
            raise GPLSIAMError("The model was fitted without offset=, so predict takes none.")
        offsets[-1] = Variable("number", str(column_or_array(offset, OFFSET, beside)))
    elif offsets and offsets[-1].source == OFFSET:
        raise GPLSIAMError(
            "The model's offset was an array, so new rows need theirs: pass offset=."
        )
    weight_variable = encoder.weights if weighted else None
    extra = [encoder.response] if weighted and encoder.has_trials else []
    if weighted and weights is not None:
        weight_variable = Variable("number", str(column_or_array(weights, WEIGHTS, beside)))
        extra = []
    elif weight_variable and weight_variable.source == WEIGHTS:
        raise GPLSIAMError(
            "The model's weights were an array, so new rows need theirs: pass weights=."
        )
    elif weight_variable and (name := display(weight_variable.source)) not in Table.of(data).names:
        hint = "The spread of a new response depends on its weight; add it, or pass weights=."
        raise GPLSIAMError(f"{Table.of(data).not_found(name)} {hint}")
    added = [each for each in (*offsets, weight_variable) if each]
    new = [each.source for each in added if each.source not in encoder.reader.readings]
    reader = replace(
        encoder.reader,
        readings=encoder.reader.readings | {source: Reading(source, (source,)) for source in new},
        kinds=encoder.reader.kinds | dict.fromkeys(new, "number"),
    )
    encoder = replace(encoder, reader=reader, offsets=tuple(offsets), weights=weight_variable)
    extra += [PLACES] if placed and reader.timeline else []
    return load_new(data, encoder, [*encoder.variables.values(), *added, *extra], beside, steady)


def has_weights(data: Any, encoder: Encoder) -> bool:
    """Tell whether new data hold the columns of the model's weights and numbers of trials."""
    variables = [encoder.weights, encoder.response if encoder.has_trials else None]
    names = encoder.reader.columns(each.source for each in variables if each)
    present = Table.of(data).names
    return all(display(name) in present for name in names)


def load_new(
    data: Any,
    encoder: Encoder,
    variables: Iterable[Variable],
    beside: Mapping[str, Any] | None = None,
    steady: bool = False,
) -> Source:
    """Encode new data. Row-wise results keep its index, with NaN where a value is missing."""
    wanted = {variable.key: variable for variable in variables}
    beside = beside or {}
    table, reader = Table.of(data), encoder.reader
    lags = reader.lags_of(each.source for each in wanted.values())
    if lags and PLACE not in table.names:
        require_time_order(table, encoder, None, links_errors=False)
    table = with_lags_of(table, encoder, wanted.values(), steady)
    for each in () if steady else reader.warm_ups:
        table = without_warm_up(table, each) if each.lag in lags else table
    if table.is_lazy:
        from gplsiam.data.sources import partitions

        partitions.refuse_arrays(beside)
        refuse_windows(reader, [each.source for each in wanted.values()])
        return partitions.DaskSource(table.whole, encoder, wanted, pad=True)
    frame, kept = encoder.read(table, wanted, beside)
    return MemorySource(frame, table.index, kept, origin=(table, kept)).in_order()


def with_lags_of(
    table: Table, encoder: Encoder, variables: Collection[Variable], steady: bool = False
) -> Table:
    """Add the lags that some variables read, and the places of the rows if those are needed."""
    reader, timeline = encoder.reader, encoder.reader.timeline
    sources = [variable.source for variable in variables if variable != PLACES]
    lags = reader.lags_of(sources)
    is_placed = PLACES in variables or reader.has_windows(sources)
    if not lags and not is_placed:
        return table
    if PLACE in table.names:
        return with_lags(table, lags, steady)
    if timeline and timeline.time is None and not is_placed:
        # Row order within each series is all that counts, so the rows can stay where they are.
        by_series = {replace(lag, by=timeline.series): lag for lag in lags}
        names = {lag.name: named.name for lag, named in by_series.items()}
        return Table(with_lags(table, list(by_series), steady).whole.rename(columns=names))
    if timeline and not table.is_lazy and len(table) == 1:
        table = table.with_columns({PLACE: [0.0]})
    elif timeline:
        table = with_places(table, timeline)
    return with_lags(table, lags, steady)


def rows_without_history(table: Table, encoder: Encoder) -> Array:
    """Mark the rows for which a lag, or the past of an `ewma()`, is not in the table."""
    reader = encoder.reader
    table = with_lags_of(table, encoder, list(encoder.variables.values()), steady=True)
    is_short = np.zeros(len(table), bool)
    for lag in reader.lags:
        places = places_of(table, reader.timeline.series if reader.timeline else lag.by)
        is_short |= ~np.isin(places - lag.steps, places)
    for each in reader.warm_ups:
        is_short[each.early_rows(table)] = True
    return is_short


def refuse_windows(reader: Reader, sources: Iterable[str]) -> None:
    for source in sources:
        if reader.has_windows([source]):
            raise GPLSIAMError(
                f"{display(source)} looks back across the partitions of a Dask DataFrame. Write it "
                "with lags(), or use the frame's .compute()."
            )


def column_or_array(given: Any, name: str, beside: dict[str, Any]) -> str | None:
    """Return the source for a column's name; file an array in `beside` under `name`."""
    if given is None:
        return None
    if isinstance(given, str):
        return alias(given)
    beside[name] = given
    return name
