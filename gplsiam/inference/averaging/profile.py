"""The marginal likelihood of an index's direction, and draws of its curve, from binned rows.

The working weights are those of the fit, and the other terms enter linearly.
"""

import numpy as np
import scipy
from scipy import sparse

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.averaging.index_rows import IndexRows
from gplsiam.linalg.evidence import log_evidence, log_prior_of_bends, strength_grid
from gplsiam.linalg.penalties import roughness
from gplsiam.terms.index_curve import IndexTerm

_BINS = 96  # a curve that is in doubt changes within one by far less than the noise
_FEWEST_FUNCTIONS = 9
_FUNCTIONS_PER_EDF = 2
# A prior on the straight line, as a share of its information, for directions along which another
# term could take the line over. An unpenalized curve gets a fainter one on all of it.
_LINE_PRIOR = 1e-3
_FAINT_PRIOR = 1e-6
_GRID_POINTS = 24  # of ζ, each a factor of about 2 from the next


@frozen
class Curves:
    """The posterior of the curve along each of some directions; the first axis runs over those.

    The bends are `axes` @ b, where b is normal with the precision (`precisions` + ζ) / scale about
    `rights` / (`precisions` + ζ). Given them, the line is normal about `lines` - `slopes` @ bends.
    """

    cells: Array
    centres: Array
    log_likelihoods: Array  # (directions, values of ζ), with the prior of ζ
    axes: Array
    precisions: Array
    rights: Array
    lines: Array
    slopes: Array
    line_covariances: Array


class Profile:
    """Fits one index along any direction, with the smoothest of its basis functions."""

    def __init__(self, estimate: Estimate, i: int, rows: IndexRows, scale: float) -> None:
        term = estimate.terms[i]
        assert isinstance(term, IndexTerm)
        self._term = term
        self._rows = rows
        self._scale = scale
        design = estimate.design
        block = design.curves[i]
        information = estimate.information.diagonal()[block]
        strengths = estimate.sp[design.sp_slices[i]] * estimate.scale
        size = len(information)
        penalty = np.full(size, _FAINT_PRIOR * information.mean())
        self._grid = np.ones(1)
        self._log_prior = np.zeros(1)
        if term.sp:
            wanted = round(_FUNCTIONS_PER_EDF * (estimate.edf[block].sum() + 1))
            size = min(size, max(_FEWEST_FUNCTIONS, wanted))
            penalty = roughness(term.penalties)[:size]
            self._grid = np.exp(np.log(strengths).mean(keepdims=True)) * (scale / estimate.scale)
            if term.sp[0] is None:
                precisions = information[:size][penalty > 0] / penalty[penalty > 0]
                self._grid = strength_grid(precisions, _GRID_POINTS)
                self._log_prior = log_prior_of_bends(self._grid)
        self._n_free = int(np.count_nonzero(penalty == 0))
        positions = term.splines.spread(2 * _BINS + 1)
        first, last = term.splines.data_range
        self._edges = (positions[2:-1:2] - first) / (last - first)
        # Scaled so that the penalty on the bends is the identity.
        basis = term.basis[:, :size] / np.sqrt(np.where(penalty > 0, penalty, 1))
        self._table = term.splines.dense(positions[1::2]).T @ basis
        self._products = (self._table[:, :, None] * self._table[:, None]).reshape(_BINS, -1)
        weighted = [rows.roots, rows.partial_residuals, *rows.others.T]
        self._summed = np.column_stack([rows.prior_weights, *(rows.roots * np.array(weighted))])
        self._unspent = rows.others.T @ rows.curve

    def fit(self, directions: Array) -> Curves:
        """Return the posterior along each direction."""
        cells = self._bin(directions)
        count, n = cells.shape
        places = (cells + _BINS * np.arange(count)[:, None]).T.ravel()
        membership = sparse.csc_array(
            (np.ones(count * n), places, count * np.arange(n + 1)), (count * _BINS, n)
        )
        sums = (membership @ self._summed).reshape(count, _BINS, -1)
        size = self._table.shape[1]
        gram = (sums[:, :, 1] @ self._products).reshape(count, size, size)
        crosses = self._table.T @ sums
        totals = self._summed.sum(axis=0)
        centres = self._term.centred * crosses[:, :, 0] / totals[0]
        # Subtracting m from the columns B takes B'WB to B'WB - m t' - t m' + (Σw) m m'.
        shift = centres[:, :, None] * (crosses[:, :, 1] - totals[1] * centres / 2)[:, None]
        gram -= shift + shift.mT
        crosses -= centres[:, :, None] * totals
        shared = crosses[:, :, 3:]
        information = gram - shared @ shared.mT
        right = crosses[:, :, 2] - shared @ self._unspent
        return self._integrate(cells, centres, gram, information, right)

    def _integrate(
        self, cells: Array, centres: Array, gram: Array, information: Array, right: Array
    ) -> Curves:
        line = slice(self._n_free)
        bends = slice(self._n_free, None)
        prior = (_LINE_PRIOR * gram[:, line, line] + TINY**0.5) * np.eye(self._n_free)
        inverse = np.linalg.inv(information[:, line, line] + prior)
        slopes = inverse @ information[:, line, bends]
        lines = np.einsum("sij,sj->si", inverse, right[:, line])
        precisions, axes = np.linalg.eigh(
            information[:, bends, bends] - information[:, bends, line] @ slopes
        )
        precisions = np.maximum(precisions, 0)
        left = right[:, bends] - np.einsum("sij,si->sj", slopes, right[:, line])
        rights = np.einsum("sij,si->sj", axes, left)
        of_line = (lines * right[:, line]).sum(axis=1) / self._scale + np.linalg.slogdet(inverse)[1]
        evidence = log_evidence(precisions, rights, self._grid, self._scale) + of_line[:, None]
        logs = evidence / 2 + self._log_prior
        return Curves(cells, centres, logs, axes, precisions, rights, lines, slopes, inverse)

    def draw(self, directions: Array, random: np.random.Generator) -> tuple[Array, float]:
        """Return two curves along each direction, at the rows, and the least ζ among them."""
        curves = self.fit(directions)
        chances = scipy.special.softmax(curves.log_likelihoods, axis=1)
        strengths = self._grid[
            (chances.cumsum(axis=1)[:, :-1] < random.random((len(directions), 1))).sum(axis=1)
        ]
        precisions = curves.precisions + strengths[:, None]
        noise = random.standard_normal((len(directions), self._table.shape[1])) * self._scale**0.5
        # Rounding can leave a line that other terms span with a negative variance.
        variances, axes = np.linalg.eigh(curves.line_covariances)
        line_noise = axes * np.sqrt(np.abs(variances))[:, None] @ noise[:, : self._n_free, None]
        drawn = []
        # Opposite draws cancel each other's error in the mean.
        for sign in (-1, 1):
            along = curves.rights / precisions + sign * noise[:, self._n_free :] / precisions**0.5
            bends = curves.axes @ along[:, :, None]
            lines = curves.lines[:, :, None] - curves.slopes @ bends + sign * line_noise
            coefficients = np.concatenate([lines, bends], axis=1)[:, :, 0]
            by_bin = coefficients @ self._table.T
            by_bin -= (coefficients * curves.centres).sum(axis=1, keepdims=True)
            drawn.append(np.take_along_axis(by_bin, curves.cells, axis=1))
        return np.vstack(drawn), float(strengths.min())

    def _bin(self, directions: Array) -> Array:
        """Lay the bins between the boundaries that the solver would give each direction."""
        u = directions @ self._rows.z
        share = self._term.splines.unevenness
        low = (1 - share) * u.min(axis=1, keepdims=True) + share * self._term.pivots[0]
        high = (1 - share) * u.max(axis=1, keepdims=True) + share * self._term.pivots[1]
        shares = (u - low) / (high - low + TINY)
        if share:
            return np.searchsorted(self._edges, shares)
        return np.minimum((shares * _BINS).astype(np.intp), _BINS - 1)
