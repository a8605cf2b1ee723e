"""Say what is known of the noise, and what the residuals show that the model does not allow for."""

from collections.abc import Callable

import numpy as np

from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.sources.source import Source
from gplsiam.errors import count_rows, some
from gplsiam.families.response import Response
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.diagnostics.autocorrelation import autocorrelations
from gplsiam.inference.diagnostics.noise_checks import LEAST_CORRELATION, Noise
from gplsiam.inference.diagnostics.residuals import why_not_quantile
from gplsiam.inference.predictor import all_predictors, linear_term

_NEARLY_ONE = 0.98
_FEWEST_DF = 2.5  # for a scale of its own; the log of a variance on m df has the variance 2 / m
_ALLOW_DEPENDENCE = ("HAC", "cluster", "design")
_CLEAR = 1.5  # times the limit of an autocorrelation, which is about three standard errors


def on_series(rho: float) -> list[str]:
    """Return the notes on a fit with AR(1) errors."""
    note = "With rho so near ±1, the noise is hard to tell from slow terms of the mean."
    return [note] * bool(abs(rho) > _NEARLY_ONE)


def on_thin_scales(scale_fit: Estimate) -> list[str]:
    """Name the levels in a model of the scale that have next to no residuals."""
    linear = linear_term(scale_fit)
    report = linear.report(scale_fit.term_theta(0))
    block = scale_fit.design.free[0]
    variances = np.diag(report.jacobian @ scale_fit.bayesian[block, block] @ report.jacobian.T)
    blocks = [block for block in linear.blocks if any(c.dummies is not None for c in block.codings)]
    is_level = np.isin(linear.owners(), [block.label for block in blocks])
    thin = np.array(report.names)[is_level & (variances > scale_fit.scale / _FEWEST_DF)].tolist()
    return [
        f"In dispersion=, {some(thin)} rests on a level with few rows or no residual, so that "
        "scale is unknown and can mislead the mean. Merge such levels."
    ] * bool(thin)


def on_matched_counts(estimate: Estimate, rows: Source, cov_type: str) -> list[str]:
    """Within a set neighbours disagree by construction, so only agreement counts."""
    if cov_type in _ALLOW_DEPENDENCE:
        return []
    return [
        f"The residuals are autocorrelated ({correlation:.2f} at lag 1), so errors and p-values "
        "are wrong. Use cov_type='HAC'."
        for correlation, limit in autocorrelations(estimate, rows, 1).to_numpy()
        if correlation > max(LEAST_CORRELATION, _CLEAR * limit)
    ]


def on_residuals(
    estimate: Estimate,
    encoder: Encoder,
    sampled: Callable[[], Noise],
    response: Response,
    cov_type: str,
) -> list[str]:
    """Return a note, with the way out, for each pattern that makes the errors wrong."""
    family = estimate.family
    if family.unit.runs > 1:
        return family.doubts(all_predictors(estimate, sampled().rows).min(axis=1))
    has_noise = family.has_variance and not family.is_spread
    if cov_type in _ALLOW_DEPENDENCE or not has_noise or estimate.df_resid < 1:
        return []
    noise = sampled()
    notes = []
    if not family.has_frequencies and (correlation := noise.serial_correlation()) is not None:
        is_modelled = "follows" in noise.rows.columns
        order = "their series" if encoder.reader.timeline else "row order"
        way_out = "Use rho='estimate' or" if not is_modelled else "Try another rho, or add"
        notes.append(
            f"The residuals are {'still ' * is_modelled}autocorrelated in {order} "
            f"({correlation:.2f} at lag 1), so errors and p-values are wrong. {way_out} "
            "cov_type='HAC'. If the rows are no series, a term or a random effect is missing."
        )
    if cov_type != "nonrobust" or (response.binary and family.takes_trials):
        return notes
    has_spread = (family.has_scale or family.n_estimated) and not family.has_frequencies
    if has_spread and (spread := noise.uneven_spread(encoder.variables)):
        notes.append(
            f"The spread of the residuals varies with {spread[0]}, by a factor of {spread[1]:.1f}, "
            "so errors and p-values are wrong. Model it with dispersion=, or use cov_type='HC1'."
        )
    if not notes and why_not_quantile(family, response) is None:
        notes += _on_distribution(noise)
    if family.discrete and not family.n_estimated and (excess := noise.overdispersion()):
        others = "'quasibinomial'" if family.takes_trials else "'nb' or 'quasipoisson'"
        notes.append(
            f"The counts are overdispersed: their variance is {excess:.1f} times the family's, so "
            f"errors and p-values are too small. Use family={others}."
        )
    return notes


def _on_distribution(noise: Noise) -> list[str]:
    family = noise.estimate.family
    if family.discrete and not family.takes_trials and (zeros := noise.missed_zeros()):
        way_out = "'zip', 'zinb' or 'hurdle'" if zeros[0] > zeros[1] else "'hurdle'"
        return [
            f"{zeros[0]:.0%} of the counts are zero, where the fit expects {zeros[1]:.0%}. Use "
            f"family={way_out}, and see plot_rootogram()."
        ]
    if family.discrete or not (wild := noise.wild_rows()):
        return []
    way_out = (
        "Use family='t', or 'shash' if they are skewed."
        if family.name == "gaussian"
        else "See plot_diagnostics()."
    )
    return [
        f"The tails are heavier than the family's: {count_rows(wild)} lie far out. They can turn "
        f"an index, and prediction intervals miss. {way_out}"
    ]
