"""Propose directions for an index with signs, a penalty or a monotone curve.

A search among all directions would find noise where there are many, and directions that the
structure forbids. So it runs in a small space of likely ones, and its finds are made admissible.
"""

from dataclasses import replace

import numpy as np

from gplsiam._typing import TINY, Array
from gplsiam.fitting.penalties.tuning import tuned
from gplsiam.fitting.penalties.weight_problem import WeightProblem, signed_minimum
from gplsiam.linalg.dense import covariance_root
from gplsiam.linalg.sphere import unit
from gplsiam.search.candidates import MARGIN, SAME, Rival, Scan, distinct, noise_gain, peaks
from gplsiam.search.partial_residuals import Residuals
from gplsiam.search.scanner import Scanner
from gplsiam.terms.bases.shapes import trend
from gplsiam.terms.moving import MovingTerm

_K = 10
_MOST_CELLS = 4_000_000  # rows × covariates
_FEWEST_ROWS = 4_000
_SMALL = 12  # covariates, up to which all directions are searched
_LIKELY = 8  # directions that the penalty favours, or covariates that stand out
_POWER_STEPS = 8
_MOST_RIVALS = 3


def best_direction(residuals: Residuals, i: int, term: MovingTerm) -> Array:
    """Return the most promising admissible direction."""
    directions, gains, _ = _candidates(residuals, i, term, None)
    return np.asarray(directions[gains.argmax()])


def rescan(residuals: Residuals, i: int, term: MovingTerm, present: Array, scale: float) -> Scan:
    """Return rivals to the present direction."""
    directions, gains, line_gain = _candidates(residuals, i, term, present)
    leads = (gains - gains[0]) / scale
    rivals = [
        Rival(directions[j], leads[j])
        for j in distinct(directions, gains, _MOST_RIVALS)
        if leads[j] > -MARGIN and abs(directions[j] @ present) < SAME
    ]
    may_be_straight = gains[0] - line_gain < noise_gain(min(len(present), _SMALL)) * scale
    return Scan(rivals, directions[1], bool(may_be_straight))


def _candidates(
    residuals: Residuals, i: int, term: MovingTerm, present: Array | None
) -> tuple[Array, Array, float]:
    """Return directions, their gains, and that of the best line, which follows any `present`."""
    d = term.n_angles + 1
    view = residuals.thinned(i, max(_MOST_CELLS // d, _FEWEST_ROWS))
    scanner = residuals.scanner(view, _K)
    partial = scanner.centre(residuals.seen_by(view) + view.curve)
    z = view.data[:-1] - (view.data[:-1] @ scanner.weights / scanner.total)[:, None]
    weighted = z * scanner.weights
    slopes = weighted @ partial
    linear = WeightProblem(
        weighted @ z.T, slopes, scanner.weights @ partial**2 / len(partial) + TINY
    )
    lines = _lines(term, linear, len(partial))
    space = _likely_space(term, scanner, z, partial, lines)
    small = replace(view, data=np.vstack([space @ view.data[:-1], view.data[-1]]))
    found = peaks(residuals.scanner(small, _K), partial) @ space
    found = np.vstack([found, -found, term.index.even_direction()])
    admissible = np.vstack([lines, *(term.index.admissible(each) for each in found)])
    directions = admissible if present is None else np.vstack([present, admissible])
    gains = scanner.gains(directions, partial)
    gains[directions @ slopes * trend(term.shape) < 0] = 0
    line_gain = (lines[0] @ slopes) ** 2 / (lines[0] @ linear.information @ lines[0] + TINY)
    return directions, gains, float(line_gain)


def _lines(term: MovingTerm, problem: WeightProblem, n: int) -> Array:
    """Return the directions of a rising and a falling line, as the shape allows, the best first."""
    lines = []
    for sign in [trend(term.shape)] if trend(term.shape) else [1, -1][: 1 + term.index.has_signs]:
        signed = replace(problem, right=sign * problem.right)
        if term.index.penalty:
            line = tuned(term, signed, n)[1]
        else:
            line = signed_minimum(term, covariance_root(signed.information).T, signed.right)
        lines.append(line if line.any() else term.index.even_direction())
    found = unit(np.array(lines))
    return np.asarray(found[np.argsort(-np.abs(found @ problem.right), kind="stable")])


def _likely_space(
    term: MovingTerm, scanner: Scanner, z: Array, partial: Array, lines: Array
) -> Array:
    """Return orthonormal rows that span the directions worth a search."""
    if len(z) <= _SMALL or not term.index.penalty:
        return np.eye(len(z))
    if term.index.penalty == "smooth":
        spanning = [term.index.likely_directions(_LIKELY)]
    else:
        axes = unit(term.index.axes())
        alone = np.argsort(-scanner.gains(axes, partial), kind="stable")[: _LIKELY // 2]
        bends = axes @ (z * scanner.weights * partial) @ z.T @ axes.T
        if term.index.penalty == "lasso":
            spanning = [axes[alone], axes[_sparse_bend(bends)]]
        else:
            strongest = np.linalg.eigh(bends)[1].T[[0, -1]]
            spanning = [term.index.likely_directions(_LIKELY), strongest @ axes]
    _, singular, rows = np.linalg.svd(np.vstack([lines, *spanning]), full_matrices=False)
    return np.asarray(rows[singular > 1e-6 * singular[0]])


def _sparse_bend(bends: Array) -> Array:
    """Return the few covariates along which a quadratic bends most, by truncated power steps."""
    vectors = np.eye(len(bends))
    for _ in range(_POWER_STEPS):
        vectors = vectors @ bends
        least = np.partition(np.abs(vectors), -_LIKELY, axis=1)[:, -_LIKELY, None]
        vectors = unit(vectors * (np.abs(vectors) >= least))
    best = np.abs(np.einsum("ij,ij->i", vectors @ bends, vectors)).argmax()
    return np.argsort(-np.abs(vectors[best]), kind="stable")[:_LIKELY]
