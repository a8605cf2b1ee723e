"""Add to the training rows what says how they depend on each other: clusters and series."""

from dataclasses import replace
from typing import Any

from gplsiam.data.loading import Training
from gplsiam.data.series.predecessors import Linking, with_predecessors
from gplsiam.data.series.timeline import check_series_names
from gplsiam.data.sources.clusters import add_clusters
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.sources.source import Source
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.spelling import alias


def in_series(training: Training, table: Table, series: Linking) -> Training:
    """Return the training data with each row linked to the one before."""
    source = training.source
    if not isinstance(source, MemorySource):
        return replace(training, source=_partitions(training, table, (), series))
    frame = with_predecessors(source.frame, table, series.ar_start, training.kept)
    return replace(training, source=replace(source, frame=frame))


def with_clusters(
    training: Training, table: Table, groups: tuple[Any, ...], series: Linking | None
) -> Source:
    """Return the training rows with a number for each row's cluster, under the key "cluster"."""
    source = training.source
    if not isinstance(source, MemorySource):
        return _partitions(training, table, groups, series)
    if source.origin and len(table.data) != len(source.origin[0]):
        raise GPLSIAMError("The data changed length after the model was made; make it again.")
    return replace(source, frame=add_clusters(source.frame, table, groups, training.kept))


def _partitions(
    training: Training, table: Table, groups: tuple[Any, ...], series: Linking | None
) -> Source:
    from gplsiam.data.sources import gathering, partitions

    given = [("groups=", each) for each in groups] + [("ar_start=", series and series.ar_start)]
    for name, each in given:
        if not isinstance(each, str | None):
            partitions.refuse_arrays({alias(name): each})
    for name in groups:
        if table.column(name).dtype.kind in "OU":
            narrow = table.whole[[table.column(name).name]]
            labels = gathering.gather(narrow, lambda part, _: [part.drop_duplicates()])
            check_series_names(Table(gathering.stacked(labels)), [name])
    encoder = training.encoder
    return partitions.DaskSource(table.whole, encoder, encoder.everything(), False, groups, series)
