"""What is known of an index's weights: their signs, and a penalty on them.

A penalty is β'Sβ for the weights β of an index of variance 1, so it depends on the direction alone.
"""

from typing import Self

import numpy as np
from scipy.linalg import block_diag

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.formula.parse import Run
from gplsiam.terms.call_options import WeightOptions

ZERO = 1e-9  # of the length of the standardised weights; a smaller one is on its bound
# The lag at which the weights start to fade, as a share of the longest. The first is all but none.
_HORIZONS = (4.0, 1.0, 0.7, 0.5, 0.35, 0.25, 0.18, 0.125)
_FADING = 100.0  # the root of the penalty on the weight at the horizon, where a bend has about 20
_FADING_POWER = 4
_FADED = 1e5  # a weight under this penalty is zero to all purposes


@frozen
class Structure:
    """The options on the weights, and what the fit chose.

    Attributes
    ----------
    signs : (covariates,) array
        1, -1, or 0 for a free weight.
    penalty : "ridge", "smooth", "lasso" or None
    roots : tuple of (any, covariates) arrays
        Each is a D with S = D'D, and the fit takes the one at `choice`. Lags have several, under
        which the weights fade ever sooner. The lasso has a faint prior on the weights that it left
        out, which keeps their intervals finite.
    strength : float or None
        The factor that multiplies S; None until it is estimated.
    selected : (covariates,) array or None
        Marks the weights that the lasso kept.
    orientation : float
        1 or -1 to report the index as fitted or mirrored; 0 to make the first weight positive.
    """

    signs: Array
    penalty: str | None
    roots: tuple[Array, ...]
    rising: bool
    choice: int = 0
    strength: float | None = None
    selected: Array | None = None
    orientation: float = 0.0

    @classmethod
    def of(cls, options: WeightOptions, sd: Array, is_monotone: bool) -> Self | None:
        """Return None for an index with free weights and the usual sign."""
        signs = np.array(options.signs, float)
        is_oriented = is_monotone or bool(signs.any())
        if not (is_oriented or options.penalty or options.rising):
            return None
        roots: tuple[Array, ...] = ()
        if options.penalty == "ridge":
            roots = (_ridge_root(signs) * sd,)
        elif options.penalty == "smooth":
            has_lags = any(
                r.kind == "lags" and is_smoothed
                for r, is_smoothed in zip(options.runs, options.smoothed)
            )
            roots = tuple(
                _smooth_root(options, sd, h) for h in _HORIZONS[: None if has_lags else 1]
            )
        rising = options.rising and not is_oriented
        return cls(signs, options.penalty, roots, rising, orientation=float(is_oriented))

    @property
    def is_tuned(self) -> bool:
        return self.penalty is None or self.strength is not None


def _ridge_root(signs: Array) -> Array:
    """Shrink free weights towards zero, and the sizes of signed ones towards their mean."""
    signed = np.flatnonzero(signs)
    contrasts = np.zeros((max(len(signed) - 1, 0), len(signs)))
    if len(contrasts):
        contrasts[:, signed] = np.linalg.svd(signs[None, signed])[2][1:]
    return np.vstack([contrasts, np.eye(len(signs))[signs == 0]])


def _smooth_root(options: WeightOptions, sd: Array, horizon: float) -> Array:
    spreads = np.split(sd, np.cumsum([run.size for run in options.runs])[:-1])
    blocks = [
        _run_root(run, horizon) * spread.mean() if is_smoothed else np.zeros((0, run.size))
        for run, spread, is_smoothed in zip(options.runs, spreads, options.smoothed)
    ]
    return np.asarray(block_diag(*blocks))


def _run_root(run: Run, horizon: float) -> Array:
    if run.kind != "lags":
        return _bends(run)
    fading = np.minimum(_FADING * (np.linspace(0, 1, run.size) / horizon) ** _FADING_POWER, _FADED)
    return np.asarray(np.linalg.qr(np.vstack([_bends(run), np.diag(fading)]), mode="r"))


def _bends(run: Run) -> Array:
    """Return D with |Dβ|² ≈ ∫ β''(t)² dt, for t from 0 to 1.

    For lags, t follows log(1 + lag): an effect changes fast over the first days, and then slowly.
    """
    t = np.arange(run.size, dtype=float)
    t = np.log1p(t) if run.kind == "lags" else t
    gaps = np.diff(t / t[-1])
    slopes = np.diff(np.eye(run.size), axis=0) / gaps[:, None]
    return np.asarray(np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)[:, None])
