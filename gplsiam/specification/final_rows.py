"""The last steps from the encoded rows to those that a likelihood takes."""

from typing import Any

from gplsiam.data.dependence import with_clusters
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.loading import Training
from gplsiam.data.series.predecessors import Linking
from gplsiam.data.sources.source import Source
from gplsiam.data.table import Table
from gplsiam.families.response import as_observed
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.likelihoods.units import arranged
from gplsiam.specification.split_sets import require_whole_sets, with_whole_sets


def rows_to_fit(
    training: Training,
    table: Table,
    encoder: Encoder,
    family: Likelihood,
    groups: tuple[Any, ...],
    linking: Linking | None,
) -> Source:
    """Return the rows with their clusters and all offsets, in the order of the family's units."""
    source = with_clusters(training, table, groups, linking) if groups else training.source
    rows = arranged(as_observed(source, family).mapped(encoder.with_later_offsets), family.unit)
    if rows.frame is None or "step" not in rows.frame.columns:
        return rows
    if "sampling" in rows.frame.columns:
        require_whole_sets(rows.frame)
        return rows
    return rows.mapped(with_whole_sets)
