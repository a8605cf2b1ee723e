"""The error that an estimated correlation or scale shares with the variances of random effects.

Each can stand in for the other, so neither is known as well as it would be given the other.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.penalties.smoothing import LEAST_DF_RESID
from gplsiam.inference.new_levels import covariance_of
from gplsiam.noise.correlation import LARGEST_RHO

_MOST_INFLATION = 5.0  # of the error of ρ, where the profile is flat


def with_error_of_rho(
    estimate: Estimate, rho: float, error: float, fit_under: Callable[[float], Estimate]
) -> tuple[Estimate, float]:
    """Return the fit and the error of ρ, by the profile of the marginal likelihood."""
    step = min(error, LARGEST_RHO - abs(rho))
    if (errors := estimate.variance_errors) is None or step <= 0:
        return estimate, error
    up, down = fit_under(rho + step), fit_under(rho - step)
    if up.variance_errors is None or down.variance_errors is None:
        return estimate, error
    bend = up.variance_errors.criterion + down.variance_errors.criterion - 2 * errors.criterion
    share = np.clip(bend / 2 * (error / step) ** 2, _MOST_INFLATION**-2, 1)
    error /= float(share) ** 0.5
    changes = {
        i: (covariance_of(up, i) - covariance_of(down, i)) * error / (2 * step)
        for i in errors.covariances
    }
    return replace(estimate, variance_errors=errors.with_noise(changes)), error


def with_error_of_scale(estimate: Estimate) -> Estimate:
    """What a model of the scale gains, the variances lose from that of a level's own estimate."""
    if (errors := estimate.variance_errors) is None:
        return estimate
    error = (2 / max(estimate.df_resid, LEAST_DF_RESID)) ** 0.5
    changes = {i: -np.diag(floors) * error for i, floors in errors.floors.items()}
    return replace(estimate, variance_errors=errors.with_noise(changes))
