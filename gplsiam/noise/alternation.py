"""Fit the mean given the noise, and the noise given the residuals, until neither moves.

Mean and noise are orthogonal parameters, so a few rounds do, and the errors of each hardly depend
on the other.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.families.ar1 import correlated
from gplsiam.families.response import Response, describe_response
from gplsiam.families.squared_residuals import CHI_SQUARE_SCALE
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.runtime import one_blas_thread
from gplsiam.fitting.penalties.smoothing import LEAST_DF_RESID
from gplsiam.inference.predictor import linear_predictor
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.noise import beside_subjects as subjects
from gplsiam.noise import correlation
from gplsiam.noise.correlation import BySteps
from gplsiam.noise.scale import likelihood_of_squares, squared_residuals, with_scale
from gplsiam.search.driver import DivergenceError, Outcome

Fit = Callable[[Source, Likelihood, Response], Outcome]

_MOST_ROUNDS = 25
# Squared moves of a round, in standard errors. A search can swing between two nearly equal fits for
# good, so after some rounds a larger move is let pass.
_SETTLED = 2e-3
_PATIENCE = 6
_SETTLED_ENOUGH = 1.0
_MOST_ACCELERATION = 6.0


@frozen
class ScaleFit:
    """The model of the scale, and the squared residuals that it was fitted to."""

    outcome: Outcome
    response: Response


@frozen
class NoisyFit:
    """A fit of the mean, with `rows` that hold its correlation and scale."""

    outcome: Outcome
    rows: Source
    rho: float | None
    rho_error: float | None
    scale: ScaleFit | None


def fit_in_turn(
    fit_mean: Fit,
    source: Source,
    family: Likelihood,
    response: Response,
    rho: float | Literal["estimate"] | None,
    scale_model: tuple[Fit, Encoder] | None,
) -> NoisyFit:
    """Fit with a correlation that is given, estimated or absent, and any model of the scale."""
    links = correlation.count_links(source) if rho is not None else {}
    if rho and not links:
        raise GPLSIAMError(
            "rho= needs neighbouring rows, but every row starts a series. Check ar_start=, "
            "series=, the weights and the missing values."
        )
    present, first = rho, None
    if present == "estimate":
        present, first = _first_round(fit_mean, source, family, response, links)
    scale: ScaleFit | None = None
    history: list[tuple[float, float]] = []
    spread = CHI_SQUARE_SCALE
    for count in range(1, _MOST_ROUNDS + 1):
        rows = source
        if scale and scale_model:
            rows = with_scale(scale.outcome.estimate, scale_model[1], rows)
            family = replace(family, known_scale=_inflation(scale.outcome.estimate))
        try:
            outcome = first or fit_mean(rows, correlated(family, present), response)
        except DivergenceError:
            if rho != "estimate" or present is None or count > _PATIENCE:
                raise
            present = (present + (history[-1][0] if history else 0)) / 2
            continue
        fit, first, move = NoisyFit(outcome, rows, present, None, scale), None, 0.0
        if rho == "estimate" and present is not None:
            error = correlation.rho_error(present, links, response.n)
            fit = replace(fit, rho_error=error)
            with one_blas_thread():
                history.append((present, correlation.next_rho(fit.outcome.estimate, rows)))
            target = _accelerated(history)
            move += ((target - present) / error) ** 2
            present = target
        if scale_model:
            scale, scale_move, spread = _refit_scale(fit, *scale_model, spread)
            subjects.require_rows_for_both(outcome.estimate, scale.outcome.estimate)
            move += scale_move
        if move < (_SETTLED if count < _PATIENCE else _SETTLED_ENOUGH):
            return _with_shared_errors(fit, fit_mean, family, response)
    unsettled = replace(fit.outcome.estimate, converged=False)
    return replace(fit, outcome=replace(fit.outcome, estimate=unsettled))


def _with_shared_errors(
    fit: NoisyFit, fit_mean: Fit, family: Likelihood, response: Response
) -> NoisyFit:
    """The variances of random effects, unlike the mean, are not orthogonal to the noise."""

    def fit_under(rho: float) -> Outcome:
        return fit_mean(fit.rows, correlated(family, rho), response)

    outcome, rho, error = fit.outcome, fit.rho, fit.rho_error
    estimate = outcome.estimate
    if rho is not None and error and estimate.variance_errors:
        with suppress(DivergenceError):
            fits = subjects.profile_of_rho(estimate, rho, error, lambda r: fit_under(r).estimate)
            # Only for a normal response is the profile that of a likelihood.
            is_exact = family.has_scale and family.link.name == "identity"
            for _ in range(_PATIENCE if len(fits) > 2 and is_exact else 0):
                if (peak := subjects.better_rho(fits, rho)) is None:
                    break
                if (found := fit_under(peak)).estimate.variance_errors is None:
                    break
                outcome, rho = found, peak
                fits = dict(sorted({**fits, peak: found.estimate}.items()))
            estimate = outcome.estimate
            if len(fits) > 2:
                estimate, error = subjects.with_error_of_rho(estimate, fits)
    estimate = subjects.with_error_of_scale(estimate) if fit.scale else estimate
    return replace(fit, outcome=replace(outcome, estimate=estimate), rho=rho, rho_error=error)


def _first_round(
    fit_mean: Fit, source: Source, family: Likelihood, response: Response, links: BySteps
) -> tuple[float, Outcome | None]:
    """Return the ρ to start from, and the fit under it if that has been made.

    From zero a curve of time takes up the correlation, and from a high ρ the correlation takes up
    the cycles of a curve. Each is a peak of its own, so the criterion chooses.
    """
    high = correlation.first_rho(source, response.mean, family)
    try:
        linked = fit_mean(source, correlated(family, high), response)
    except DivergenceError:
        return high / 2, None
    if not linked.estimate.design.penalties.covered.any():
        return high, linked
    alone = fit_mean(source, family, response)
    determinant = sum(count[0] * np.log1p(-(high ** (2 * h))) for h, count in links.items())
    has_grown = any(term.growth for term in alone.estimate.terms)
    if not has_grown and linked.criterion + determinant < alone.criterion:
        return high, linked
    with one_blas_thread():
        return correlation.next_rho(alone.estimate, source), None


def _inflation(scale_fit: Estimate) -> float:
    """Return the factor by which estimated weights raise the variance of the mean's estimates.

    As in Kenward and Roger (1997), it is 1 plus twice the mean variance of the log of a weight.
    """
    return 1 + 2 * scale_fit.scale * max(float(scale_fit.edf.sum()) - 1, 0) / scale_fit.n


def _accelerated(history: list[tuple[float, float]]) -> float:
    """Return where the secant through the last two updates of ρ says that they would end."""
    rho, update = history[-1]
    if len(history) < 2 or history[-2][0] == rho:
        return update
    rate = (update - history[-2][1]) / (rho - history[-2][0])
    factor = 1 / max(1 - rate, 1 / _MOST_ACCELERATION)
    # At most halfway to ±1, where the information changes fast.
    low, high = (update - 1) / 2, (update + 1) / 2
    target = np.clip(rho + factor * (update - rho), low, high)
    return float(np.clip(target, -correlation.LARGEST_RHO, correlation.LARGEST_RHO))


def _refit_scale(
    fit: NoisyFit, fit_scale: Fit, encoder: Encoder, spread: float
) -> tuple[ScaleFit, float, float]:
    """Return the new fit of the scale, its squared move, and the variance of its squares.

    Tails heavier than the family's make that variance larger, and the scale less certain.
    """
    likelihood = likelihood_of_squares(fit.outcome.estimate, spread)
    with one_blas_thread():
        rows = squared_residuals(fit.outcome.estimate, encoder, fit.rows)
        response = describe_response(rows, encoder.response, likelihood.family, is_checked=False)
        outcome = fit_scale(rows, likelihood, response)
        old = fit.scale.outcome.estimate if fit.scale else None
        move, pearson, weight, kept = rows.reduce(partial(_move_and_pearson, outcome.estimate, old))
    measured = max(pearson / max(outcome.estimate.df_resid, LEAST_DF_RESID), CHI_SQUARE_SCALE)
    return ScaleFit(outcome, response), float(move / spread), float(measured * weight / kept)


def _move_and_pearson(new: Estimate, old: Estimate | None, frame: Frame, _: int) -> Array:
    frame = frame.counted()
    eta = linear_predictor(new, frame)
    move = np.inf if old is None else frame.weights @ (eta - linear_predictor(old, frame)) ** 2
    pearson = frame.weights @ (frame["y"] / np.exp(eta) - 1) ** 2
    return np.array([move, pearson, frame.weights.sum(), frame.weights @ frame["kept"]])
