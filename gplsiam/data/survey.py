"""The design of a survey: who stands for how many, and which rows were drawn together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.columns import as_column
from gplsiam.data.frame import Frame
from gplsiam.data.loading import Training
from gplsiam.data.series.timeline import series_codes
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, check_choice, count_rows, listing

_LONELY = ("error", "adjust", "certainty")
_METHODS = ("JK1", "JKn", "BRR", "Fay", "bootstrap")
STRATUM_SHIFT = 32  # a cluster's number holds that of its stratum above so many bits


@dataclass(frozen=True)
class SurveyDesign:
    """How a sample was drawn, for `gam(..., design=)`. All fields name columns of the data.

    Parameters
    ----------
    weights : str, optional
        The sampling weights. Only their ratios count.
    strata : str, optional
    clusters : str, optional
        The primary sampling units, nested in the strata. By default each row is one.
    fpc : str, optional
        The number of clusters in the population of each stratum, or the share that was drawn.
    lonely : str
        A stratum with one cluster is an `"error"`, is centred at the grand mean (`"adjust"`), or
        adds no variance (`"certainty"`).
    replicates : list of str, optional
        Instead of strata and clusters, full replicate weights.
    method : str, optional
        How those were made: `"JK1"`, `"JKn"`, `"BRR"`, `"Fay"` or `"bootstrap"`.
    rho : float, optional
        Fay's factor. By default it is read from the weights.
    scale : float or list of float, optional
        What multiplies each replicate's squared deviation, if not what follows from `method`.

    Examples
    --------
    >>> from gplsiam import SurveyDesign, datasets, gam
    >>> data = datasets.simulate("wave", seed=1)[0].assign(w=2.0, psu=lambda d: d.index % 25)
    >>> gam("y ~ z1", data, design=SurveyDesign("w", clusters="psu")).cov_type
    'design'
    """

    weights: str | None = None
    strata: str | None = None
    clusters: str | None = None
    fpc: str | None = None
    lonely: str = "error"
    replicates: Sequence[str] | None = None
    method: str | None = None
    rho: float | None = None
    scale: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        check_choice("lonely", self.lonely, _LONELY)
        for name in ("weights", "strata", "clusters", "fpc"):
            if not isinstance(getattr(self, name), str | None):
                raise GPLSIAMError(f"In SurveyDesign, {name}= takes the name of a column.")
        if self.replicates is None:
            if any(each is not None for each in (self.method, self.rho, self.scale)):
                raise GPLSIAMError(
                    "In SurveyDesign, method=, rho= and scale= belong to replicates=."
                )
            return
        check_choice("method", self.method, _METHODS)
        if isinstance(self.replicates, str) or len(self.replicates) < 2 or self.weights is None:
            raise GPLSIAMError("replicates= takes a list of two or more columns, beside weights=.")
        if self.strata or self.clusters or self.fpc:
            raise GPLSIAMError(
                "Replicate weights hold the design; leave out strata=, clusters= and fpc=."
            )
        if self.rho is not None and (self.method != "Fay" or not 0 <= self.rho < 1):
            raise GPLSIAMError("rho= belongs to method='Fay', and lies from 0 to below 1.")


@dataclass(frozen=True)
class Survey:
    """A design as the fitted rows meet it.

    Attributes
    ----------
    weights : the name of their column.
    df : the clusters less the strata that hold fitted rows, or the rank of the replicates less one.
    effect : Kish's (1965) design effect of the weights.
    factors : what multiplies the squares of each stratum, or of each replicate.
    sizes : the clusters over which each stratum is centred; infinite for none, None for replicates.
    """

    weights: str | None
    df: float
    effect: float
    factors: Array
    sizes: Array | None


def with_survey(
    design: Any, table: Table, training: Training, is_scaled: bool
) -> tuple[Training, Survey]:
    """Return the rows with their "sampling" weights and their "cluster" or "replicates".

    Those weights have the mean 1, or if `is_scaled` they add up to the effective number of rows.
    """
    if not isinstance(design, SurveyDesign):
        raise GPLSIAMError("design= takes a SurveyDesign.")
    source = training.source
    if not isinstance(source, MemorySource):
        raise GPLSIAMError("design= takes rows in memory. Use the frame's .compute().")
    kept = slice(None) if training.kept is None else training.kept
    everyone = _numbers(table, design.weights) if design.weights else np.ones(len(table))
    frame, weights = source.frame, everyone[kept]
    if not (counts := (weights > 0) & (frame.weights > 0)).any():
        raise GPLSIAMError("No rows are left to fit: all sampling weights are zero.")
    weights = weights / weights[counts].mean()
    effect = float(np.mean(weights[counts] ** 2))
    sampling = weights / effect if is_scaled else weights
    columns = {
        "weights": frame.weights * sampling,
        "sampling": np.where(counts, sampling, 1),
        "shares": weights,
    }
    sizes = None
    if design.replicates is None:
        clusters, sizes, factors = _strata(design, table)
        columns["cluster"] = clusters[kept]
        present = np.unique(columns["cluster"][counts])
        df = len(present) - len(np.unique(present >> STRATUM_SHIFT))
    else:
        others = np.column_stack([_numbers(table, name) for name in design.replicates])
        ratios = others / np.where(everyone > 0, everyone, np.inf)[:, None]
        factors = _replicate_factors(design, ratios[everyone > 0])
        columns["replicates"] = ratios[kept]
        df = int(np.linalg.matrix_rank(others[kept][counts], rtol=1e-5)) - 1
    if df < 1:
        raise GPLSIAMError(
            "The design has no degrees of freedom: no stratum has two clusters with fitted rows."
        )
    rows = replace(source, frame=Frame(frame.n, frame.columns | columns))
    return replace(training, source=rows), Survey(design.weights, float(df), effect, factors, sizes)


def _complete(table: Table, name: str) -> Any:
    column = as_column(table.column(name), f"Column {name!r}")
    if count := int(column.absent.sum()):
        raise GPLSIAMError(
            f"The design's column {name!r} is missing in {count_rows(count)}. Fill it, or drop "
            "rows that were not sampled."
        )
    return column


def _numbers(table: Table, name: str) -> Array:
    column = _complete(table, name)
    if (
        column.kind != "number"
        or not ((values := np.asarray(column.values, float)) >= 0).all()
        or np.isinf(values).any()
    ):
        raise GPLSIAMError(f"The design's column {name!r} must hold finite numbers, zero or more.")
    return values


def _strata(design: SurveyDesign, table: Table) -> tuple[Array, Array, Array]:
    """Return each row's cluster, and each stratum's size and factor."""
    for name in filter(None, (design.strata, design.clusters)):
        _complete(table, name)
    strata = series_codes(table, [design.strata] if design.strata else [])
    within = series_codes(table, [design.clusters]) if design.clusters else np.arange(len(table))
    clusters = (strata << STRATUM_SHIFT) + within
    sizes = np.bincount(np.unique(clusters) >> STRATUM_SHIFT).astype(float)
    drawn = np.zeros(len(sizes))
    if design.fpc:
        given = _numbers(table, design.fpc)
        drawn[strata] = given
        if (drawn[strata] != given).any() or (given.max() > 1 and (drawn < sizes).any()):
            raise GPLSIAMError(
                "fpc= must be one value in each stratum: a share, or a number no less than its "
                "clusters."
            )
        drawn = sizes / drawn if given.max() > 1 else drawn
    is_lonely = sizes == 1
    if design.lonely == "error" and (is_lonely & (drawn < 1)).any():
        rows = (is_lonely & (drawn < 1))[strata]
        names = (
            listing(pd.unique(table.column(design.strata)[rows]).tolist())
            if design.strata
            else "the sample"
        )
        raise GPLSIAMError(
            f"There is only one cluster in the stratum {names}. Merge strata, or use "
            "lonely='adjust' or 'certainty'."
        )
    factors = np.where(is_lonely, design.lonely == "adjust", sizes / np.maximum(sizes - 1, 1))
    return clusters, np.where(is_lonely, np.inf, sizes), factors * (1 - drawn)


def _replicate_factors(design: SurveyDesign, ratios: Array) -> Array:
    """Return those of Wolter (2007). A jackknife raises the rest of a stratum by n / (n - 1)."""
    count = ratios.shape[1]
    if not 0.5 < ratios.mean() < 2:
        raise GPLSIAMError(
            "replicates= takes full weights, on the scale of weights=. Multiply factors by those."
        )
    rho = np.median(ratios[ratios < 1]) if design.rho is None else design.rho
    factors: Any = {
        "JK1": (count - 1) / count,
        "JKn": 1 / ratios.max(axis=0),
        "BRR": 1 / count,
        "Fay": 1 / (count * (1 - rho) ** 2),
        "bootstrap": 1 / (count - 1),
    }[str(design.method)]
    factors = np.asarray(factors if design.scale is None else design.scale, float)
    if factors.shape not in ((), (count,)) or not (factors >= 0).all():
        raise GPLSIAMError("scale= takes a positive number, or one for each replicate.")
    return factors * np.ones(count)
