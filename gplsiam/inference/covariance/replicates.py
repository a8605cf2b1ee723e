"""The covariance from a refit under each of a survey's replicate weights (Wolter 2007).

A model with smooths takes one scoring step for each in place of a refit, which is the sandwich of
the replicates' scores (Binder and others 2004): its knots and λ then stay as they are.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.data.survey import Survey
from gplsiam.errors import GPLSIAMError
from gplsiam.families.response import Response
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.refit import refit
from gplsiam.inference.predictor import smooths


def with_replicates(
    estimate: Estimate, source: Source, response: Response, survey: Survey
) -> Estimate:
    """Return the estimate with the spread of the refits about their mean, if it is to have that."""
    if survey.sizes is not None or smooths(estimate):
        return estimate
    family = estimate.family.frozen()
    fits = [
        refit(estimate, source.mapped(partial(_reweighted, j)), response, likelihood=family)
        for j in range(len(survey.factors))
    ]
    if not all(each.converged for each in fits):
        raise GPLSIAMError(
            "Under some replicate weights the fit does not converge. Merge rare levels, or use "
            "fewer terms."
        )
    moves = np.array([each.theta for each in fits])
    moves -= moves.mean(axis=0)
    return replace(estimate, covariance=moves.T * survey.factors @ moves)


def _reweighted(replicate: int, frame: Frame) -> Frame:
    return Frame(
        frame.n, frame.columns | {"weights": frame.weights * frame["replicates"][:, replicate]}
    )
