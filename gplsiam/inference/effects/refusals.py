"""Refuse effects that the model cannot give: across strata, or of purely random slopes."""

from collections.abc import Collection
from typing import Any

import pandas as pd

from gplsiam.data.encoding.changes import Change
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, listing
from gplsiam.fitting.estimate import Estimate
from gplsiam.formula.spelling import bare, display
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.new_levels import factors_of, level_terms
from gplsiam.inference.predictor import keys_of_terms


def _across(name: str) -> GPLSIAMError:
    return GPLSIAMError(
        f"Each stratum of {name} has a baseline of its own, so the model cannot compare two of "
        f"them. Fit {name} as a term alone, or change only other columns. If the strata are bands "
        "of it, make those a column of their own."
    )


def require_outside_strata(encoder: Encoder, names: Collection[str]) -> None:
    """Refuse a change of the columns that make the strata."""
    for name in encoder.strata_columns():
        if name in names:
            raise _across(name)


def require_same_order(data: Any, reference: Any) -> None:
    """Refuse rows that position and labels would pair differently."""
    if isinstance(data, pd.DataFrame) and isinstance(reference, pd.DataFrame):
        ours, theirs = data.index, reference.index
        if len(ours) == len(theirs) and not ours.equals(theirs) and set(ours) == set(theirs):
            raise GPLSIAMError(
                "reference has the labels of data in another order. To pair rows by label, give "
                "reference.loc[data.index]; by position, reference.set_axis(data.index)."
            )


def require_same_strata(encoder: Encoder, data: Any, reference: Any) -> None:
    """Refuse rows whose reference names another stratum. Rows that name none share theirs."""
    tables = [Table.of(each) for each in (data, reference)]
    for name in encoder.strata_columns():
        if all(name in table.names and not table.is_lazy for table in tables):
            ours, theirs = (table.column(name).reset_index(drop=True) for table in tables)
            if len(theirs) == 1:
                theirs = theirs.repeat(len(ours)).reset_index(drop=True)
            if (
                len(ours) == len(theirs)
                and (
                    ours.astype(object).ne(theirs.astype(object)) & ours.notna() & theirs.notna()
                ).any()
            ):
                raise _across(name)


def _constant(estimate: Estimate) -> dict[str, str]:
    """Return the names, by key, of what the terms read that varies within no stratum."""
    constant = set(getattr(estimate.family, "unvarying", ()))
    read = (key for _, keys in keys_of_terms(estimate) for key in keys & constant)
    return {key: display(bare(key.partition(":")[2])) for key in read}


def require_varying(estimate: Estimate, changed: Collection[str], scale: Scale) -> None:
    """Refuse a change of variables whose own effect the strata have taken, or that needs a time."""
    if set(getattr(estimate.family, "only_time", ())) & set(changed):
        raise GPLSIAMError(
            "Rows that differ in their time at risk differ in their baseline hazard, so the model "
            "cannot compare them. Change other columns, and give the time as time=."
        )
    moved = (keys for _, keys in keys_of_terms(estimate) if scale.is_mean or keys & set(changed))
    if any(keys & scale.timed for keys in moved):
        raise GPLSIAMError(
            "This effect changes with the time at risk. Give time=, or see plot_hazard_ratio()."
        )
    if scale.is_risk and set(getattr(estimate.family, "strata", ())) & set(changed):
        return  # the baselines give the rest of that effect
    for key, name in _constant(estimate).items():
        if key in changed:
            raise GPLSIAMError(
                f"{name} is constant within every stratum, so the model gives only how it modifies "
                f"other effects. For that, use effect(by={name!r}, difference=True)."
            )


def require_one_origin(estimate: Estimate, by: str | None) -> None:
    """Refuse a mean of exp(η) over strata whose η each lack a constant of their own."""
    for name in set(_constant(estimate).values()) - {by}:
        raise GPLSIAMError(
            f"The strata have taken the effect of {name}, so a mean over its values is unknown. "
            f"Use exponentiate=True in place of a ratio of means, or by={name!r}."
        )


def require_mean_part(estimate: Estimate, change: Change, by: str | None) -> None:
    """Refuse the effect of a column that only random slopes or curves read."""
    levelled, given = level_terms(estimate), {by, *change.names}
    readers = [i for i, keys in keys_of_terms(estimate) if keys & set(change.variables)]
    if not readers or not set(readers) <= set(levelled):
        return
    factors = {bare(each.name) for i in readers for each in factors_of(levelled[i])}
    if not factors & given:
        raise GPLSIAMError(
            f"{listing(change.names)} has only a random effect, whose mean over the population is "
            "zero by assumption. Add a fixed term of it, or for the fitted levels give "
            f"by={min(factors)!r}."
        )
