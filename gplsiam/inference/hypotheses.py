"""Wald tests: of linear hypotheses about ψ, and of equal indices."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from gplsiam._typing import Array
from gplsiam.errors import GPLSIAMError, listing
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.bands import find_smooths
from gplsiam.inference.coefficients import Coefficients, errors
from gplsiam.inference.predictor import index_terms
from gplsiam.linalg import tangent_basis


def t_test(coefficients: Coefficients, hypotheses: Any) -> Any:
    """Return a z-test of each row of R ψ = q, as statsmodels' `ContrastResults`."""
    from statsmodels.stats.contrast import ContrastResults

    matrix, target = _restrictions(coefficients.params, hypotheses)
    effect = matrix @ coefficients.params.to_numpy()
    sd = errors(matrix, coefficients.covariance.to_numpy())
    return ContrastResults(
        effect=effect, statistic=(effect - target) / sd, sd=sd, distribution="norm"
    )


def wald_test(coefficients: Coefficients, hypotheses: Any) -> Any:
    """Return the joint χ² test of R ψ = q."""
    matrix, target = _restrictions(coefficients.params, hypotheses)
    gap = matrix @ coefficients.params.to_numpy() - target
    return chi_square(gap, matrix @ coefficients.covariance.to_numpy() @ matrix.T)


def chi_square(gap: Array, covariance: Array) -> Any:
    """Test that a normal vector has mean zero; repeated rows count once."""
    from statsmodels.stats.contrast import ContrastResults

    sd = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    kept = values > 1e-12 * values.max()
    statistic, df = float(((gap / sd @ vectors)[kept] ** 2 / values[kept]).sum()), int(kept.sum())
    return ContrastResults(
        chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,)
    )


def _restrictions(params: pd.Series, hypotheses: Any) -> tuple[Array, Array]:
    import patsy

    # patsy takes the first name that matches, and would read `s(x).10` as `s(x).1`.
    names = sorted(params.index, key=len, reverse=True)
    texts = [hypotheses] if isinstance(hypotheses, str) else hypotheses
    is_text = isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts)
    try:
        info = patsy.DesignInfo(names if is_text else list(params.index))
        constraint = info.linear_constraint(list(texts) if is_text else hypotheses)
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        shown = [name for name in params.index if not re.search(r"\.\d+$", name)]
        raise GPLSIAMError(
            f"Cannot read the hypothesis: {error}\nUse the names in params: {listing(shown, 20)}."
        ) from None
    matrix = constraint.coefs[:, pd.Index(constraint.variable_names).get_indexer(params.index)]
    if not matrix.any(axis=1).all():
        raise GPLSIAMError("A row of the hypothesis involves no coefficient.")
    return matrix, constraint.constants.ravel()


def equal_indices(estimate: Estimate, labels: str | Sequence[str] | None) -> Any:
    """Test that some indices of the same covariates have one direction, whatever their curves."""
    indices = index_terms(estimate)
    chosen = list(indices)
    if labels is not None:
        labels = [labels] if isinstance(labels, str) else labels
        chosen = list(dict.fromkeys(i for label in labels for i in find_smooths(estimate, label)))
    comparable = (
        all(i in indices for i in chosen) and len({indices[i].variables for i in chosen}) == 1
    )
    if len(chosen) < 2 or not comparable:
        got = listing(estimate.terms[i].label for i in chosen) or "none"
        raise GPLSIAMError(
            "test_equal_indices needs two or more indices of the same covariates, such as the "
            f"groups of si(a, b, by=g); it got {got}."
        )
    pairs = [indices[i].weights(estimate.own(i), standardised=True) for i in chosen]
    alphas = np.array([alpha for alpha, _ in pairs])
    # A direction and its opposite are the same index, so all are turned to face one way.
    common = np.linalg.eigh(alphas.T @ alphas)[1][:, -1]
    across = tangent_basis(common).T
    signs = np.copysign(1, alphas @ common)
    maps = [s * across @ j @ estimate.constraints[i] for s, (_, j), i in zip(signs, pairs, chosen)]
    free = np.concatenate(
        [np.arange(estimate.design.n_free)[estimate.design.free[i]] for i in chosen]
    )
    differences = np.kron(np.diff(np.eye(len(chosen)), axis=0), np.eye(len(across)))
    jacobian = differences @ block_diag(*maps)
    gap = differences @ (signs[:, None] * alphas @ across.T).ravel()
    return chi_square(gap, jacobian @ estimate.covariance[free[:, None], free] @ jacobian.T)
