"""Test for an oscillating effect of some covariates, whatever its direction and frequency.

The score statistic of the pair cos(ω'z), sin(ω'z) is a smooth χ² field over ω. The chance that it
passes a high level anywhere in a ball is the expected Euler characteristic of the set where it
does (Adler and Taylor 2007, theorem 12.4.2). That covers every ω, so the highest peak may be sought
by any means, and the fitted direction may serve as a start.
"""

import math
from functools import partial

import numpy as np
import scipy

from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.predictor import evaluate_blocks
from gplsiam.linalg.sphere import lattice, unit
from gplsiam.search.waves import climb
from gplsiam.terms.moving import MovingTerm

# In radians per standard deviation of the index. Faster waves are left to larger samples, where
# their leakage shows; each widening of the ball costs power against all slower ones.
HIGHEST_FREQUENCY = 4.0
_FREQUENCIES = np.arange(1.0, HIGHEST_FREQUENCY + 0.1, 0.5)
# A peak is about one unit wide, so a cell of this volume rarely hides one.
_CELL_VOLUME = 0.6
_MOST_STARTS = 1_200
_MOST_SCANNED_ROWS = 5_000  # with more, a wave that matters decides the fitted direction
_MOST_SCANNED_CELLS = 1_500_000
_CLIMBERS = 12
_CLIMBING_STEPS = 5
_LONGEST_STEP = 0.7  # beyond this the peak's quadratic shape is no guide
_REACH = 4.0  # standard deviations, for each covariate of a row


def bounded(data: Array) -> Array:
    """Return whitened covariates, with far rows drawn in so that they cannot roughen the field."""
    z = data[:-1]
    limit = math.sqrt(len(z) + _REACH**2)
    return np.asarray(z / np.maximum(np.linalg.norm(z, axis=0) / limit, 1))


def promising_waves(null: Estimate, source: Source, term: MovingTerm, direction: Array) -> Array:
    """Return a few ω, as rows, at which the null fit's residuals oscillate most."""
    along_fit = np.outer(_FREQUENCIES, direction)
    if (term.group.n if term.group else null.n) > _MOST_SCANNED_ROWS:
        return along_fit
    parts = source.reduce(partial(_row_scores, null, term))
    z, scores = (np.concatenate(each, axis=-1) for each in zip(*parts))
    scores = unit(scores[None])[0]
    starts = np.vstack([along_fit, _ball(z, scores)])
    heights = np.hypot(*(wave_columns(starts, z) @ scores).T)
    found = starts[np.argsort(-heights, kind="stable")[:_CLIMBERS]]
    frequencies = (_FREQUENCIES[0], HIGHEST_FREQUENCY)
    found = climb(found, z, scores, _CLIMBING_STEPS, frequencies, _LONGEST_STEP)[0]
    return np.vstack([along_fit, found])


def wave_columns(waves: Array, z: Array) -> Array:
    """Return the cosine and sine of each wave in `bounded` covariates: (waves, 2, rows)."""
    # Any columns give a valid test, and single precision makes these several times faster.
    phases = (waves @ z).astype(np.float32)
    return np.stack([np.cos(phases), np.sin(phases)], axis=1, dtype=float)


def pvalue_of_peak(least_pvalue: float, dimensions: int, stretch: float) -> float:
    """Return the chance of so small a p-value at some ω, if the covariates' sd is `stretch`."""
    height = math.sqrt(-2 * math.log(max(least_pvalue, TINY)))
    if height**2 < 4 * dimensions:
        return 1.0  # among the roots of the Hermite polynomials, where the formula says nothing
    # E(χ) = Σ L_j He_j(h) exp(-h²/2) / (2π)^(j/2), with L_j the intrinsic volumes of the ball.
    j = np.arange(dimensions + 1)
    volumes = (
        scipy.special.comb(dimensions, j) * _unit_ball(dimensions) / _unit_ball(dimensions - j)
    )
    radius = HIGHEST_FREQUENCY * stretch / math.sqrt(2 * math.pi)
    count = volumes * radius**j @ scipy.special.eval_hermitenorm(j, height) * least_pvalue
    # ω and -ω are the same wave. Separate peaks come as a Poisson count.
    return -math.expm1(-max(count / 2, least_pvalue))


def _unit_ball(dimensions: Array | int) -> Array:
    return np.asarray(np.pi ** (dimensions / 2) / scipy.special.gamma(dimensions / 2 + 1))


def _row_scores(
    null: Estimate, term: MovingTerm, frame: Frame, _: int
) -> list[tuple[Array, Array]]:
    frame = frame.counted()
    parts = []
    rows = null.likelihood.unit.touching(frame, term.covers)
    for each in evaluate_blocks(null, rows, is_compact=True):
        chunk_frame = each.chunk.frame
        scores = each.working.scores * term.covers(chunk_frame)
        if term.multiplier:
            scores *= chunk_frame[term.multiplier]
        parts.append((bounded(term.index.bind(chunk_frame)), scores))
    return parts


def _ball(z: Array, scores: Array) -> Array:
    """Spread points over half the ball, on axes that do not depend on the covariates' order."""
    d = len(z)
    wanted = float(_unit_ball(d)) * HIGHEST_FREQUENCY**d / 2 / _CELL_VOLUME
    count = math.ceil(min(wanted, _MOST_STARTS, _MOST_SCANNED_CELLS / len(scores)))
    axes = np.linalg.eigh((z * scores) @ z.T)[1].T
    axes *= np.copysign(1, axes @ (z @ scores))[:, None]
    # Multiples of an irrational number fill (0, 1) evenly, and out of step with the directions.
    shares = (np.arange(1, count + 1) * math.e) % 1
    return np.asarray(HIGHEST_FREQUENCY * shares[:, None] ** (1 / d) * lattice(d, count) @ axes)
