"""Test whether indices of the same covariates have one direction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from gplsiam._typing import Array
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError, listing
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.rows import Rows
from gplsiam.fitting.passes.sums import Request
from gplsiam.inference.covariance.reference import Reference, chi_square
from gplsiam.inference.predictions.bands import find_smooths
from gplsiam.inference.predictor import index_terms, owned_indices
from gplsiam.inference.testing.hypotheses import as_results
from gplsiam.linalg.sphere import tangent_basis

_MOST_TOGETHER = 2_000  # coefficients


def _has_several_readings(estimate: Estimate) -> bool:
    design = estimate.design
    return design.is_shared or len(design.keys) < len(design.moving)


def angle_covariance(estimate: Estimate, source: Source) -> Array:
    """Return the covariance of all directions, with the observed information as its bread.

    The expected information overstates how well a noisy curve fixes its direction, and a test
    built on it rejects too often. The result is empty if no two indices can be compared.
    """
    design = estimate.design
    covariates = [t.variables for t in owned_indices(estimate).values()]
    if len(set(covariates)) == len(covariates) or _has_several_readings(estimate):
        return np.zeros((0, 0))
    request = Request(design, estimate.theta, estimate.likelihood, curvature=True)
    curvature = Rows(design, source, estimate.likelihood.unit).reduce(request).curvature
    assert curvature is not None
    # Very many groups are taken one by one; their curves are all but independent.
    is_few = sum(term.width for term in design.moving.values()) <= _MOST_TOGETHER
    breads = []
    for chosen in [list(design.moving)] if is_few else [[i] for i in design.moving]:
        block = np.r_[tuple(design.free[i] for i in chosen)]
        maps = (estimate.constraints[i] for i in chosen)
        free = block_diag(*(m.T @ curvature[i] @ m for m, i in zip(maps, chosen)))
        identity = np.eye(len(block))
        observed_over_expected = (
            identity - free @ estimate.bayesian[block[:, None], block] / estimate.scale
        )
        breads.append(
            np.linalg.solve(observed_over_expected, identity[:, design.is_angle[block] > 0])
        )
    bread = np.zeros((design.n_free, int(design.is_angle.sum())))
    bread[np.r_[tuple(design.free[i] for i in design.moving)]] = block_diag(*breads)
    return np.asarray(bread.T @ estimate.covariance @ bread)


def equal_indices(estimate: Estimate, covariance: Array, labels: str | Sequence[str] | None) -> Any:
    """Return the Wald test, whatever the curves, given the result of `angle_covariance`."""
    indices = index_terms(estimate)
    chosen = list(indices)
    if labels is not None:
        labels = [labels] if isinstance(labels, str) else labels
        chosen = list(dict.fromkeys(i for label in labels for i in find_smooths(estimate, label)))
    comparable = (
        all(i in indices for i in chosen) and len({indices[i].variables for i in chosen}) == 1
    )
    if len(chosen) < 2 or not comparable or _has_several_readings(estimate):
        got = listing(estimate.terms[i].label for i in chosen) or "none"
        raise GPLSIAMError(
            "test_equal_indices needs two or more indices of the same covariates, such as the "
            f"groups of si(a, b, by=g); it got {got}."
        )
    pairs = [indices[i].weights(estimate.term_theta(i), standardised=True) for i in chosen]
    alphas = np.array([alpha for alpha, _ in pairs])
    # A direction and its opposite are the same index, so all are turned to face one way.
    common = np.linalg.eigh(alphas.T @ alphas)[1][:, -1]
    across = tangent_basis(common).T
    signs = np.copysign(1, alphas @ common)
    maps = [
        sign * across @ jacobian @ estimate.constraints[i][:, estimate.design.turns(i)]
        for sign, (_, jacobian), i in zip(signs, pairs, chosen)
    ]
    places = np.cumsum(estimate.design.is_angle > 0) - 1
    angles = np.concatenate([places[estimate.design.angles[i]] for i in chosen])
    differences = np.kron(np.diff(np.eye(len(chosen)), axis=0), np.eye(len(across)))
    jacobian = differences @ block_diag(*maps)
    gap = differences @ (signs[:, None] * alphas @ across.T).ravel()
    covariance = jacobian @ covariance[angles[:, None], angles] @ jacobian.T
    return as_results(*chi_square(gap, covariance, Reference.of(estimate)))
