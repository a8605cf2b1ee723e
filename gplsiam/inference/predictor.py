"""The linear predictor on any rows: its value, its variance and its parts."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array, Matrix
from gplsiam.data.frame import Frame
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.chunks import Chunk, Selection, cut, predictor_of
from gplsiam.inference.new_levels import new_variances
from gplsiam.likelihoods.distribution import Distribution
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.likelihoods.units import Predictors, Unit
from gplsiam.likelihoods.working import Factored, Working
from gplsiam.linalg.low_rank import row_forms
from gplsiam.terms.linear import LinearTerm
from gplsiam.terms.moving import MovingTerm
from gplsiam.terms.smooth import Smooth

_FAR_OUTSIDE = 0.5  # of the training range; new rows of the same kind hardly ever lie so far out
_VAGUE = 0.3  # standard errors of a log, up to which its draws stay within a factor of three


@frozen
class Evaluated:
    """A chunk with its place among the rows, ∂η/∂θ and η."""

    rows: Selection
    chunk: Chunk
    matrix: Matrix
    eta: Array
    likelihood: Likelihood | None

    @cached_property
    def working(self) -> Working:
        """The scores and the information, for the chunk of a likelihood's block."""
        assert self.likelihood is not None
        return self.likelihood.at(self.chunk.frame, self.eta)

    @property
    def residuals(self) -> Array:
        """The rows' standardised residuals; for a family, Pearson's less any correlation."""
        return self.residuals_of(0)

    def residuals_of(self, predictor: int) -> Array:
        """Return the same for any one of several predictors."""
        if isinstance(self.working, Factored):
            return self.working.residuals
        run = slice(predictor * self.chunk.rows.n, (predictor + 1) * self.chunk.rows.n)
        return np.asarray(self.working.scores[run] / np.sqrt(self.working.diagonal[run] + TINY))


def evaluate(estimate: Estimate, frame: Frame) -> Iterator[Evaluated]:
    """Evaluate the first predictor chunk by chunk."""
    return (
        _evaluated(estimate, rows, frame.take(rows), None, False)
        for rows in cut(estimate.design, frame)
    )


def evaluate_blocks(
    estimate: Estimate,
    frame: Frame,
    in_order: bool = False,
    likelihood: Likelihood | None = None,
    is_compact: bool = False,
) -> Iterator[Evaluated]:
    """Evaluate every slot of the blocks of a likelihood, by default the fit's own.

    With `is_compact`, the matrix may be a `Compact` one.
    """
    cuts = cut(estimate.design, frame, in_order=in_order)
    likelihood = likelihood or estimate.likelihood
    is_compact &= likelihood.is_rowwise
    return (_evaluated(estimate, rows, frame.take(rows), likelihood, is_compact) for rows in cuts)


def _evaluated(
    estimate: Estimate,
    rows: Selection,
    frame: Frame,
    likelihood: Likelihood | None,
    is_compact: bool,
) -> Evaluated:
    chunk = Chunk(estimate.design, frame, unit=likelihood.unit if likelihood else None)
    matrix = (chunk.compact if is_compact else chunk.matrix)(estimate.theta, inside=False)
    eta = chunk.values(estimate.theta) @ matrix + chunk.offset
    return Evaluated(rows, chunk, matrix, eta, likelihood)


def linear_predictor(estimate: Estimate, frame: Frame) -> Array:
    """Return η."""
    eta = np.empty(frame.n)
    for rows in cut(estimate.design, frame, is_long=True):
        eta[rows] = predictor_of(estimate.design, frame.take(rows), estimate.theta)
    return eta


def mean(estimate: Estimate, frame: Frame) -> Array:
    """Return μ."""
    return estimate.family.mean(linear_predictor(estimate, frame))


def with_errors(estimate: Estimate, frame: Frame) -> tuple[Array, Array, Array, Array]:
    """Return η, the standard error to report, and the error and shift of its interval."""
    eta = np.empty(frame.n)
    variance = np.empty(frame.n)
    widening, shift = np.zeros((2, frame.n))
    for each in evaluate(estimate, frame):
        columns = each.chunk.columns
        eta[each.rows] = each.eta
        variance[each.rows] = row_forms(estimate.raw_covariance, columns, each.matrix)
        widening[each.rows] = ((estimate.raw_widening[columns].T @ each.matrix) ** 2).sum(axis=0)
        shift[each.rows] = estimate.raw_shift[columns] @ each.matrix
    variance += new_variances(estimate, frame)[0][0]
    return eta, *estimate.errors(variance, widening), shift


def not_estimable(estimate: Estimate, frame: Frame, only: Sequence[int] | None = None) -> Array:
    """Mark the rows whose η the training data cannot determine."""
    marked = np.zeros(frame.n, bool)
    for i, linear in estimate.design.linear.items():
        is_asked = linear.aliases is not None and (only is None or i in only)
        for rows in cut(estimate.design, frame) if is_asked else ():
            marked[rows] |= linear.not_estimable(frame.take(rows))
    for i, term in enumerate(estimate.terms):
        if term.is_unknown and term.group and (only is None or i in only):
            marked |= frame[term.group.key] == term.group.code
    return marked


def far_outside(estimate: Estimate, frame: Frame) -> tuple[int, list[str]]:
    """Count the rows far beyond the training range of some smooth, and name those smooths."""
    count = 0
    labels = []
    for rows in cut(estimate.design, frame):
        chunk = Chunk(estimate.design, frame.take(rows), smooths(estimate))
        marked = np.zeros(chunk.frame.n, bool)
        for i, data, _, slots, multiplier in chunk.pieces:
            term = estimate.terms[i]
            assert isinstance(term, Smooth)
            far = term.overshoot(data, estimate.term_theta(i)) > _FAR_OUTSIDE
            far &= not term.is_zero if multiplier is None else multiplier != 0
            marked[slice(None) if slots is None else slots] |= far
            labels += [term.label] * bool(far.any())
        count += int(marked.sum())
    return count, list(dict.fromkeys(labels))


def linear_term(estimate: Estimate) -> LinearTerm:
    """Return the linear part of the first predictor."""
    term = estimate.terms[0]
    assert isinstance(term, LinearTerm)
    return term


def class_prefix(estimate: Estimate, i: int) -> str:
    """Return what tells a term from those of other classes, if the estimate is of several."""
    classes = estimate.family.classes if len(estimate.design.linear) > 1 else ()
    return f"{classes[estimate.terms[i].predictor]}:" if classes else ""


def part_names(estimate: Estimate) -> list[str]:
    """Return the labels of the linear terms, then those of the smooths."""
    owners = dict.fromkeys(linear_term(estimate).owners())
    return [*owners, *(term.label for term in estimate.terms[1:])]


def parts(estimate: Estimate, frame: Frame) -> Array:
    """Return each term's share of η, as in `part_names`, and last the offset if there is one."""
    linear = linear_term(estimate)
    names = part_names(estimate)
    out = np.zeros((len(names) + ("offset" in frame.columns), frame.n))
    owners = np.array([names.index(owner) for owner in linear.owners()], np.intp)
    beta = linear.report(estimate.term_theta(0)).values
    first = len(names) - len(estimate.terms)
    for each in evaluate(estimate, frame):
        positions, columns = linear.plain(each.chunk.frame)
        for owner in np.unique(owners[positions]):
            is_of_owner = owners[positions] == owner
            out[owner, each.rows] = beta[positions[is_of_owner]] @ columns[is_of_owner]
        values = each.chunk.values(estimate.theta)
        for i, _, place, *_ in each.chunk.pieces:
            if i:
                out[first + i, each.rows] = values[place] @ each.matrix[place]
    out[len(names) :] = frame.offset
    return out.T


def smooth_parts(estimate: Estimate, frame: Frame) -> Array:
    """Return the value of each smooth, of whichever predictor, as columns."""
    out = np.zeros((len(smooths(estimate)), frame.n))
    for values, (i, term) in zip(out, smooths(estimate).items()):
        rows = (
            np.flatnonzero(replace(term, predictor=0).covers(frame)) if term.group else slice(None)
        )
        subset = frame.take(rows)
        active, data = term.bound(subset)
        values[rows] = term.values(data, estimate.term_theta(i), active) if subset.n else 0
        values[rows] *= subset[term.multiplier] if term.multiplier else 1
    return out.T


def smooths(estimate: Estimate) -> dict[int, Smooth]:
    """Return the penalized terms by position."""
    return {i: term for i, term in enumerate(estimate.terms) if isinstance(term, Smooth)}


def index_terms(estimate: Estimate) -> dict[int, MovingTerm]:
    """Return each term's reading of an index, keyed as in `Design.moving`."""
    return {i: term for i, term in estimate.design.moving.items() if term.index.has_weights}


def owned_indices(estimate: Estimate) -> dict[int, MovingTerm]:
    """Return one term of each index, however many read it."""
    return {i: term for i, term in estimate.design.owners.items() if term.index.has_weights}


def rates(estimate: Estimate) -> dict[int, MovingTerm]:
    """Return one term of each `ewma()`."""
    return {i: term for i, term in estimate.design.owners.items() if not term.index.has_weights}


def keys_of_terms(estimate: Estimate) -> list[tuple[int, set[str]]]:
    """Return the keys that each block of the linear term, and each summand of a smooth, reads."""
    linear = estimate.design.linear.items()
    found = [
        (i, {coding.key for coding in block.codings}) for i, term in linear for block in term.blocks
    ]
    for i, term in smooths(estimate).items():
        by = term.group.key if term.group else term.multiplier
        found += [
            (i, {v.key for v in summand} | ({by} if by else set())) for summand in term.summands
        ]
    return found


def indices(estimate: Estimate, frame: Frame) -> Array:
    """Return α'z for each index at every row, whatever its group."""
    terms = owned_indices(estimate).items()
    return np.array(
        [t.index.values(t.index.bind(frame), estimate.term_theta(i)[t.line][:-1]) for i, t in terms]
    ).T


def predictors_unit(estimate: Estimate) -> Unit:
    """Return the unit with a slot for each predictor, and for nothing else."""
    count = len(estimate.design.linear)
    return Predictors(count) if count > 1 else Unit()


def all_predictors(estimate: Estimate, frame: Frame) -> Array:
    """Return each predictor, as rows."""
    unit = predictors_unit(estimate)
    return linear_predictor(estimate, unit.block(frame)).reshape(unit.runs, -1)


def distribution_of(estimate: Estimate, frame: Frame, etas: Array | None = None) -> Distribution:
    """Return the fitted distribution of some rows, or that at other predictors."""
    etas = all_predictors(estimate, frame) if etas is None else etas
    return estimate.family.fitted(etas, frame.sizes, estimate.noise_scale)


def unbounded_constants(estimate: Estimate) -> list[int]:
    """Return the terms of constants, such as the degrees of freedom of t, that may be infinite.

    Only the vague ones are named. A normal distribution says nothing of their error, so draws and
    limits take them as known.
    """
    bounded = {j for j, _ in estimate.family.predictor_bounds}
    linear = estimate.design.linear.items()
    constants = [i for i, term in linear if term.predictor in bounded and term.width == 1]
    return [i for i in constants if estimate.term_covariance(i).item() > _VAGUE**2]
