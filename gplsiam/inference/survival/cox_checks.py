"""Residuals of a Cox model, its concordance, and the test of Grambsch and Therneau (1994)."""

from functools import partial

import numpy as np
import pandas as pd
import scipy

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.families.survival.risk_sets import RiskSets
from gplsiam.fitting.estimate import Estimate
from gplsiam.formula.spelling import bare
from gplsiam.inference.covariance.meat import Sandwich
from gplsiam.inference.covariance.reference import Reference, chi_square
from gplsiam.inference.predictor import keys_of_terms, linear_term, smooths
from gplsiam.inference.survival.baselines import Cohort
from gplsiam.inference.survival.cox_fit import CoxFit
from gplsiam.linalg.mixed import as_dense


def martingale(cohort: Cohort, cause: int, is_deviance: bool) -> Array:
    """Return each subject's event less those expected, or the deviance residual that follows."""
    fit = cohort.fit
    is_own = fit.rows.columns.get("predictor", 0) == cause
    parts = np.array([fit.hazards.scores / fit.rows.weights, fit.hazards.sets.is_event]) * is_own
    values, events = cohort.by_subject(parts, fit.rows)
    if is_deviance:
        squares = -2 * (values + scipy.special.xlogy(events, events - values))
        values = np.sign(values) * np.sqrt(np.maximum(squares, 0))
    return np.where(cohort.subjects.weights > 0, values, np.nan)


def term_columns(fit: CoxFit) -> tuple[Array, list[str], list[str]]:
    """Return the maps to each linear column and each fitted curve, their names and their terms."""
    estimate = fit.estimate
    linear = linear_term(estimate)
    curves = {
        i: term for i, term in smooths(estimate).items() if not term.is_zero and not term.has_levels
    }
    maps = np.zeros((linear.width + len(curves), estimate.design.width))
    to_shown = as_dense(linear.report(estimate.term_theta(0)).jacobian)
    maps[: linear.width, : linear.width] = np.linalg.inv(to_shown).T
    for row, i in zip(maps[linear.width :], curves):
        row[estimate.design.raw[i]] = (estimate.theta * estimate.design.is_value)[
            estimate.design.raw[i]
        ]
    labels = [term.label for term in curves.values()]
    return maps, linear.names() + labels, linear.owners() + labels


def schoenfeld(fit: CoxFit) -> pd.DataFrame:
    """Return the residuals of each event, by its time."""
    maps, names, _ = term_columns(fit)
    return pd.DataFrame(
        fit.hazards.schoenfeld(fit.of_raw(maps)).T, pd.Index(fit.event_times, name="time"), names
    )


def proportional_hazards(fit: CoxFit, subjects: Frame, sandwich: Sandwich | None) -> pd.DataFrame:
    """Test by scores that no effect changes with time, counted along Kaplan and Meier's curve."""
    estimate, hazards = fit.estimate, fit.hazards
    maps, _, owners = term_columns(fit)
    is_tested = ~np.isin(owners, _changing(estimate))
    maps, owners = maps[is_tested], np.array(owners)[is_tested].tolist()
    clock = _failed_before(fit, subjects)
    clock -= clock.mean()
    columns = fit.of_raw(maps)
    score = hazards.schoenfeld(columns) @ (clock * hazards.weights[hazards.sets.events])
    cross = fit.raw(fit.matrix @ hazards.times(columns, clock).T).T
    slopes = cross @ estimate.raw_bayesian
    variance = hazards.information(columns, clock**2) - slopes @ cross.T
    reference = Reference()
    if sandwich:
        parts = hazards.row_scores(columns, clock)
        parts -= fit.of_raw(slopes, fit.scores)
        variance, reference = fit.measured(sandwich, parts)[0], Reference(sandwich.df)
    places = {label: np.flatnonzero(np.array(owners) == label) for label in owners}
    rows = {}
    for label, block in (places | {"GLOBAL": np.arange(len(owners))} if owners else {}).items():
        statistic, df, pvalue = chi_square(score[block], variance[np.ix_(block, block)], reference)
        rows[label] = statistic, df, pvalue
    return pd.DataFrame.from_dict(rows, "index", columns=["statistic", "df", "pvalue"])


def _changing(estimate: Estimate) -> list[str]:
    """Return the labels of the terms that read the time, or only what one of those reads."""
    linear, timed = linear_term(estimate), estimate.family.time_keys
    reads = keys_of_terms(estimate)
    labels = [each.label for each in linear.blocks] + [
        estimate.terms[i].label for i, _ in reads if i
    ]
    sources = [{bare(key.partition(":")[2]) for key in keys} for _, keys in reads]
    changing = [term_sources for term_sources, (_, keys) in zip(sources, reads) if keys & timed]
    return [
        label
        for label, term_sources in zip(labels, sources)
        if any(term_sources <= each for each in changing)
    ]


def _failed_before(fit: CoxFit, subjects: Frame) -> Array:
    entry, _, _, time = subjects["response"].T
    times, places, deaths = np.unique(fit.event_times, return_inverse=True, return_counts=True)
    at_risk = np.sort(entry).searchsorted(times) - np.sort(time).searchsorted(times)
    return np.asarray(1 - np.append(1, np.cumprod(1 - deaths / at_risk))[places])


def fitted_concordance(fit: CoxFit) -> float:
    """Return the `concordance` of a fit's own rows."""
    return concordance(fit.hazards.sets, fit.eta, fit.rows.weights)


def concordance(sets: RiskSets, eta: Array, weights: Array) -> float:
    """Return the share of pairs in which the first to fail has more risk; a tie counts half."""
    if not len(sets.events):
        return np.nan
    ranks = np.unique(eta.round(12), return_inverse=True)[1]
    # A row outlives an event if it is at risk then and is no event of that time.
    clocks = np.concatenate([2 * sets.exits + ~sets.is_event, 2 * sets.entries + 1])
    count = partial(
        _later_and_lower,
        clocks,
        np.tile(ranks, 2),
        np.concatenate([weights, -weights]),
        2 * sets.exits[sets.events],
    )
    event_ranks = ranks[sets.events]
    lower, no_higher, every = (
        count(np.array([event_ranks, event_ranks + 1, np.full(len(event_ranks), len(ranks))]))
        @ weights[sets.events]
    )
    return float((lower + no_higher) / (2 * every)) if every else np.nan


def _later_and_lower(
    clocks: Array, ranks: Array, weights: Array, times: Array, limits: Array
) -> Array:
    """Sum the weights with a clock after each time and a rank below its limits, bit by bit."""
    span = int(clocks.max()) + 1
    sums = np.zeros(limits.shape)
    for bit in range(int(limits.max()).bit_length()):
        keys = (ranks >> bit) * span + clocks
        order = keys.argsort()
        running = np.append(0, weights[order].cumsum())
        first = ((limits >> bit) - 1) * span
        ends = keys[order].searchsorted([first + times, first + span - 1], side="right")
        sums += ((limits >> bit) & 1) * (running[ends[1]] - running[ends[0]])
    return sums
