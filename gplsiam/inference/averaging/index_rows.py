"""The rows of one index, as the average over its directions needs them."""

from dataclasses import replace
from functools import partial

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.frame import Frame, concatenate
from gplsiam.data.sources.source import Source
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.averaging.block import Block
from gplsiam.inference.predictor import evaluate_blocks, index_terms
from gplsiam.likelihoods.units import Unit
from gplsiam.linalg.dense import covariance_root
from gplsiam.linalg.mixed import Mixed, square
from gplsiam.linalg.penalty import Penalty
from gplsiam.linalg.system import System

_MOST_ROWS = 4_000
_LEAST_SHARE = 1e-6
_NEGLIGIBLE = 0.01  # degrees of freedom along one axis of the other terms
_STABILISER = 1e-3  # of the penalty, which stays when the fit's own shrinkage is undone


@frozen
class IndexRows:
    """All but `z` and `prior_weights` are times the roots of the working weights.

    Attributes
    ----------
    z : (covariates, rows) array
    roots : (rows,) array
        Those roots, times the term's multiplier.
    columns : (rows, free) array
        The index's own columns, angles included.
    others : (rows, any) array
        Q, such that QQ' is the hat matrix of the other terms alone.
    """

    z: Array
    roots: Array
    prior_weights: Array
    curve: Array
    partial_residuals: Array
    columns: Array
    others: Array


def index_rows(estimate: Estimate, source: Source, i: int, block: Block) -> IndexRows:
    """Gather the rows. If they are many, a sample with their total weight stands in for them."""
    term = index_terms(estimate)[i]
    n = term.group.n if term.group else estimate.n
    frame = concatenate(source.reduce(partial(_sample, estimate, i, _MOST_ROWS / n)))
    own_term = term if "predictor" in frame.columns else replace(term, predictor=0)
    is_counted = own_term.covers(frame) & frame.columns.get("is_first", True)
    growth = (n / np.count_nonzero(is_counted)) ** 0.5
    matrix, used, residuals, roots, frame = _weighted(estimate, i, frame)
    matrix *= growth
    roots *= growth * (frame[term.multiplier] if term.multiplier else 1)
    raw = estimate.design.raw[i]
    term_matrix = matrix[(raw.start <= used) & (used < raw.stop)].T
    columns = term_matrix @ estimate.constraints[i]
    curve = term_matrix[:, : term.k] @ estimate.term_theta(i)[: term.k]
    others = _others(estimate, i, block, matrix, used)
    if estimate.design.is_sparse:
        # The sparse columns are not among the others. They take their share of every row's weight.
        left = columns - others @ (others.T @ columns)
        spread = square(estimate.bayesian, block.places)
        share = np.vdot(spread, block.information) / np.vdot(spread, columns.T @ left)
        factor = float(np.clip(share, _LEAST_SHARE, 1)) ** 0.5
        roots, columns, curve = (factor * each for each in (roots, columns, curve))
        residuals = residuals / factor
    if n > _MOST_ROWS:
        # A sample's noise would count n / rows times. It gets the noise that the fit has seen: the
        # residuals whose score balances the penalty.
        left = columns - others @ (others.T @ columns)
        penalty = estimate.penalty.on(block.places)
        ridge = Penalty.ridge(
            _STABILISER * np.minimum(penalty.weights, block.information.diagonal())
        )
        pull = penalty.times(estimate.design.coefficients(estimate.theta)[block.places])
        residuals = left @ System.factor(columns.T @ left, ridge).solve(pull)
    z = term.bind(frame)[1][:-1]
    return IndexRows(z, roots, frame.weights, curve, residuals + curve, columns, others)


def _sample(estimate: Estimate, i: int, rate: float, frame: Frame, number: int) -> list[Frame]:
    unit = estimate.likelihood.unit
    lots = np.random.default_rng(number).random(frame.n)
    if not unit.is_divisible:
        lots = lots[frame["unit"].searchsorted(frame["unit"])]
    drawn = frame.take(np.flatnonzero(lots < rate)).counted()
    return [unit.touching(drawn, index_terms(estimate)[i].covers)]


def _weighted(estimate: Estimate, i: int, frame: Frame) -> tuple[Array, Array, Array, Array, Frame]:
    """Return the weighted dense columns in use, their numbers, residuals, roots, and their rows.

    Correlated rows and their predecessors pass for independent rows with the same scores, and
    with weights that give the index as much information as it has.
    """
    chunks = list(evaluate_blocks(estimate, frame))
    dense = [
        each.matrix.dense if isinstance(each.matrix, Mixed) else each.matrix for each in chunks
    ]
    columns = [each.chunk.columns[: len(of_chunk)] for each, of_chunk in zip(chunks, dense)]
    used = np.unique(np.concatenate(columns))
    workings = [each.working for each in chunks]
    blocks = [np.zeros((len(used), each.chunk.frame.n)) for each in chunks]
    for block, places, values in zip(blocks, columns, dense):
        block[np.searchsorted(used, places)] = values
    matrix = np.hstack(blocks)
    roots = np.concatenate([getattr(w, "slopes", np.sqrt(w.diagonal)) for w in workings])
    scores = np.concatenate([working.scores for working in workings])
    rows = concatenate([each.chunk.frame for each in chunks])
    residuals = scores / np.where(roots == 0, np.inf, roots)
    if estimate.likelihood.unit == Unit():
        return matrix * roots, used, residuals, roots, rows
    raw = estimate.design.raw[i]
    is_of_term = (raw.start <= used) & (used < raw.stop)
    spread = covariance_root(estimate.term_covariance(i)).T
    exact = sum(
        np.vdot(w.times(spread @ b[is_of_term]), spread @ b[is_of_term])
        for w, b in zip(workings, blocks)
    )
    factor = (exact / ((spread @ matrix[is_of_term] * roots) ** 2).sum()) ** 0.5
    residuals = residuals / factor
    weights = np.concatenate([each.chunk.weights for each in chunks])
    # A subject's first episode centres the curve, even in a spell with no event of its cause.
    is_needed = (roots != 0) | rows.columns.get("is_first", False)
    kept = np.flatnonzero(index_terms(estimate)[i].covers(rows) & is_needed)
    rows = Frame(rows.n, rows.columns | {"weights": weights}).take(kept)
    roots = factor * roots[kept]
    return matrix[:, kept] * roots, used, residuals[kept], roots, rows


def _others(estimate: Estimate, i: int, block: Block, matrix: Array, used: Array) -> Array:
    # Given the index's own coefficients, the others have the covariance V - V₀V₀₀⁻¹V₀'.
    shared = estimate.to_raw(estimate.bayesian[:, block.places])[used] @ block.root.T
    raw = estimate.raw_bayesian[used[:, None], used] - shared @ shared.T
    is_own = (estimate.design.raw[i].start <= used) & (used < estimate.design.raw[i].stop)
    raw[is_own] = raw[:, is_own] = 0
    raw /= estimate.scale
    others = matrix.T @ covariance_root(raw)
    # A hat matrix has no eigenvalue above 1, but that of a sample may.
    values, axes = np.linalg.eigh(others.T @ others)
    is_kept = values > _NEGLIGIBLE
    return np.asarray(others @ axes[:, is_kept] / np.sqrt(np.maximum(values[is_kept], 1)))
