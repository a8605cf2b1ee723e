"""Give a model that was saved without its rows the same rows again."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.dependence import in_series
from gplsiam.data.encoding.variables import as_r_text
from gplsiam.data.frame import Frame
from gplsiam.data.loading import load_again
from gplsiam.data.new_rows import OFFSET, WEIGHTS
from gplsiam.data.series.predecessors import Linking, predecessors
from gplsiam.data.sources.clusters import ways_of
from gplsiam.data.sources.source import Source
from gplsiam.data.survey import with_survey
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, check_choice, count_rows
from gplsiam.families.response import describe_response
from gplsiam.families.survival.episodes import as_fitted
from gplsiam.fitting.passes.runtime import one_blas_thread
from gplsiam.formula.spelling import display
from gplsiam.inference.covariance.sandwich import information_by_cluster
from gplsiam.inference.fit_totals import totals
from gplsiam.noise.scale import with_scale
from gplsiam.results.recording import with_warm_ups
from gplsiam.specification.final_rows import rows_to_fit
from gplsiam.storage.record import Record, Statistics

_OPTIONS = ("weights", "offset", "subset", "groups", "ar_start", "design")
_SAME = 1e-7  # the relative difference that another order of the rows can make to a sum


def rows_again(
    record: Record, fitted: Statistics, table: Table, given: Mapping[str, Any]
) -> tuple[Record, Source]:
    """Return the record with the levels of its strata, and the rows; refuse any but those fitted.

    `given` holds the options of the fit that were arrays, which no file keeps.
    """
    for name in given:
        check_choice("An option that goes with data=", name, _OPTIONS)
    encoder, family = record.encoder, record.estimate.family
    variables = dict(encoder.variables)
    if scale := record.dispersion:
        variables |= scale.encoder.variables | {each.key: each for each in scale.encoder.offsets}
    table, training = load_again(
        table, replace(encoder, variables=variables), _arrays(record, table, given)
    )
    record = replace(record, encoder=replace(encoder, others=training.encoder.others))
    if encoder.reader.warm_ups:
        record = with_warm_ups(record, table)
    if record.survey:
        design = record.survey.design or _again("design", given)
        training = with_survey(design, table, training, not family.has_scale)[0]
    training = replace(training, source=family.prepared(training.source, encoder.response).source)
    linking = None
    if record.rho is not None:
        is_array = record.ar_start == (None,)
        column = next(iter(record.ar_start), given.get("ar_start"))
        linking = Linking(_again("ar_start", given) if is_array else column)
        training = in_series(training, table, linking)
    groups: tuple[Any, ...] = record.groups
    if record.cov_type == "cluster" and not (groups and all(groups)):
        groups = ways_of(_again("groups", given), table)
    rows = rows_to_fit(training, table, encoder, family, groups, linking)
    if scale:
        rows = with_scale(scale.estimate, scale.encoder, rows)
    with one_blas_thread():
        _require_fitted(record, fitted, rows)
        if record.estimate.references is not None:
            taken = as_fitted(rows, encoder, family)
            clusters = np.unique(taken.reduce(lambda part, _: list(set(part.counted()["cluster"]))))
            by_cluster = information_by_cluster(record.estimate, taken, clusters)
            estimate = replace(record.estimate, by_cluster=by_cluster, references=None)
            record = replace(record, estimate=estimate)
    return record, rows


def arrangement(record: Record, rows: Source) -> tuple[float, ...]:
    """Return sums that change with the labels of strata or clusters, or if time is reversed."""
    strata = {
        each.key: pd.util.hash_array(np.array(list(map(as_r_text, each.levels)), object)) / 2.0**64
        for each in record.encoder.others
        if each.levels
    }

    def sums(frame: Frame, _: int) -> Array:
        frame = frame.counted()
        marks = sum((by_level[frame[key]] for key, by_level in strata.items()), np.zeros(frame.n))
        if record.groups:
            ways = np.atleast_2d(frame["cluster"].T)[: len(record.groups)]
            marks += (ways / 2.0**64).sum(axis=0)
        rises = np.maximum(frame["y"] - predecessors(frame)["y"], 0)
        return np.array([marks @ np.abs(frame["y"]), rises @ rises])

    return tuple(rows.reduce(sums).tolist()) if strata or record.rho or record.groups else ()


def _arrays(record: Record, table: Table, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return what stands beside the table. Without their mask, all rows are taken."""
    reader = record.encoder.reader
    arrays = {}
    for name in reader.columns(reader.readings):
        if name in (WEIGHTS, OFFSET) and display(name) not in table.names:
            arrays[name] = _again(display(name).rstrip("="), given)
        elif display(name).rstrip() == "subset=":
            arrays[name] = given.get("subset", np.ones(len(table), bool))
    return arrays


def _again(name: str, given: Mapping[str, Any]) -> Any:
    if name not in given:
        raise GPLSIAMError(f"The model does not hold its {name}=. Pass that again, beside data=.")
    return given[name]


def _require_fitted(record: Record, fitted: Statistics, rows: Source) -> None:
    family, saved = record.estimate.family, record.response
    response = describe_response(rows, record.encoder.response, family)
    if response.n != saved.n:
        raise _other_rows(
            f"it has {count_rows(response.n)} to fit, and the fit had {saved.n:,}. Pass any "
            "mask again as subset="
        )
    ours, theirs = (
        [each.total_weight, each.variance, *each.checksums] for each in (response, saved)
    )
    if not np.allclose(ours[: len(theirs)], theirs, _SAME, 0):
        raise _other_rows("its response, weights or offset differ")
    found = totals(record.estimate, as_fitted(rows, record.encoder, family), saved)
    ours, theirs = (
        [each.deviance, each.pearson_chi2, each.dependence] for each in (found, fitted.totals)
    )
    if not np.allclose(ours, theirs, _SAME, _SAME * abs(theirs[0]), equal_nan=True):
        raise _other_rows("its covariates, or the order of its series, differ")
    if fitted.arrangement and not np.allclose(arrangement(record, rows), fitted.arrangement, _SAME):
        raise _other_rows(
            "the labels of its strata or clusters, or the direction of its time, differ"
        )


def _other_rows(reason: str) -> GPLSIAMError:
    return GPLSIAMError(f"data= is not what the model was fitted to: {reason}.")
