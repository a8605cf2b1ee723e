"""The information that the equations of a fit overstate, since a posterior is not normal.

The marginal information is the posterior mean of X'WX less the posterior variance of X's (Louis
1982). Eliminating a level's coefficients takes away the part of that variance which the expected
information predicts. The rest lies mostly along the first three powers of its effects. It matters
for a binary response with a large variance, and for a family's own scale.
"""

import itertools
from collections.abc import Iterable
from functools import partial

import numpy as np
import scipy
from scipy import sparse

from gplsiam._typing import Array
from gplsiam.families.integrated import Integrated, loadings
from gplsiam.fitting.passes.chunks import Chunk
from gplsiam.linalg.blocks import inverse_roots
from gplsiam.linalg.dense import covariance_root
from gplsiam.linalg.mixed import as_dense
from gplsiam.mixed.covariances import State

_MOST_CELLS = 4_000_000  # with more, a regular sample of the levels stands for all
_RIDGE = 1e-9  # for a posterior that has a chance at too few nodes for a cubic


def missing_information(state: State, fixed: Array) -> Array:
    """Return R, with RR' that of the coefficients at some places, over the scale."""
    fit, quadrature, likelihood = state.fit, state.quadrature, state.fit.point.likelihood
    if likelihood.family.has_risk_sets:
        # The baseline takes up most of it. But many frailties were eliminated as if it were known.
        ties = np.hstack([np.zeros((fit.design.width, 0)), *fit.point.sums.ties])
        return np.asarray(fit.problem.constraint.T @ ties)
    assert quadrature and isinstance(likelihood, Integrated) and likelihood.posterior
    posterior, size = likelihood.posterior, quadrature.places.shape[1]
    powers = _powers(posterior.nodes)
    stride = 1 + len(posterior.roots) * len(powers) * len(fixed) // _MOST_CELLS
    to_raw = as_dense(fit.problem.constraint[:, fixed])
    sums = state.solver.rows.reduce(
        partial(_sums, fit.point.theta, likelihood, to_raw, powers, stride)
    )
    pairs = (powers[:, None] * powers).reshape(-1, len(posterior.nodes))
    grams = (pairs @ posterior.chances[:, ::stride]).T.reshape(-1, len(powers), len(powers))
    places = quadrature.places[::stride]
    axes = scipy.linalg.block_diag(*(term.axes for term in posterior.terms))[:size, :size]
    # The score of a level's effects has the prior's part too.
    precision = np.linalg.inv(axes / fit.penalty.weights[places[0]] @ axes.T)
    sums[..., :size] -= grams[..., 1 : 1 + size] @ posterior.roots[::stride].mT @ precision
    sums = inverse_roots(grams + _RIDGE * np.eye(len(powers)))[:, 1:] @ sums

    coupling = fit.problem.information[fixed[:, None], places.ravel()].T.reshape(*places.shape, -1)
    covariances = np.linalg.solve(axes, (posterior.roots @ posterior.roots.mT)[::stride]).mT
    parts = sums[..., size:] - sums[..., :size] @ covariances @ coupling / fit.scale
    parts = parts.reshape(-1, len(fixed))
    fixed_root = covariance_root(parts.T @ parts * len(posterior.roots) / len(places))
    root = np.zeros((fit.design.n_free, fixed_root.shape[1]))
    root[fixed] = fixed_root
    return root / fit.scale


def _powers(nodes: Array) -> Array:
    """Return the monomials up to the second degree, or of one effect the third, as rows."""
    degrees = range(4 if nodes.shape[1] == 1 else 3)
    chosen = (c for d in degrees for c in itertools.combinations_with_replacement(nodes.T, d))
    return np.array([np.prod([np.ones(len(nodes)), *factors], axis=0) for factors in chosen])


def _sums(
    theta: Array,
    likelihood: Integrated,
    to_raw: Array,
    powers: Array,
    stride: int,
    batch: Iterable[Chunk],
) -> Array:
    """Return each level's mean of the powers times the scores, of its effects and of the others."""
    posterior = likelihood.posterior
    assert posterior is not None
    size, count = posterior.nodes.shape[1], len(posterior.roots[::stride])
    sums = np.zeros((count, len(powers), size + to_raw.shape[1]))
    for chunk in batch:
        matrix = chunk.matrix(theta)
        eta = chunk.values(theta) @ matrix + chunk.offset
        levels, deviations = posterior.deviations(chunk.frame)
        means = np.zeros((len(powers), len(eta)))
        for q, share, move in deviations:
            chances = posterior.chances[q].take(levels)
            scores = likelihood.family.at(chunk.frame, eta + move * (chances > 0)).scores
            means += np.outer(share * powers[:, q], chances * scores)
        row_loadings = loadings(posterior.terms, chunk.frame)[1][:size]
        columns = np.vstack([row_loadings, to_raw[chunk.columns].T @ matrix]).T
        used, places = np.unique(levels // stride, return_inverse=True)
        for j, mean in enumerate(means * (levels % stride == 0)):
            sums[used, j] += sparse.csr_array((mean, (places, np.arange(len(eta))))) @ columns
    return sums
