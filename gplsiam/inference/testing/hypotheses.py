"""Wald tests of linear hypotheses about ψ."""

import re
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import TINY, Array
from gplsiam.errors import GPLSIAMError, listing
from gplsiam.inference.covariance.coefficients import Coefficients, errors
from gplsiam.inference.covariance.reference import Reference, hotelling
from gplsiam.inference.predictor import linear_term


def t_test(coefficients: Coefficients, hypotheses: Any) -> Any:
    """Return a test of each row of R ψ = q, as statsmodels' `ContrastResults`."""
    from statsmodels.stats.contrast import ContrastResults

    matrix, target = _restrictions(coefficients.params, hypotheses)
    effect = matrix @ coefficients.params.to_numpy()
    sd = errors(matrix, coefficients.covariance)
    if np.isinf(coefficients.estimate.df):
        return ContrastResults(
            effect=effect, statistic=(effect - target) / sd, sd=sd, distribution="norm"
        )
    df, inflation = coefficients.reference_for(matrix)
    sd = sd * inflation
    return ContrastResults(effect=effect, t=(effect - target) / sd, sd=sd, df_denom=df)


def wald_test(coefficients: Coefficients, hypotheses: Any) -> Any:
    """Return the joint χ² test of R ψ = q."""
    matrix, target = _restrictions(coefficients.params, hypotheses)
    gap = matrix @ coefficients.params.to_numpy() - target
    covariance = matrix @ coefficients.covariance @ matrix.T
    return chi_square(gap, covariance, coefficients.reference_for(matrix))


def linear_tests(coefficients: Coefficients) -> dict[str, tuple[float, float, float]]:
    """Return each linear term's df, χ² and p-value, for the test that it is zero."""
    owners = np.array(linear_term(coefficients.estimate).owners(), str)
    params, reference = coefficients.params.to_numpy(), coefficients.reference
    rows = {}
    for label in dict.fromkeys(owners[owners != "Intercept"].tolist()):
        own = np.flatnonzero(owners == label)
        covariance = coefficients.covariance[own[:, None], own]
        test = chi_square(
            params[own], covariance, Reference(reference.df[own], reference.inflation[own])
        )
        rows[label] = (float(len(own)), float(test.statistic), float(test.pvalue))
    return rows


def chi_square(gap: Array, covariance: Array, reference: Reference) -> Any:
    """Test that a normal vector has mean zero; repeated rows count once."""
    from statsmodels.stats.contrast import ContrastResults

    sd = np.sqrt(np.maximum(covariance.diagonal(), TINY))
    values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    kept = values > 1e-12 * values.max()
    statistic = float(((gap / sd @ vectors)[kept] ** 2 / values[kept]).sum())
    df = int(kept.sum())
    test = ContrastResults(
        chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,)
    )
    if np.isfinite(reference.df).all():
        deflated = statistic / np.mean(np.square(reference.inflation))
        test.pvalue = np.float64(hotelling(deflated, df, float(np.mean(reference.df))))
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
