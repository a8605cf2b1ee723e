"""The error that an estimated correlation or scale shares with the variances of random effects.

Each can stand in for the other, so neither is known as well as it would be given the other.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from gplsiam._typing import Array
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.criterion import TIE
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.penalties.smoothing import LEAST_DF_RESID
from gplsiam.inference.new_levels import covariance_of
from gplsiam.mixed.places import random_terms
from gplsiam.noise.correlation import LARGEST_RHO

_Z = 1.96  # the profile is followed to the limits of a 95% interval
_STRIDE = 1.5  # in errors of ρ given the variances
_MOST_STRIDES = 12
_FEWEST_ROWS = 20  # in a level, for a mean and a scale of its own


def profile_of_rho(
    estimate: Estimate, rho: float, error: float, fit_under: Callable[[float], Estimate]
) -> dict[float, Estimate]:
    """Return fits under some values of ρ, in order, which reach past both of its limits."""
    fits = {rho: estimate}
    stride = min(_STRIDE * error / (1 - rho**2), 1)
    for side in (-1, 1):
        for count in range(1, _MOST_STRIDES + 1):
            trial = float(np.tanh(np.arctanh(rho) + side * count * stride))
            if abs(trial) > LARGEST_RHO or (fit := fit_under(trial)).variance_errors is None:
                break
            fits[trial] = fit
            if _criterion(fit) > min(map(_criterion, fits.values())) + _Z**2:
                break
    return dict(sorted(fits.items()))


def _criterion(fit: Estimate) -> float:
    assert fit.variance_errors
    return fit.variance_errors.criterion


def _between(fits: dict[float, Estimate]) -> tuple[Array, Array]:
    """Return a fine grid of ρ, and the profile there less its least value."""
    places = np.arctanh(list(fits))
    grid = np.linspace(places[0], places[-1], 2001)
    values = scipy.interpolate.CubicSpline(places, list(map(_criterion, fits.values())))(grid)
    return np.tanh(grid), values - values.min()


def better_rho(fits: dict[float, Estimate], rho: float) -> float | None:
    """Return the peak, if the turns of ρ and the variances stopped short of it on their ridge."""
    grid, rise = _between(fits)
    return float(grid[rise.argmin()]) if np.interp(rho, grid, rise) > TIE else None


def with_error_of_rho(estimate: Estimate, fits: dict[float, Estimate]) -> tuple[Estimate, float]:
    """Return the fit and the error of ρ, from how far each is at the limits of the profile."""
    assert estimate.variance_errors
    grid, rise = _between(fits)
    ends, changes = grid[rise < _Z**2][[0, -1]], {}
    for i in estimate.variance_errors.covariances:
        along = [covariance_of(fit, i) - covariance_of(estimate, i) for fit in fits.values()]
        low, high = scipy.interpolate.make_interp_spline(list(fits), along, 1)(ends)
        changes[i] = np.sign(high - low) * np.hypot(low, high) / (2**0.5 * _Z)
    error = np.hypot(*(ends - grid[rise.argmin()])) / (2**0.5 * _Z)
    return replace(estimate, variance_errors=estimate.variance_errors.with_noise(changes)), error


def require_rows_for_both(mean_fit: Estimate, scale_fit: Estimate) -> None:
    """Refuse small levels that have effects on both the mean and the scale."""
    of_mean = {term.grouping for term in random_terms(mean_fit.design).values()}
    for term in random_terms(scale_fit.design).values():
        if term.grouping in of_mean and mean_fit.n < _FEWEST_ROWS * len(term.levels):
            raise GPLSIAMError(
                f"With under {_FEWEST_ROWS} rows in a level, {term.label} in dispersion= would "
                "take the variance of the mean's effects. Fit both at once: give a list of two "
                "formulas, with family='gaulss' or 'gammals'."
            )


def with_error_of_scale(estimate: Estimate) -> Estimate:
    """What a model of the scale gains, the variances lose from that of a level's own estimate."""
    if (errors := estimate.variance_errors) is None:
        return estimate
    error = (2 / max(estimate.df_resid, LEAST_DF_RESID)) ** 0.5
    changes = {i: -np.diag(floors) * error for i, floors in errors.floors.items()}
    return replace(estimate, variance_errors=errors.with_noise(changes))
