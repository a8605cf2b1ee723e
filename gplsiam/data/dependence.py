"""Add to the training rows what says how they depend on each other: clusters and series."""

from dataclasses import replace
from typing import Any

from gplsiam.data.loading import Training
from gplsiam.data.series.predecessors import Linking, with_predecessors
from gplsiam.data.sources.clusters import Columns, add_clusters
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.sources.source import Source
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.spelling import alias


def in_series(training: Training, table: Table, series: Linking) -> Training:
    """Return the training data with each row linked to the one before."""
    source = training.source
    if not isinstance(source, MemorySource):
        return replace(training, source=_partitions(training, table, None, series))
    frame = with_predecessors(source.frame, table, series.ar_start, training.kept)
    return replace(training, source=replace(source, frame=frame))


def with_clusters(training: Training, table: Table, groups: Any, series: Linking | None) -> Source:
    """Return the training rows with a number for each row's cluster, under the key "cluster"."""
    source = training.source
    is_names = isinstance(groups, list | tuple) and all(isinstance(each, str) for each in groups)
    if is_names and groups and (table.is_lazy or len(groups) != len(table)):
        groups = Columns(groups)
    if not isinstance(source, MemorySource):
        return _partitions(training, table, groups, series)
    if source.origin and len(table.data) != len(source.origin[0]):
        raise GPLSIAMError("The data changed length after the model was made; make it again.")
    return replace(source, frame=add_clusters(source.frame, table, groups, training.kept))


def _partitions(training: Training, table: Table, groups: Any, series: Linking | None) -> Source:
    from gplsiam.data.sources import partitions

    for name, given in {"groups=": groups, "ar_start=": series and series.ar_start}.items():
        if given is not None and not isinstance(given, str | Columns):
            partitions.refuse_arrays({alias(name): given})
    encoder = training.encoder
    return partitions.DaskSource(table.whole, encoder, encoder.everything(), False, groups, series)
