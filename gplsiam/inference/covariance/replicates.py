"""The covariance from a refit under each of a survey's replicate weights (Wolter 2007).

A model with smooths takes one scoring step for each in place of a refit, which is the sandwich of
the replicates' scores (Binder and others 2004): its knots and λ then stay as they are.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.data.survey import Survey
from gplsiam.errors import GPLSIAMError
from gplsiam.families.response import Response
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.refit import refit
from gplsiam.inference.predictor import evaluate_blocks, smooths

_MOST_STEPS = 100
_SETTLED = 1e-10  # the squared length of a step, in standard errors


def spread_of_refits(
    estimate: Estimate, source: Source, response: Response, survey: Survey
) -> Array | None:
    """Return the covariance of the refits, if the design and the model call for those.

    The paired jackknife and successive differences measure it about the full sample's estimate,
    and the other methods about the refits' mean.
    """
    if survey.sizes is not None or smooths(estimate):
        return None
    thetas = [_refitted(estimate, source, response, j) for j in range(len(survey.factors))]
    if any(each is None for each in thetas):
        raise GPLSIAMError(
            "Under some replicate weights the fit does not converge. Merge rare levels, or use "
            "fewer terms."
        )
    is_about_full = survey.design and survey.design.method in ("JK2", "SDR")
    moves = np.array(thetas) - (estimate.theta if is_about_full else np.array(thetas).mean(axis=0))
    return np.asarray(moves.T * survey.factors @ moves)


def _refitted(estimate: Estimate, source: Source, response: Response, j: int) -> Array | None:
    if source.reduce(lambda frame, _: int((frame["replicates"][:, j] < 0).sum())):
        return _by_scores(estimate, source, j)
    rows = source.mapped(partial(_reweighted, j))
    fit = refit(estimate, rows, response, likelihood=estimate.family.frozen())
    return fit.theta if fit.converged else None


def _reweighted(replicate: int, frame: Frame) -> Frame:
    return Frame(
        frame.n, frame.columns | {"weights": frame.weights * frame["replicates"][:, replicate]}
    )


def _by_scores(estimate: Estimate, source: Source, replicate: int) -> Array | None:
    """Negative weights have no likelihood, so solve their score equations by chord steps."""
    at = estimate
    for _ in range(_MOST_STEPS):
        score = estimate.to_free(source.reduce(partial(_score, at, replicate)))
        step = estimate.bayesian @ score / estimate.scale
        at = replace(at, theta=at.theta + estimate.to_raw(step))
        if step @ score / estimate.scale < _SETTLED:
            return at.theta
    return None


def _score(estimate: Estimate, replicate: int, frame: Frame, _: int) -> Array:
    score = np.zeros(estimate.design.width)
    for each in evaluate_blocks(estimate, frame.counted()):
        ratios = each.chunk.rows["replicates"][:, replicate]
        score[each.chunk.columns] += each.working.row_scores(each.matrix) @ ratios
    return score
