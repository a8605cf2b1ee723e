"""Functions of fitted models: `anova` and `load`."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from gplsiam.errors import GPLSIAMError
from gplsiam.model import caller_scope
from gplsiam.results.fitted_model import GPLSIAMResults
from gplsiam.results.pooled import PooledResults


def anova(*results: GPLSIAMResults | PooledResults) -> pd.DataFrame:
    """Compare nested fits of the same rows, each with the one before; or test one fit's terms.

    The test is by deviance (`chi2`, or `F` if the scale is estimated) and is approximate for
    penalized terms. Where the larger fit has an index that the smaller lacks, its direction was
    chosen to fit, so the test is of scores at the smaller fit: `chi2` or `F` where a clear index
    only gains covariates, and else `score`, which allows for the search. An added curve that looks
    significant by deviance, but not overwhelmingly so, must pass a `score` test too.

    Under robust errors, clusters or a design the likelihood does not hold. Then added linear
    terms have a `Wald` test, and all else a `score` test, both with the larger fit's errors.
    Pooled fits have a `Wald` test of added linear terms, and else their tests are pooled.

    Parameters
    ----------
    *results : GPLSIAMResults or PooledResults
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
    if not results or not all(isinstance(each, GPLSIAMResults | PooledResults) for each in results):
        raise GPLSIAMError("anova takes one or more fitted models.")
    from gplsiam.results import analysis_of_deviance

    if len(results) == 1:
        return analysis_of_deviance.of_terms(results[0])
    return analysis_of_deviance.of_fits(results)


def pool(fits: Iterable[GPLSIAMResults]) -> PooledResults:
    """Join fits of one model to several imputations, by Rubin's rules.

    Parameters
    ----------
    fits : list of GPLSIAMResults
        One for each completed frame, from any imputer.

    Returns
    -------
    PooledResults
        With every member of a fit that has a pooled meaning, and `missing_information`.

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
    from gplsiam.storage import archive

    if not isinstance(trusted, bool):
        raise GPLSIAMError(f"trusted must be True or False, not {trusted!r}.")
    if options and data is None:
        raise GPLSIAMError(f"load takes {next(iter(options))}= only beside data=.")
    if context is None:
        context = caller_scope() if trusted else {}
    record, statistics, source = archive.read(path, context, trusted)
    results = GPLSIAMResults(record, source, statistics)
    return results if data is None else results.with_data(data, **options)
