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
from gplsiam.data.replicate_factors import METHODS, replicate_factors
from gplsiam.data.series.timeline import check_series_names, series_codes
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, check_choice, count_rows, listing

_LONELY = ("error", "adjust", "certainty")
_LOWERED = 0.75  # above a replicate's factor on the units that it leaves out, wholly or in part
STRATUM_SHIFT = 32  # a cluster's number holds that of its stratum above this many bits


@dataclass(frozen=True)
class SurveyDesign:
    """How a sample was drawn, for `gam(..., design=)`. All fields name columns of the data.

    Parameters
    ----------
    weights : str, optional
        The sampling weights. By default they follow from any `fpc`. Only their ratios count, except
        in a total such as the number of `attributable`.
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
        How those were made: `"JK1"`, `"JKn"`, `"JK2"` (the paired jackknife), `"BRR"`, `"Fay"`,
        `"SDR"` (successive differences) or `"bootstrap"`.
    rho : float, optional
        Fay's factor. It is needed unless the weights are exactly rho and 2 - rho times the full.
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
        check_choice("method", self.method, METHODS)
        if not isinstance(self.replicates, str):
            object.__setattr__(self, "replicates", list(map(str, self.replicates)))
        if np.iterable(self.scale):
            object.__setattr__(self, "scale", np.asarray(self.scale).tolist())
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
    design : as the user gave it.
    mean_weight : for how many people a fitted row stands on average.
    """

    weights: str | None
    df: float
    effect: float
    factors: Array
    sizes: Array | None
    design: SurveyDesign | None = None
    mean_weight: float = np.nan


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
    if design.replicates is None:
        clusters, sizes, drawn = _strata(design, table)
    if design.weights:
        everyone = _numbers(table, design.weights)
    else:
        everyone = 1 / drawn[clusters >> STRATUM_SHIFT] if design.fpc else np.ones(len(table))
    frame, weights = source.frame, everyone[kept]
    if not (counts := (weights > 0) & (frame.weights > 0)).any():
        raise GPLSIAMError("No rows are left to fit: all sampling weights are zero.")
    mean_weight = float(weights[counts].mean())
    weights = weights / mean_weight
    effect = float(np.mean(weights[counts] ** 2))
    sampling = weights / effect if is_scaled else weights
    columns = {
        "weights": frame.weights * sampling,
        "sampling": np.where(counts, sampling, 1),
        "shares": weights,
    }
    if design.replicates is None:
        columns["cluster"] = clusters[kept]
        present = np.unique(columns["cluster"][counts])
        strata = np.unique(present >> STRATUM_SHIFT)
        df = len(present) - len(strata)
        _require_two_clusters(
            design, table, clusters, strata[(sizes == 1)[strata] & (drawn < 1)[strata]]
        )
        factors = np.where(sizes == 1, design.lonely == "adjust", sizes / np.maximum(sizes - 1, 1))
        factors, centred = factors * (1 - drawn), np.where(sizes == 1, np.inf, sizes)
    else:
        others = np.column_stack([_numbers(table, name, -np.inf) for name in design.replicates])
        ratios = others / np.where(everyone > 0, everyone, np.inf)[:, None]
        factors, centred = _replicate_factors(design, ratios[everyone > 0]), None
        columns["replicates"] = ratios[kept]
        df = int(np.linalg.matrix_rank(others[kept][counts], rtol=1e-5)) - 1
    if df < 1:
        raise GPLSIAMError(
            "The design has no degrees of freedom: no stratum has two clusters with fitted rows."
        )
    rows = replace(source, frame=Frame(frame.n, frame.columns | columns))
    survey = Survey(design.weights, float(df), effect, factors, centred, design, mean_weight)
    return replace(training, source=rows), survey


def units_of(design: SurveyDesign, sample: Table, rows: Table) -> dict[str, Array] | None:
    """Return the "cluster" or the "replicates" of some rows, if they are a part of the `sample`."""
    names = [name for name in (design.strata, design.clusters) if name]
    if not {*filter(None, [design.weights]), *names, *(design.replicates or ())} <= set(rows.names):
        return None
    if design.replicates is not None:
        assert design.weights
        weights = _numbers(rows, design.weights)
        others = np.column_stack([_numbers(rows, name, -np.inf) for name in design.replicates])
        return {"replicates": others / np.where(weights > 0, weights, np.inf)[:, None]}

    def labels(table: Table) -> pd.Index:
        columns = [table.column(name).to_numpy() for name in names]
        return pd.MultiIndex.from_arrays(
            columns if design.clusters else [*columns, table.index.to_flat_index()]
        )

    is_first = ~(known := labels(sample)).duplicated()
    places = known[is_first].get_indexer(labels(rows))
    return (
        {"cluster": _strata(design, sample)[0][is_first][places]} if (places >= 0).all() else None
    )


def sampling_units(frame: Frame) -> Array:
    """Return each row's cluster. Replicates leave out the rows of one together."""
    if "replicates" not in frame.columns:
        return frame["cluster"]
    return np.unique(frame["replicates"] < _LOWERED, axis=0, return_inverse=True)[1].ravel()


def _complete(table: Table, name: str) -> Any:
    column = as_column(table.column(name), f"Column {name!r}")
    if count := int(column.absent.sum()):
        raise GPLSIAMError(
            f"The design's column {name!r} is missing in {count_rows(count)}. Fill it, or drop "
            "rows that were not sampled."
        )
    return column


def _numbers(table: Table, name: str, least: float = 0.0) -> Array:
    column = _complete(table, name)
    if (
        column.kind != "number"
        or not ((values := np.asarray(column.values, float)) >= least).all()
        or np.isinf(values).any()
    ):
        limit = ", zero or more" if least == 0 else ""
        raise GPLSIAMError(f"The design's column {name!r} must hold finite numbers{limit}.")
    return values


def _strata(design: SurveyDesign, table: Table) -> tuple[Array, Array, Array]:
    """Return each row's cluster, and each stratum's size and the share of it that was drawn."""
    for name in filter(None, (design.strata, design.clusters)):
        _complete(table, name)
        check_series_names(table, [name])
    strata = series_codes(table, [design.strata] if design.strata else [])
    within = series_codes(table, [design.clusters]) if design.clusters else np.arange(len(table))
    clusters = (strata << STRATUM_SHIFT) + within
    sizes = np.bincount(np.unique(clusters) >> STRATUM_SHIFT).astype(float)
    drawn = np.zeros(len(sizes))
    if design.fpc:
        given = _numbers(table, design.fpc)
        drawn[strata] = given
        if (
            (drawn[strata] != given).any()
            or not (design.weights or given.all())
            or (given.max() > 1 and (drawn < sizes).any())
        ):
            raise GPLSIAMError(
                "fpc= must be one value in each stratum: a share, or a number no less than its "
                "clusters."
            )
        drawn = sizes / drawn if given.max() > 1 else drawn
    return clusters, sizes, drawn


def _require_two_clusters(
    design: SurveyDesign, table: Table, clusters: Array, lonely: Array
) -> None:
    """Refuse the `lonely` strata, which hold fitted rows and are no census."""
    if design.lonely == "error" and len(lonely):
        rows = np.isin(clusters >> STRATUM_SHIFT, lonely)
        labels = pd.unique(table.column(design.strata)[rows]).tolist() if design.strata else []
        raise GPLSIAMError(
            f"There is only one cluster in the stratum {listing(labels) or 'the sample'}. Merge "
            "strata, or use lonely='adjust' or 'certainty'."
        )


def _replicate_factors(design: SurveyDesign, ratios: Array) -> Array:
    if not 0.5 < ratios.mean() < 2:
        raise GPLSIAMError(
            "replicates= takes full weights, on the scale of weights=. Multiply factors by those."
        )
    given: Any = design.scale
    if given is None:
        given = replicate_factors(str(design.method), design.rho, ratios)
    factors = np.asarray(given, float)
    if factors.shape not in ((), ratios.shape[1:]) or not (factors >= 0).all():
        raise GPLSIAMError("scale= takes a positive number, or one for each replicate.")
    return factors * np.ones(ratios.shape[1])
