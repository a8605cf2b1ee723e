"""Functions of fitted models: `anova` and `load`."""

import os
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gplsiam.errors import GPLSIAMError, warn
from gplsiam.inference.predictor import rates
from gplsiam.inference.testing.hypotheses import linear_tests
from gplsiam.model import caller_scope
from gplsiam.results.fitted_model import GPLSIAMResults
from gplsiam.results.pooled import PooledResults


def anova(*results: GPLSIAMResults) -> pd.DataFrame:
    """Compare nested fits of the same rows, each with the one before; or test one fit's terms.

    The test is by deviance (`chi2`, or `F` if the scale is estimated) and is approximate for
    penalized terms. Where the larger fit has an index that the smaller lacks, its direction was
    chosen to fit, so the test is of scores at the smaller fit: `chi2` or `F` where a clear index
    only gains covariates, and else `score`, which allows for the search. An added curve that looks
    significant by deviance, but not overwhelmingly so, must pass a `score` test too.

    Parameters
    ----------
    *results : GPLSIAMResults
        One, or several from the smallest model to the largest. Each must contain the one before,
        and have the same rows, weights, offset, family, `rho=` and `dispersion=`.

    Returns
    -------
    DataFrame
        A row for each fit: `df_resid`, `deviance`, `aic`, `df_diff`, `test`, `statistic`, `pvalue`.
        For one fit, a row for each term: its `kind`, `df`, `statistic` and `pvalue`. A linear term
        has the Wald χ² that its coefficients are zero, and a smooth the test of `smooth_table`.

    Examples
    --------
    >>> from gplsiam import anova, datasets, gam
    >>> data, truth = datasets.simulate("poisson1", n=400, seed=0)
    >>> small = gam("y ~ x + si(z1, z2)", data, family="poisson")
    >>> large = gam("y ~ x + si(z1, z2) + si(z3, z4, z5)", data, family="poisson")
    >>> bool(anova(small, large)["pvalue"].iloc[-1] < 0.001)
    True
    """
    if not results or not all(isinstance(each, GPLSIAMResults) for each in results):
        raise GPLSIAMError("anova takes one or more fitted models.")
    if len(results) == 1:
        return _term_tests(results[0])
    if any(each.cov_type != "nonrobust" for each in results):
        warn("anova trusts the likelihood and ignores cov_type; wald_test uses the sandwich.")
    from gplsiam.inference.testing.comparison import Comparison

    tests = [Comparison("", np.nan, np.nan, np.nan)]
    tests += [_compare(small, large) for small, large in pairwise(results)]
    columns = {
        name: [getattr(each, name) for each in results] for name in ("df_resid", "deviance", "aic")
    }
    columns["df_diff"] = [test.df for test in tests]
    columns |= {name: [getattr(t, name) for t in tests] for name in ("test", "statistic", "pvalue")}
    return pd.DataFrame(columns)


def _term_tests(results: GPLSIAMResults) -> pd.DataFrame:
    rows = {label: ("linear", *row) for label, row in linear_tests(results._coefficients).items()}
    for row in results.smooth_table.itertuples():
        rows[row.Index] = ("smooth", row.edf, row.statistic, row.pvalue)
    return pd.DataFrame.from_dict(rows, "index", columns=["kind", "df", "statistic", "pvalue"])


def _compare(small: GPLSIAMResults, large: GPLSIAMResults) -> Any:
    from gplsiam.inference.testing import comparison
    from gplsiam.results import nesting

    rows = nesting.shared_rows(small._record, small._source, large._record, large._source)
    if rates(small._joint) or rates(large._joint):
        raise GPLSIAMError(
            "anova cannot allow for the rate of ewma(). See smooth_table, or compare by aic."
        )
    hosts = nesting.require_nested(small._record, large._record, rows)
    estimates = small._joint, large._joint
    likelihoods = small._totals, large._totals
    if nesting.estimate_their_noise(small._record, large._record):
        null = nesting.under_noise_of(small._record, rows)
        estimates = null[0], large._joint
        likelihoods = null[1], large._totals
    if comparison.new_indices(*estimates):
        return comparison.by_scores(*estimates, hosts, rows)
    is_narrower = large._joint.design.n_free < small._joint.design.n_free
    if (
        is_narrower
        and large.edf_total < small.edf_total - 1
        and large.deviance > likelihoods[0].deviance
    ):
        raise GPLSIAMError("anova needs the smallest model first; reorder the fits.")
    return comparison.confirmed(comparison.by_deviance(*estimates, likelihoods), *estimates, rows)


def pool(fits: Iterable[GPLSIAMResults]) -> PooledResults:
    """Join fits of one model to several imputations, by Rubin's rules.

    Parameters
    ----------
    fits : list of GPLSIAMResults
        One for each completed frame, from any imputer.

    Returns
    -------
    PooledResults
        With `params`, `bse`, `pvalues`, `index_coefs`, `smooth_table`, `effect`, `index_effect`,
        `plot`, `summary` and `missing_information`.

    Examples
    --------
    >>> from gplsiam import datasets, gam, pool
    >>> data, truth = datasets.simulate("wave", seed=1)
    >>> frames = [data.assign(z1=data["z1"].mask(data.index < 9, v)) for v in (-0.5, 0, 0.5)]
    >>> list(pool([gam("y ~ z1", frame) for frame in frames]).params.index)
    ['Intercept', 'z1']
    """
    return PooledResults(fits)


def load(
    path: str | os.PathLike[str],
    *,
    context: Mapping[str, Any] | None = None,
    data: Any = None,
    trusted: bool = False,
    **options: Any,
) -> GPLSIAMResults:
    """Read a model that `save` wrote.

    The file holds no pickle. Of its formula, only columns, operators, the package's functions,
    NumPy's ufuncs and pandas' row-wise methods are run, unless you supply or allow more.

    Parameters
    ----------
    path : str or path
    context : mapping, optional
        The formula's other functions and modules, by the names that it gives them.
    data : DataFrame, optional
        The data that were fitted, which residuals, rugs, effects and forecasts need. Any other are
        refused.
    trusted : bool
        Run whatever Python the formula holds, and import what it names. Without `context`, what
        cannot be imported is looked up among the caller's variables.
    **options
        With `data`, any of `weights`, `offset`, `subset`, `groups` and `ar_start` that were arrays.

    Returns
    -------
    GPLSIAMResults

    Examples
    --------
    >>> import tempfile
    >>> from gplsiam import datasets, gam, load
    >>> res = gam("y ~ si(z1, z2, z3, z4, z5)", datasets.simulate("wave")[0])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     res.save(f"{folder}/wave.gplsiam")
    ...     load(f"{folder}/wave.gplsiam").aic == res.aic
    True
    """
    from gplsiam import storage

    if not isinstance(trusted, bool):
        raise GPLSIAMError(f"trusted must be True or False, not {trusted!r}.")
    if options and data is None:
        raise GPLSIAMError(f"load takes {next(iter(options))}= only beside data=.")
    if context is None:
        context = caller_scope() if trusted else {}
    record, statistics, source = storage.read(path, context, trusted)
    results = GPLSIAMResults(record, source, statistics)
    return results if data is None else results.with_data(data, **options)
