"""Quantile residuals of models that condition their baselines away.

A subject's cumulative hazard at its event is a unit exponential, and at its censoring it is less
than one by a further such variable (Cox and Snell 1968). Given its set's total, a matched row is a
case with a known chance, or has a binomial count. Each row so has an interval of probabilities,
from which its residual is drawn (Dunn and Smyth 1996).
"""

import numpy as np
import scipy

from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame, numbered
from gplsiam.families.survival.strata import in_sets, set_starts
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.predictor import linear_predictor
from gplsiam.inference.survival.baselines import Cohort


def of_cohort(cohort: Cohort) -> Frame:
    """Return each subject's "low" and "high" probability, and its "fitted" log hazard ratio.

    That is of all causes, at the start of its follow-up, and against the average subject. An event
    also has its "time", and the "schoenfeld" residual of the linear predictor.
    """
    fit = cohort.fit
    hazards, sets, rows = fit.hazards, fit.hazards.sets, fit.rows
    events, risks = sets.events, hazards.risks / rows.weights
    at_event = np.zeros((4, rows.n))
    for total, values in zip(at_event, (hazards.hazards * (1 - sets.shares), hazards.hazards)):
        total[events] = risks[events] * sets.tied(values)[sets.tie]
    at_event[2:, events] = np.ones(len(events)), hazards.schoenfeld(fit.eta)
    parts = np.vstack([hazards.diagonal / rows.weights, at_event])
    expected, counted, jump, has_event, schoenfeld = cohort.by_subject(parts, rows)
    high = np.exp(counted - expected)
    starts = set_starts(rows)
    means = in_sets(fit.eta, starts) / in_sets(np.ones(rows.n), starts)
    ratios = cohort.by_subject(np.exp(fit.eta - means) * rows.columns.get("is_first", 1), rows)
    columns = {
        "low": has_event * high * np.exp(-jump),
        "high": high,
        "fitted": np.log(np.where(ratios > 0, ratios, np.nan) / cohort.follow_up.n_causes),
        "time": cohort.subjects["y"],
        "schoenfeld": np.where(has_event > 0, schoenfeld, np.nan),
    }
    return Frame(cohort.subjects.n, columns | {"weights": cohort.subjects.weights})


def of_sets(estimate: Estimate, frame: Frame) -> Frame:
    """Return each matched row's "low" and "high" probability, and its "fitted" count."""
    rows = numbered(frame).counted()
    working = estimate.likelihood.at(rows, linear_predictor(estimate, rows))
    if estimate.family.takes_labels:
        counts, totals = rows["y"], np.ones(rows.n)
        expected = counts - working.scores / rows.weights
    else:
        counts, expected = (
            values * rows.own_weights for values in (rows["y"], working.diagonal / rows.weights)
        )
        totals = in_sets(counts, set_starts(rows))
    # Counts with more spread are taken as fewer, larger ones.
    counts, trials, chances = counts / estimate.scale, totals / estimate.scale, expected / totals
    found = np.full((3, frame.n), np.nan)
    below = (_binomial(counts + each, trials, np.clip(chances, 0, 1)) for each in (-1, 0))
    found[:, rows["row"]] = *below, expected
    return Frame(frame.n, dict(zip(("low", "high", "fitted"), found)) | {"weights": frame.weights})


def _binomial(counts: Array, trials: Array, chances: Array) -> Array:
    """Return P(Y ≤ count), which goes on smoothly between whole numbers."""
    return np.asarray(
        scipy.special.betainc(*np.maximum([trials - counts, counts + 1], 1e-12), 1 - chances)
    )


def drawn(seed: int, replicates: int, frame: Frame, number: int) -> Array:
    """Return residuals of shape (rows, replicates), NaN in rows with no weight."""
    shares = np.random.default_rng([seed, number]).random((frame.n, replicates))
    levels = frame["low"][:, None] + shares * (frame["high"] - frame["low"])[:, None]
    scores = scipy.special.ndtri(np.clip(levels, TINY, 1 - np.finfo(float).eps))
    return np.where(frame.weights[:, None] > 0, scores, np.nan)
