"""Propose directions: the first ones, and rivals to those of a finished fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.linalg.sphere import lattice, unit
from gplsiam.search.partial_residuals import Residuals
from gplsiam.search.scanner import Scanner
from gplsiam.search.waves import wave_directions

# Two directions whose indices correlate above this are the same.
SAME = 0.95
# A narrow scan is cheap and finds a strong, smooth curve. A wide one follows if there is doubt.
_NARROW_K = 10
_NARROW_ROWS = 400
_WIDE_K = 14
_WIDE_ROWS = 200_000
_WIDE_CELLS = 2_500_000  # directions × rows
_MOST_NARROW_COVARIATES = 4
_STRONG = 0.5  # what a curve explains, over what is left
_HOPEFUL = 0.6  # the share of the present gain from which a direction in a plane is climbed
# Gains, in units of the scale: what noise alone may reach, and how far a rival may trail.
_NOISE_GAIN = 45.0
_NOISE_GAIN_PER_COVARIATE = 5.0
MARGIN = 12.0
_CLIMBERS = 8
_CLIMBING_STEPS = 6
_CLEAR = 4.0  # times the gain of noise: a curve that explains that much is no accident
_FEWEST_FOR_WAVES = 5  # covariates; with fewer, the lattice covers the sphere
_WAVES_PER_COVARIATE = 50
_FEWEST_WAVES = 32
_WAVE_CELLS = 1_000_000


@frozen
class Rival:
    """A direction worth a fit, and its scanned gain over the present one in units of the scale."""

    direction: Array
    lead: float


@frozen
class Scan:
    """An index's rivals, the direction of a straight line, and whether its bends might be noise."""

    rivals: list[Rival]
    line: Array | None = None
    may_be_straight: bool = False


def _narrow_set(hints: Array) -> Array:
    return _narrow_mixtures(hints.shape[1]) @ hints


@lru_cache
def _narrow_mixtures(d: int) -> Array:
    """Return the weights that give each hint itself, and a lattice on the axes among them."""
    points = lattice(d, min(8 * 3 ** (d - 2), 48))
    return np.vstack([np.eye(d + 1), np.pad(points, ((0, 0), (1, 0)))])


def first_directions(residuals: Residuals, given: Mapping[int, Array]) -> dict[int, Array]:
    """Backfit cheap curves over the indices, each along its best candidate direction."""
    directions = dict(given)
    left = residuals.values
    views = residuals.views
    overlap = sum(len(view.rows) for view in views.values()) > len(left)
    # Indices that overlap must be fitted to the same rows, or each would miss the others' curves.
    aligned = not overlap or all(len(view.rows) == len(left) for view in views.values())
    thin = {i: residuals.thinned(i, _NARROW_ROWS if aligned else _WIDE_ROWS) for i in views}
    scanners = {i: residuals.scanner(view, _NARROW_K) for i, view in thin.items()}
    curves = {i: view.curve for i, view in thin.items()}
    for i in [*given, *[i for i in views if i not in given] * (1 + overlap)]:
        view = thin[i]
        scanner = scanners[i]
        partial = residuals.seen_by(view) + curves[i]
        candidates = given[i][None] if i in given else _narrow_set(scanner.hints(partial))
        binned = scanner.fit(candidates, partial)
        best = int(binned.gains.argmax())
        directions[i] = candidates[best]
        curve = scanner.curve(binned, best)
        left[view.rows] -= (curve - curves[i]) * view.multiplier
        curves[i] = curve
    return directions


def thorough_directions(
    residuals: Residuals, given: Mapping[int, Array], order: Sequence[int], k: int
) -> dict[int, Array]:
    """Backfit as `first_directions` does, in some order, with a wide search at each turn."""
    directions = dict(given)
    residuals = replace(residuals, values=residuals.values.copy())
    curves = {i: view.curve for i, view in residuals.views.items()}
    for i in [*given, *order, *order]:
        view = residuals.views[i]
        scanner = residuals.scanner(view, k)
        partial = residuals.seen_by(view) + curves[i]
        if i not in given:
            hints = scanner.hints(partial)
            present = [directions[i][None]] if i in directions else []
            candidates = np.concatenate([*present, hints, _waves(scanner, partial, hints)])
            starts = distinct(candidates, scanner.gains(candidates, partial), _CLIMBERS)
            found, gains = scanner.climb(candidates[starts], partial, _CLIMBING_STEPS)
            directions[i] = found[gains.argmax()]
        curve = scanner.curve(scanner.fit(directions[i][None], partial), 0)
        residuals.values[view.rows] -= (curve - curves[i]) * view.multiplier
        curves[i] = curve
    return directions


def peaks(scanner: Scanner, residual: Array) -> Array:
    """Return the directions, as rows, at which climbs from the best of many candidates end."""
    hints = scanner.hints(residual)
    d = hints.shape[1]
    if d == 1:
        return hints[:1]
    candidates = [hints, lattice(d, _lattice_size(d, len(residual))) @ hints[1:]]
    if d >= _FEWEST_FOR_WAVES:
        candidates.append(_waves(scanner, residual, hints))
    stacked = np.concatenate(candidates)
    starts = distinct(stacked, scanner.gains(stacked, residual), _CLIMBERS)
    return scanner.climb(stacked[starts], residual, _CLIMBING_STEPS)[0]


def noise_gain(d: int) -> float:
    """Return what a search among `d` covariates may gain from noise, in units of the scale."""
    return _NOISE_GAIN + _NOISE_GAIN_PER_COVARIATE * d


def _lattice_size(d: int, n: int) -> int:
    return int(min(12 * 6 ** (d - 2), 2048, max(_WIDE_CELLS // n, 128)))


def _waves(scanner: Scanner, residual: Array, hints: Array) -> Array:
    d = hints.shape[1]
    count = min(_WAVES_PER_COVARIATE * d, max(_WAVE_CELLS // len(residual), _FEWEST_WAVES))
    scores = scanner.weights * scanner.centre(residual)
    return wave_directions(scanner.data[:-1], scores, hints[1:], count)


def rescan(residuals: Residuals, i: int, direction: Array, axes: Array, scale: float) -> Scan:
    """Look again at one index's partial residuals, as hard as its fit leaves room for doubt."""
    view = residuals.thinned(i, _NARROW_ROWS)
    scanner = residuals.scanner(view, _NARROW_K)
    left = residuals.seen_by(view)
    unexplained = scanner.weights @ left**2
    explained = scanner.weights @ scanner.centre(view.curve) ** 2
    # A few candidates cover a small sphere, but outlying rows make local optima close together.
    if (
        explained > _STRONG * unexplained
        and len(direction) <= _MOST_NARROW_COVARIATES
        and not scanner.has_outliers
        and not scanner.is_tempered
    ):
        missed = scanner.gains(_narrow_set(scanner.hints(left)), left).max()
        if missed < _NOISE_GAIN * min(scale, unexplained / len(left)):
            return Scan([])
    view = residuals.thinned(i, _WIDE_ROWS)
    scanner = residuals.scanner(view, _WIDE_K)
    left = residuals.seen_by(view)
    return _search_widely(scanner, left, view.curve, direction, axes, scale)


def _search_widely(
    scanner: Scanner, left: Array, curve: Array, direction: Array, axes: Array, scale: float
) -> Scan:
    partial = left + curve
    d = len(direction)
    hints = scanner.hints(partial)
    candidates = [direction[None], hints, lattice(d, _lattice_size(d, len(left))) @ hints[1:]]
    if d > 2:
        candidates += [scanner.hints(left)[1:], _sparse(axes)]
    noise = noise_gain(d) * scale
    is_clear = scanner.weights @ scanner.centre(curve) ** 2 > _CLEAR * noise
    if d >= _FEWEST_FOR_WAVES and not is_clear:
        candidates.append(_waves(scanner, partial, hints))
    stacked = np.concatenate(candidates)
    gains = scanner.gains(stacked, partial)
    present = gains[0]
    overlap = (stacked @ direction) ** 2
    # The second ranking finds what the present direction misses, not what it shares.
    count = min(2 * (d - 1) ** 2, 16)
    starts = distinct(stacked, gains, count) + distinct(stacked, gains - overlap * present, count)
    found = stacked[list(dict.fromkeys(starts))]
    gains = gains[list(dict.fromkeys(starts))]
    if d > 2:
        found, gains = scanner.climb(found, partial, 4)
        found, gains = scanner.climb(
            found[distinct(found, gains, _CLIMBERS)], partial, _CLIMBING_STEPS
        )
    elif (hopeful := (np.abs(found @ direction) < SAME) & (gains > _HOPEFUL * present)).any():
        found[hopeful], gains[hopeful] = scanner.climb(found[hopeful], partial, 3)
    leads = (gains - present) / scale
    chosen = [
        Rival(found[j], leads[j])
        for j in distinct(found, gains, 4)
        if leads[j] > (-MARGIN if abs(found[j] @ direction) < SAME else MARGIN)
    ]
    if not chosen and d > 2:
        # Where indices share covariates, the right direction may pay only once the others move.
        missed, gain = scanner.climb(scanner.hints(left), left, 3)
        best = missed[gain.argmax()]
        chosen += [Rival(best, 0.0)] * bool(gain.max() > noise and abs(best @ direction) < SAME)
    along = scanner.centre(hints[0] @ scanner.data[:-1])
    line_gain = (scanner.weights * along @ partial) ** 2 / (scanner.weights @ along**2 + TINY)
    return Scan(chosen, hints[0], bool(present - line_gain < noise))


def _sparse(axes: Array) -> Array:
    """Return each covariate alone, and sums and differences of two: likely in a wide index."""
    first, second = np.triu_indices(len(axes) if len(axes) <= 30 else 0, 1)
    return unit(np.concatenate([axes, axes[first] + axes[second], axes[first] - axes[second]]))


def distinct(directions: Array, scores: Array, count: int) -> list[int]:
    """Return the positions of the best directions, no two of them the same."""
    scores = scores.copy()
    chosen = list[int]()
    while len(chosen) < count and scores.max() > -np.inf:
        chosen.append(int(scores.argmax()))
        scores[np.abs(directions @ directions[chosen[-1]]) > SAME] = -np.inf
        scores[chosen[-1]] = -np.inf
    return chosen
