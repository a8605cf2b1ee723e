"""The family in which a model for the scale is fitted, and the response that it is fitted to."""

import numpy as np
import scipy

from gplsiam._typing import Array
from gplsiam.families.exponential import Gamma, Gaussian, InverseGaussian
from gplsiam.likelihoods.likelihood import Likelihood

CHI_SQUARE_SCALE = 2.0  # the variance of a χ² on one degree of freedom
_STEP = 1e-3  # of the mean's distance from its bounds, for the derivatives of V
_NORMAL_SHAPE = 1e5  # a gamma of this shape is normal, and its formulas lose their digits


class Dispersion(Gamma):
    """Squared residuals, whose mean is the scale."""

    name = "dispersion"
    quantity = "scale"
    has_distribution = False
    is_spread = True

    def start(self, y: Array, weights: Array, mean: float) -> Array:
        # The logs of the smallest squares would otherwise decide the first step.
        return (y + mean) / 2


def squares(
    family: Likelihood, y: Array, mu: Array, weights: Array, scale: Array
) -> tuple[Array, Array]:
    """Return values with the mean φ and about the variance 2φ² / share, and each one's share.

    `scale` is the present guess at φ. Where there is a likelihood in closed form, a fit to these
    values is a scoring step of it.
    """
    if isinstance(family, Gaussian | InverseGaussian):
        return weights * family.deviance(y, mu), np.ones(len(y))
    if isinstance(family, Gamma):
        # The unit deviance has the mean 2 (log ν - ψ(ν)) and the variance 4 (ψ'(ν) - 1 / ν).
        shape = np.minimum(weights / scale, _NORMAL_SHAPE)
        expected = 2 * shape * (np.log(shape) - scipy.special.digamma(shape))
        share = 2 * shape * (shape * scipy.special.polygamma(1, shape) - 1)
        return scale + (weights * family.deviance(y, mu) - scale * expected) / share, share
    # A squared Pearson residual has the variance φ² (2 + φ (V'² + V V'') / (w V)).
    step = _STEP * np.minimum(mu - family.bounds[0], family.bounds[1] - mu)
    step = np.where(np.isfinite(step), step, _STEP)
    below, variance, above = (family.variance(mu + sign * step) for sign in (-1, 0, 1))
    bend = (above**2 - 2 * variance**2 + below**2) / (2 * step**2)
    kurtosis = np.maximum(scale * bend / (weights * variance), 0)
    return weights * (y - mu) ** 2 / variance, 2 / (2 + kurtosis)
