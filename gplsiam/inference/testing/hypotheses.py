"""Wald tests of linear hypotheses about ψ."""

import re
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from gplsiam._typing import Array, Matrix
from gplsiam.errors import GPLSIAMError, listing
from gplsiam.inference.covariance.coefficients import errors
from gplsiam.inference.covariance.reference import Reference


class Estimated(Protocol):
    """Coefficients of one fit, or of several imputations."""

    @property
    def owners(self) -> Array: ...
    @property
    def params(self) -> pd.Series: ...
    @property
    def covariance(self) -> Matrix: ...

    def reference_for(self, matrix: Array) -> Reference: ...
    def joint_test(self, matrix: Matrix, target: Array) -> tuple[float, int, float]: ...


def t_test(coefficients: Estimated, hypotheses: Any) -> Any:
    """Return a test of each row of R ψ = q, as statsmodels' `ContrastResults`."""
    from statsmodels.stats.contrast import ContrastResults

    matrix, target = _restrictions(coefficients.params, hypotheses)
    effect = matrix @ coefficients.params.to_numpy()
    sd = errors(matrix, coefficients.covariance)
    df, inflation = coefficients.reference_for(matrix)
    if np.isinf(df).all():
        return ContrastResults(
            effect=effect, statistic=(effect - target) / sd, sd=sd, distribution="norm"
        )
    sd = sd * inflation
    return ContrastResults(effect=effect, t=(effect - target) / sd, sd=sd, df_denom=df)


def wald_test(coefficients: Estimated, hypotheses: Any) -> Any:
    """Return the joint χ² test of R ψ = q."""
    return as_results(*coefficients.joint_test(*_restrictions(coefficients.params, hypotheses)))


def are_zero(coefficients: Estimated, places: Array) -> tuple[float, int, float]:
    """Return χ², its rank and its p-value, for the test that some coefficients are zero."""
    shape = len(places), len(coefficients.params)
    chosen = sparse.csr_array((np.ones(len(places)), (np.arange(len(places)), places)), shape)
    return coefficients.joint_test(chosen, np.zeros(len(places)))


def linear_tests(coefficients: Estimated) -> dict[str, tuple[float, float, float]]:
    """Return each linear term's df, χ² and p-value, for the test that it is zero."""
    owners = coefficients.owners
    rows = {}
    for label in dict.fromkeys(owners[~np.isin(owners, ("Intercept", ""))].tolist()):
        block = np.flatnonzero(owners == label)
        statistic, _, pvalue = are_zero(coefficients, block)
        rows[label] = (float(len(block)), statistic, pvalue)
    return rows


def as_results(statistic: float, df: int, pvalue: float) -> Any:
    """Return a χ² test as statsmodels' `ContrastResults`."""
    from statsmodels.stats.contrast import ContrastResults

    test = ContrastResults(
        chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,)
    )
    test.pvalue = np.float64(pvalue)
    return test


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
