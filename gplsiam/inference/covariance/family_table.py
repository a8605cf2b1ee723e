"""The parameters of a family that have no formula, such as θ or cut points, with their errors."""

from functools import partial

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.steps.family_parameters import derivatives, stencil
from gplsiam.inference.answers import COLUMNS
from gplsiam.inference.covariance.reference import critical_value
from gplsiam.inference.predictor import linear_predictor
from gplsiam.likelihoods.links import Link

_SMALL = 1e-3  # standard errors, for a derivative


def constants(estimate: Estimate, alpha: float = 0.05) -> dict[str, list[float]]:
    """Return the `COLUMNS` of the predictors that are constants."""
    family = estimate.family
    positions = list(estimate.design.linear)[1 + len(family.further_predictors) :]
    rows = {}
    for i, (name, link) in zip(positions, family.constants):
        se = float(estimate.term_covariance(i)[0, 0]) ** 0.5
        values = Link(link).mean(
            estimate.term_theta(i) + critical_value(alpha, estimate) * se * np.array([0, -1, 1])
        )
        rows[name] = np.insert(
            values, 1, se * Link(link).slope(estimate.term_theta(i), values[:1])
        ).tolist()
    return rows


def free_variance(estimate: Estimate, source: Source) -> float:
    """Return that of the last of a family's `free` parameters, from the likelihood's curvature.

    These are orthogonal to the mean, so their error adds nothing to its own (Cox and Reid 1987).
    """
    family = estimate.family
    if not family.n_estimated:
        return 0.0
    curvature = -derivatives(source.reduce(partial(_near, estimate)), len(family.free))[1]
    return (
        float(np.linalg.inv(curvature)[-1, -1])
        if (np.linalg.eigvalsh(curvature) > 0).all()
        else np.nan
    )


def _near(estimate: Estimate, frame: Frame, _: int) -> Array:
    frame, family = frame.counted(), estimate.family
    return np.asarray(
        family.near(stencil(len(family.free)), frame, linear_predictor(estimate, frame))[0]
    )


def family_table(estimate: Estimate, variance: float, alpha: float = 0.05) -> pd.DataFrame:
    """Return the `COLUMNS` of all parameters, given the `free_variance`."""
    family = estimate.family
    rows = constants(estimate, alpha)
    for name, value in family.params.items():
        rows[name] = [value, *[np.nan] * 3] if family.n_estimated else [value, 0.0, value, value]
        if family.n_estimated and np.isfinite(variance):
            reach = critical_value(alpha, estimate)
            moves = (
                np.outer([-_SMALL, _SMALL, -reach, reach], np.eye(len(family.free))[-1])
                * variance**0.5
            )
            with np.errstate(over="ignore"):
                below, above, *limits = (
                    family.with_free(family.free + move).params[name] for move in moves
                )
            rows[name] = [value, (above - below) / (2 * _SMALL), *limits]
    return pd.DataFrame.from_dict(rows, "index", float, COLUMNS)
