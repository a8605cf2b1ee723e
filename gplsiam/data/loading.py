"""Load training data, and learn how to encode it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.encoding.encoder import PLACES, Encoder, behind_expressions
from gplsiam.data.encoding.reader import Reader, make_reader
from gplsiam.data.encoding.stand_ins import stand_in
from gplsiam.data.encoding.variables import Census, Role, Variable, decide, key, take_census
from gplsiam.data.expressions.gaps import minds_gaps
from gplsiam.data.expressions.values import Values
from gplsiam.data.new_rows import OFFSET, WEIGHTS, column_or_array, refuse_windows, with_lags_of
from gplsiam.data.series.lags import Lag
from gplsiam.data.series.timeline import Timeline
from gplsiam.data.sources.inputs import read_inputs
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.sources.source import Source
from gplsiam.data.subset import subset_source
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, count_rows
from gplsiam.formula.parse import Formula
from gplsiam.formula.spelling import alias, display

Uses = Sequence[tuple[Role, str]]


@frozen
class Tally:
    """What some rows show: their counts, missing values by column, and censuses by variable."""

    complete: int
    dropped: int
    missing: dict[str, int]
    statuses: dict[tuple[str, int], int]
    censuses: dict[str, Census]


@frozen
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


@frozen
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
    to_fill: Sequence[str] = ()  # the columns whose gaps get a stand-in
    maps: Sequence[tuple[str, Callable[[Variable], Any]]] = ()  # by key, all levels of a region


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
    # As in R, a row with no value in `cluster()` is left out.
    others += [
        ("number", f"ifelse(is_na_({alias(cluster)}), np.nan, 0)") for cluster in formula.clusters
    ]
    uses += others
    uses += [("number", PLACES.source)] if wanted.timeline else []
    sources = dict.fromkeys(source for _, source in uses)

    reader, beside = make_reader(sources, table, scope, beside)
    quantities = tuple(source for role, source in uses if role in ("number", "response"))
    reader = replace(
        reader, quantities=quantities, weights=weights_source, lags=lags, timeline=wanted.timeline
    )
    given = reader.fetch(table, sources, beside)[0] if wanted.to_fill else {}
    reader.stand_ins.update({name: stand_in(given[name]) for name in wanted.to_fill})
    for each in sources if lags else ():
        reading, lags_read = reader.readings[each], reader.lags_of([each])
        marks = {replace(lag, is_mark=True) for lag in lags_read} & set(lags)
        reading.keeps_gaps = bool(lags_read)
        if marks and not reading.is_column:
            reading.marks = tuple(sorted(alias(lag.name) for lag in marks))
            reading.columns += reading.marks
    # A response that was not observed is not one that lies outside a list.
    is_listed = "isin(" in formula.response and not minds_gaps(formula.response)
    reader.readings[formula.response].keeps_gaps = is_listed

    def learn(seen: Tally) -> Encoder:
        _check_rows(seen, missing, reader)
        read = {key(*use): decide(*use, seen.censuses[key(*use)], seen.complete) for use in uses}
        for name, levels in wanted.maps:
            read[name] = replace(read[name], levels=levels(read[name]))
        read |= {name: _with_stand_in(variable, reader) for name, variable in read.items()}
        statuses = tuple(
            sorted(code for status, code in seen.statuses if status == formula.response)
        )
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
        refuse_windows(reader, sources)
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


def _with_stand_in(variable: Variable, reader: Reader) -> Variable:
    """Let a fixed factor read a new level as it does a gap."""
    columns, levels = reader.columns([variable.source]), variable.levels
    if not levels or variable.role not in ("linear", "by") or len(columns) != 1:
        return variable
    if (value := reader.stand_ins.get(columns[0])) is None:
        return variable
    return replace(variable, stand_in=levels.index(value) if value in levels else 0)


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


def _check_rows(seen: Tally, missing: str, reader: Reader) -> None:
    lags = reader.lags
    # Lag 0 shows all that is missing; the gaps of the others are just the start of a series.
    names = {lag.name: None if lag.steps or lag.is_mark else lag.column for lag in lags}
    names |= {display(source): None for source in reader.readings if reader.has_windows([source])}
    gaps = {name: n for column, n in seen.missing.items() if (name := names.get(column, column))}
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
