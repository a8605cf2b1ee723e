"""Say where the data ask for another structure than the formula's, and how to write it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gplsiam._typing import TINY, Array
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import some
from gplsiam.families.response import Response
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.averaging.over_strength import release
from gplsiam.inference.covariance.meat import Sandwich
from gplsiam.inference.diagnostics.noise_checks import Noise
from gplsiam.inference.predictor import index_terms, smooths
from gplsiam.inference.testing import index_test
from gplsiam.inference.testing.score import score_tests
from gplsiam.inference.testing.variance_tests import tail
from gplsiam.terms.moving import MovingTerm

_CHANCE = 0.002  # of a false alarm, for each term
_MOST_INDICES = 8
_FEWEST_SETS = 30
_LARGEST_SET = 10  # rows, on average


def on_restrictions(estimate: Estimate) -> list[str]:
    """Name the terms whose `sign=` or `shape=` the data reject.

    The χ² of the step to the free fit has at most as many degrees of freedom as bounds bind.
    """
    bound = {
        i: t
        for i, t in smooths(estimate).items()
        if t.shape or (isinstance(t, MovingTerm) and t.index.has_signs and not t.index.penalty)
    }
    if not bound or not estimate.converged:
        return []
    notes = []
    for i, term in bound.items():
        if term.is_zero:
            continue
        step, statistic, rows = release(estimate, i, estimate.score)
        count = len(rows)
        # A sandwich shrinks the statistic by as much as it raises the variance along the step.
        pull = estimate.information @ step
        statistic *= (
            pull @ (estimate.bayesian @ pull) / (pull @ (estimate.covariance @ pull) + TINY)
        )
        df = min(count, estimate.edf[estimate.design.free[i]].sum() + term.n_angles + 2)
        if count and tail(statistic, df, estimate) < _CHANCE:
            option = "shape=" if term.shape else "sign="
            notes.append(
                f"The data reject the {option} of {term.label} (chi2 = {statistic:.0f}), so its "
                "estimates "
                "are those of a wrong model. Fit without it, and compare."
            )
    return notes


def on_second_indices(
    estimate: Estimate, source: Source, noise: Callable[[], Noise], robust: Sandwich | None
) -> list[str]:
    """Name the indices whose residuals hold a quadratic surface that BIC would pay for."""
    indices = {i: t for i, t in index_terms(estimate).items() if not (t.index.key or t.predictor)}
    if not estimate.converged or len(indices) > _MOST_INDICES:
        return []
    labels = []
    for term in indices.values():
        others = [t for t in smooths(estimate).values() if t.call_name != term.call_name]
        if term.shape or term.index.has_signs or any(t.variables == term.variables for t in others):
            continue
        features = partial(
            index_test.surface_features, term, term.group.n if term.group else estimate.n
        )
        columns, marked = features(noise().rows)[0][0], term.covers(noise().rows)
        # A rough look, at a third of the charge, spares most fits the test.
        if marked.sum() <= len(columns) or noise().explained(columns, marked) < len(
            columns
        ) + np.log(estimate.n):
            continue
        (found,) = score_tests(estimate, source, features, term, robust)
        if (
            len(found.df)
            and found.pvalues[0] < _CHANCE
            and found.statistics[0] > found.df[0] + 3 * np.log(estimate.n)
        ):
            labels.append(term.label)
    return [
        f"One direction does not hold all that the covariates of {some(labels)} do: a second index "
        "of them would fit better. Add one under another name=. For lags, fit the surface "
        "te(lags(x, n)), in which heat and cold can each act over their own span."
    ] * bool(labels)


def on_small_levels(
    estimate: Estimate, encoder: Encoder, source: Source, response: Response
) -> list[str]:
    """Name a factor whose many small levels each have as many cases, or each have a coefficient."""
    if not (estimate.family.takes_trials and response.binary):
        return []
    for each in encoder.variables.values():
        count = len(each.levels or ())
        if count < _FEWEST_SETS or estimate.n > _LARGEST_SET * count:
            continue
        cases = source.reduce(partial(_cases_by_level, each.key, count))
        if each.role == "linear" or (cases == cases[0]).mean() > 0.9:
            return [
                f"The {count:,} small levels of {each.name} look like matched sets, for which a "
                "coefficient or a random effect each gives biased odds ratios. Use strata()."
            ]
    return []


def _cases_by_level(key: str, count: int, frame: Frame, _: int) -> Array:
    return np.bincount(frame[key], frame["y"], count)
