"""Find directions along which residuals oscillate, by climbing |Σ s exp(iω'z)| over ω.

A wave needs no bins and no solve, so hundreds of starts can climb for the price of a few scans.
That matters with many covariates, where a curve with several bends shows in no low moment.
"""

import numpy as np

from gplsiam._typing import Array
from gplsiam.linalg.sphere import lattice, unit

# In radians per standard deviation. A wave slower than the true one has a wider basin, so the
# starts are held at such frequencies before they are let go.
_SLOWEST = 1.5
_FASTEST = 2.6
_HELD_STEPS = 16
_FREE_STEPS = 5
_FINALISTS = 48
_FREE_RANGE = (1.0, 4.5)
_LEAST_HEIGHT = 1e-12  # squared, for scores of unit length


def newton_step(waves: Array, z: Array, scores: Array) -> tuple[Array, Array]:
    """Return a step from each ω, as rows, and the squared height there.

    At a peak the Hessian of the log height is about -I, so the step is its gradient.
    """
    phases = (waves @ z).astype(np.float32, copy=False)  # whose sines are several times faster
    weighted = np.vstack([z * scores, scores]).T
    cosines = np.cos(phases) @ weighted
    sines = np.sin(phases) @ weighted
    heights = cosines[:, -1] ** 2 + sines[:, -1] ** 2
    gradients = sines[:, -1:] * cosines[:, :-1] - cosines[:, -1:] * sines[:, :-1]
    return gradients / (heights[:, None] + _LEAST_HEIGHT), heights


def climb(
    waves: Array,
    z: Array,
    scores: Array,
    count: int,
    frequencies: tuple[float, float],
    longest: float = np.inf,
) -> tuple[Array, Array]:
    """Take some steps within a range of frequencies. Return each ω and its last squared height."""
    for _ in range(count):
        steps, heights = newton_step(waves, z, scores)
        waves = waves + steps / np.maximum(
            np.linalg.norm(steps, axis=1, keepdims=True) / longest, 1
        )
        waves = unit(waves) * np.clip(np.linalg.norm(waves, axis=1, keepdims=True), *frequencies)
    return waves, heights


def wave_directions(z: Array, scores: Array, axes: Array, count: int) -> Array:
    """Return the directions of the highest peaks met from `count` starts, laid out on `axes`."""
    z = z.astype(np.float32)
    scores = unit(scores[None])[0].astype(np.float32)
    shares = (np.arange(count) * np.e) % 1
    frequencies = (_SLOWEST + (_FASTEST - _SLOWEST) * shares[:, None]).astype(np.float32)
    waves = frequencies * (lattice(len(z), count) @ axes).astype(np.float32)
    best = waves.copy()
    best_heights = np.zeros(count)
    for _ in range(_HELD_STEPS):
        steps, heights = newton_step(waves, z, scores)
        is_higher = heights > best_heights
        best[is_higher] = waves[is_higher]
        best_heights[is_higher] = heights[is_higher]
        waves = frequencies * unit(waves + steps)
    for finalists in (4 * _FINALISTS, _FINALISTS):
        best = best[np.argsort(-best_heights, kind="stable")[:finalists]]
        best, best_heights = climb(best, z, scores, _FREE_STEPS, _FREE_RANGE)
    return unit(best.astype(float))
