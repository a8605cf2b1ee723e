"""Quick looks that settle most fits, and so spare the summary its refits and long passes."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from gplsiam import kernels
from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.sources.source import Source
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.chunks import covered, cut, predictor_of, reduce_by_group
from gplsiam.fitting.passes.rows import Rows
from gplsiam.fitting.passes.sums import Request
from gplsiam.inference.diagnostics.residual_table import thinned
from gplsiam.likelihoods.working import Factored
from gplsiam.linalg.compact import BAND, Compact
from gplsiam.linalg.dense import inverse_root
from gplsiam.linalg.evidence import PenaltyPath
from gplsiam.terms.bases.bspline import BSplines, eigenbasis
from gplsiam.terms.index_curve import IndexTerm
from gplsiam.terms.spline import SplineTerm

Curve = SplineTerm | IndexTerm

_MANY_ROWS = 60_000  # from here on, a sample is looked at first
# The look holds all other terms as they are, so near these limits it leaves the verdict to a refit.
SPARE = 0.5  # degrees of freedom beyond the basis, which a larger one must take
# Very many rows show the least flaw of any basis. One below this share of the curve does no harm.
LEAST_MOVE = 0.02
_EDF_DOUBT = 0.4
_MOVE_DOUBT = 1.2  # as a factor
_HARMLESS_IN_SAMPLE = 0.7 * LEAST_MOVE
_MOST_IMBALANCE = 2.0  # between a sample's information on a direction and that of all rows


def clearly_too_small(
    estimate: Estimate, source: Source, curves: Mapping[int, Curve]
) -> list[int] | None:
    """Return the curves that need a larger basis, or None if only a refit can tell."""
    if _can_sample(estimate):
        sums = _finer_sums(estimate, curves, thinned(source, estimate.n, seed=0), 0)
        curves = {
            i: term
            for i, term in curves.items()
            if i not in sums or _finer_fit(term, sums[i], estimate.scale)[1] > _HARMLESS_IN_SAMPLE
        }
    finer = partial(_finer_sums, estimate, curves)
    sums = reduce_by_group(estimate.design, source, finer) if curves else {}
    found = []
    for i, term_sums in sums.items():
        edf, move = _finer_fit(curves[i], term_sums, estimate.scale)
        excess = edf - curves[i].basis.shape[1] - SPARE
        if excess > _EDF_DOUBT and move > LEAST_MOVE * _MOVE_DOUBT:
            found.append(i)
        elif excess > -_EDF_DOUBT and move > LEAST_MOVE / _MOVE_DOUBT:
            return None
    return sorted(found)


def _finer_sums(
    estimate: Estimate, curves: Mapping[int, Curve], frame: Frame, _: int
) -> dict[int, Array]:
    """Return [B f r]'W[B f r], for the finer B-splines, the curve and the working residuals."""
    sums: dict[int, Array] = {}
    design = estimate.design
    for rows in cut(design, frame, counted=True):
        block = estimate.family.unit.block(frame.take(rows))
        eta = predictor_of(design, block, estimate.theta)
        working = estimate.family.at(block, eta)
        roots = np.sqrt(working.diagonal)
        for i, places, covered_rows in covered(design, block, curves):
            term = curves[i]
            rows = slice(None) if places is None else places
            t = term.position(term.bind(covered_rows)[1], estimate.term_theta(i))
            finer = term.splines.with_size(2 * term.k)
            curve = term.splines.curve(t, estimate.term_theta(i))
            weights = roots[rows] * (covered_rows[term.multiplier] if term.multiplier else 1)
            residuals = (roots * working.on_link_scale)[rows]
            t = t * finer.intervals / term.splines.intervals
            sums[i] = sums.get(i, 0) + _products(finer, t, curve, weights, residuals)
    return sums


def _products(splines: BSplines, t: Array, curve: Array, roots: Array, residuals: Array) -> Array:
    if not kernels.compiled or splines.band_columns is None:
        return Factored(roots, residuals).products(np.vstack([splines.dense(t), curve]))
    k, band = splines.k, np.empty((BAND, len(t)))
    starts = splines.band(t, np.zeros(k), band)[0]
    matrix = Compact(curve[None], band[None], starts[None], np.append(k, splines.band_columns))
    return matrix.sums(roots, residuals, roots)[0]


def _finer_fit(term: Curve, sums: Array, scale: float) -> tuple[float, float]:
    """Return the edf of the finer curve at its best λ, and its move as a share of the curve."""
    vectors, penalty = eigenbasis(term.splines.with_size(2 * term.k))
    gram = vectors.T @ sums[:-2, :-2] @ vectors
    on_curve, on_rest = (vectors.T @ sums[:-2, -2:]).T
    path = PenaltyPath.of(gram, on_curve + on_rest, penalty**0.5, scale)
    best = path.log_likelihoods.argmax()
    edf = len(gram) - (path.strengths[best] / (path.precisions + path.strengths[best])).sum()
    fitted = path.means[best]
    squared_move = fitted @ gram @ fitted - 2 * fitted @ on_curve + sums[-2, -2]
    size = sums[-2, -2] - on_curve[0] ** 2 / (gram[0, 0] + TINY)
    # Roots first: beside a flat curve, whose size is zero, the ratio of squares would overflow.
    return float(edf - term.centred), float(abs(squared_move) ** 0.5 / (abs(size) + TINY) ** 0.5)


def few_rows_may_decide(estimate: Estimate, source: Source, turn: float) -> bool:
    """Among many rows, a few cannot turn an index so far if a sample fixes it in the same place."""
    if not _can_sample(estimate):
        return True
    design = estimate.design
    sample = thinned(source, estimate.n, seed=0)
    growth = estimate.n / sample.n
    request = Request(design, estimate.theta, estimate.likelihood)
    sums = Rows(design, MemorySource(sample), estimate.likelihood.unit).reduce(request)
    gradient = estimate.gradient(estimate.to_free(growth * sums.score), estimate.penalty)
    step = estimate.bayesian @ gradient / estimate.scale
    for i in design.owners:
        angles = design.angles[i]
        to_raw = estimate.constraints[i][:, design.turns(i)]
        to_raw = to_raw @ inverse_root(estimate.information[angles, angles]).T
        seen = to_raw.T @ sums.information[design.raw[i], design.raw[i]] @ to_raw
        imbalance = np.abs(np.log(np.maximum(growth * np.linalg.eigvalsh(seen), TINY))).max()
        if imbalance > np.log(_MOST_IMBALANCE) or np.linalg.norm(step[angles]) > turn / 2:
            return True
    return False


def _can_sample(estimate: Estimate) -> bool:
    return estimate.n > _MANY_ROWS and estimate.likelihood.unit.is_divisible
