"""Load training data, learning how to encode it, and load new data the same way."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.encoding.encoder import PLACES, Encoder, behind_expressions
from gplsiam.data.encoding.reader import Reader, make_reader
from gplsiam.data.encoding.variables import Census, Role, Variable, decide, key, take_census
from gplsiam.data.expressions.gaps import minds_gaps
from gplsiam.data.expressions.reading import Reading
from gplsiam.data.expressions.values import Values
from gplsiam.data.series.lags import Lag, places_of, with_lags
from gplsiam.data.series.ordering import require_time_order, with_places
from gplsiam.data.series.timeline import PLACE, Timeline
from gplsiam.data.series.warm_up import without_warm_up
from gplsiam.data.sources.inputs import read_inputs
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.sources.source import Source
from gplsiam.data.subset import subset_source
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, count_rows
from gplsiam.formula.parse import Formula
from gplsiam.formula.spelling import alias, display

# The names under which arrays given beside the data are read.
WEIGHTS = alias("weights=")
OFFSET = alias("offset=")

Uses = Sequence[tuple[Role, str]]


@dataclass(frozen=True)
class Tally:
    """What some rows show: their counts, missing values by column, and censuses by variable."""

    complete: int
    dropped: int
    missing: dict[str, int]
    statuses: dict[tuple[str, int], int]
    censuses: dict[str, Census]


@dataclass(frozen=True)
class Training:
    """Encoded training data.

    `contrasts` holds what each `C()` asked for, and `kept` the position of each row in a table in
    memory, if some were left out or moved. `missing` counts the gaps by column.
    """

    encoder: Encoder
    source: Source
    complete: int
    dropped: int
    contrasts: dict[str, Any]
    kept: Array | None
    missing: dict[str, int]
    doubts: tuple[str, ...] = ()


@dataclass(frozen=True)
class Wanted:
    """What to read: a formula's response and offsets, the `predictors`, and what goes with them."""

    formula: Formula
    predictors: Uses
    weights: Any
    offset: Any
    lags: tuple[Lag, ...]
    timeline: Timeline | None
    has_matrix_response: bool
    subset: Any = None


def tally(values: Values, n_rows: int, uses: Uses) -> tuple[Any, ...]:
    """Return the fields of a `Tally`, as a tuple that `merge` can add."""
    censuses = {
        key(role, source): take_census(role, source, values.by_source[source])
        for role, source in (uses if values.n else ())
    }
    return values.n, n_rows - values.n - values.excluded, values.missing, values.statuses, censuses


def load_training(table: Table, wanted: Wanted, scope: Mapping[str, Any], missing: str) -> Training:
    """Evaluate all expressions under one row mask, decide how each is read, and encode."""
    beside: dict[str, Any] = {}
    formula, predictors, lags = wanted.formula, wanted.predictors, wanted.lags
    weights_source = column_or_array(wanted.weights, WEIGHTS, beside)
    offset_source = column_or_array(wanted.offset, OFFSET, beside)
    offsets = [*formula.offsets, *([offset_source] if offset_source else [])]
    uses: list[tuple[Role, str]] = [("response", formula.response), *predictors]
    uses += [("number", source) for source in [*offsets, weights_source] if source]
    subset = subset_source(wanted.subset, table, beside)
    others: list[tuple[Role, str]] = [("number", subset)] if subset else []
    others += [("effect", source) for source in formula.strata]
    uses += others
    uses += [("number", PLACES.source)] if wanted.timeline else []
    sources = dict.fromkeys(source for _, source in uses)

    reader, beside = make_reader(sources, table, scope, beside)
    quantities = tuple(source for role, source in uses if role in ("number", "response"))
    reader = replace(
        reader, quantities=quantities, weights=weights_source, lags=lags, timeline=wanted.timeline
    )
    for each in sources if lags else ():
        reader.readings[each].keeps_gaps = bool(reader.lags_of([each]))
    # A response that was not observed is not one that failed a comparison.
    reader.readings[formula.response].keeps_gaps = not minds_gaps(formula.response)

    def learn(seen: Tally) -> Encoder:
        _check_rows(seen, missing, lags)
        read = {key(*use): decide(*use, seen.censuses[key(*use)], seen.complete) for use in uses}
        statuses = tuple(sorted(code for own, code in seen.statuses if own == formula.response))
        return Encoder(
            reader,
            {key(*use): read[key(*use)] for use in predictors},
            replace(read[key("response", formula.response)], statuses=statuses),
            read[key("number", weights_source)] if weights_source else None,
            tuple(read[key("number", source)] for source in offsets),
            offset_source is not None,
            is_matrix=wanted.has_matrix_response,
            others=tuple(read[key(*use)] for use in others),
        )

    source: Source
    kept = None
    if table.is_lazy:
        from gplsiam.data.sources import dask_training, partitions

        data = table.whole

        partitions.refuse_arrays(beside)
        dask_training.train(reader, data, sources)
        _refuse_windows(reader, sources)
        seen = Tally(*partitions.survey(data, reader, sources, lambda v, n: tally(v, n, uses)))
        encoder = learn(seen)
        source = partitions.DaskSource(data, encoder, encoder.everything(), pad=False)
    else:
        values = reader.read(table, sources, beside, "learn")
        seen = Tally(*tally(values, len(table), uses))
        encoder = learn(seen)
        source, kept = _in_memory(table, encoder, values)
    factors = {source: seen.censuses[key(role, source)].factor for role, source in predictors}
    contrasts = {source: factor.contrasts for source, factor in factors.items() if factor}
    return Training(encoder, source, seen.complete, seen.dropped, contrasts, kept, seen.missing)


def _in_memory(table: Table, encoder: Encoder, values: Values) -> tuple[Source, Array | None]:
    kept = values.kept
    source = MemorySource(
        encoder.encode(values, encoder.everything()),
        table.index if kept is None else table.index[kept],
        inputs=read_inputs(table, behind_expressions(encoder), kept),
        origin=(table.detached(), kept),
    ).in_order()
    return source, source.origin[1] if source.origin else kept


def load_again(table: Table, encoder: Encoder, beside: Mapping[str, Any]) -> tuple[Table, Training]:
    """Read the training rows as they were read for the fit, but for the levels of the strata."""
    wanted = encoder.everything()
    table = with_lags_of(table, encoder, list(wanted.values()))
    if table.is_lazy:
        from gplsiam.data.sources import partitions

        partitions.refuse_arrays(beside)
        source = partitions.DaskSource(table.whole, encoder, wanted, pad=False)
        return table, Training(encoder, source, 0, 0, {}, None, {})
    sources = dict.fromkeys(each.source for each in wanted.values())
    values = encoder.reader.read(table, sources, beside, "again")
    if not values.n:
        raise GPLSIAMError("data= is not what the model was fitted to: it has no row to fit.")
    others = (
        decide(
            v.role, v.source, take_census(v.role, v.source, values.by_source[v.source]), values.n
        )
        for v in encoder.others
    )
    encoder = replace(encoder, others=tuple(others))
    rows, kept = _in_memory(table, encoder, values)
    return table, Training(encoder, rows, values.n, 0, {}, kept, {})


def load_to_predict(
    data: Any,
    encoder: Encoder,
    offset: Any,
    weights: Any,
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
    own = encoder.weights if weighted else None
    extra = [encoder.response] if weighted and encoder.has_trials else []
    if weighted and weights is not None:
        own = Variable("number", str(column_or_array(weights, WEIGHTS, beside)))
        extra = []
    elif own and own.source == WEIGHTS:
        raise GPLSIAMError(
            "The model's weights were an array, so new rows need theirs: pass weights=."
        )
    added = [each for each in (*offsets, own) if each]
    new = [each.source for each in added if each.source not in encoder.reader.readings]
    reader = replace(
        encoder.reader,
        readings=encoder.reader.readings | {source: Reading(source, (source,)) for source in new},
        kinds=encoder.reader.kinds | dict.fromkeys(new, "number"),
    )
    encoder = replace(encoder, reader=reader, offsets=tuple(offsets), weights=own)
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
    if lags:
        require_time_order(table, encoder, None, links_errors=False)
    table = with_lags_of(table, encoder, wanted.values(), steady)
    for each in () if steady else reader.warm_ups:
        table = without_warm_up(table, each) if each.lag in lags else table
    if table.is_lazy:
        from gplsiam.data.sources import partitions

        partitions.refuse_arrays(beside)
        _refuse_windows(reader, [each.source for each in wanted.values()])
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
    if timeline and timeline.time is None and not is_placed:
        # Row order within each series is all that counts, so the rows can stay where they are.
        own = {replace(lag, by=timeline.series): lag for lag in lags}
        names = {lag.name: named.name for lag, named in own.items()}
        return Table(with_lags(table, list(own), steady).whole.rename(columns=names))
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


def _refuse_windows(reader: Reader, sources: Iterable[str]) -> None:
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


def _check_rows(seen: Tally, missing: str, lags: Sequence[Lag]) -> None:
    # Lag 0 shows all that is missing; the gaps of the others are just the start of a series.
    names = {lag.name: None if lag.steps else lag.column for lag in lags}
    gaps = {name: n for own, n in seen.missing.items() if (name := names.get(own, own))}
    if seen.dropped and not seen.complete and not gaps and lags:
        raise GPLSIAMError(
            "No rows are left to fit: each lacks an earlier step that lags() needs. Use fewer "
            "lags, or number the times so that they have no gaps."
        )
    where = ", ".join(f"{name!r} in {count_rows(n)}" for name, n in gaps.items())
    if seen.dropped and gaps and missing == "raise":
        raise GPLSIAMError(
            f"Values are missing: {where}. Fill them, or leave those rows out by missing='drop'."
        )
    if not seen.complete:
        cause = (
            f"every row has a missing value ({where})"
            if where
            else "the data, or its subset, is empty"
        )
        raise GPLSIAMError(f"No rows are left to fit: {cause}.")


@contextmanager
def blaming_gaps(training: Training) -> Iterator[None]:
    """Add to any refusal the columns whose gaps took most of the rows."""
    try:
        yield
    except GPLSIAMError as error:
        if training.dropped > training.complete:
            gaps = sorted(training.missing.items(), key=lambda pair: -pair[1])[:3]
            where = ", ".join(f"{name!r} in {count_rows(count)}" for name, count in gaps)
            error.args = (f"{error} Most rows were left out for missing values: {where}.",)
        raise
