"""Which options go together, found by trying each pair on a small table.

python -m benchmarks combinations

It prints the reason for each refusal, and then the table of docs/combinations.md.
"""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd

from benchmarks.common import report
from gplsiam import GPLSIAMError, SurveyDesign, discover, gam

# What each changes in a call: its `response`, its `terms`, how it is used, or an argument of `gam`.
RESPONSES = {
    "`gaussian`, `gamma`": {},
    "`poisson`, `binomial`": {"response": "count", "family": "poisson"},
    "`nb`, `beta`": {"response": "count", "family": "nb"},
    "`t`": {"family": "t"},
    "`ordinal`": {"response": "grade", "family": "ordinal"},
    "`multinomial`": {"response": "grade", "family": "multinomial"},
    "`quantile`": {"family": "quantile(0.7)"},
    "`gaulss` and its like": {"family": "gaulss"},
    "Censored": {"response": "Surv(exp(y), event)", "family": "weibull"},
    "Cox": {"response": "Surv(exp(y), event)", "family": "cox"},
    "Matched sets": {"response": "count", "family": "poisson", "terms": "x + strata(g)"},
}
TERMS = {
    "`s()`, `si()`": {"terms": "si(x, a, k=5)"},
    "`sign=`, `penalty=`, `shape=`": {"terms": "si(x, a, k=5, sign=1)"},
    "`index()`, shared": {"terms": "C(event) + s(index(x, a), by=C(event), k=5)"},
    "`lags()`": {"terms": "lags(x, 1)"},
    "`te(lags())`": {"terms": "te(lags(x, 2), k=4)"},
    "`ewma()`": {"terms": "s(ewma(x), k=5)"},
}
OPTIONS = {
    "`weights=`": {"weights": "w"},
    "`rho=`": {"rho": 0.2},
    "`dispersion=`": {"dispersion": "~ a"},
    "`design=`": {"design": SurveyDesign("w", clusters="g")},
    "Clusters": {"cov_type": "cluster", "groups": "g"},
    "HAC": {"cov_type": "HAC"},
    "Dask": {"is_lazy": True},
    "`forecast`": {"is_forecast": True},
    "`discover`": {"is_search": True},
    '`"paper"`': {"method": "paper"},
}


def table(n: int = 120) -> pd.DataFrame:
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(n, 3)), columns=["x", "a", "b"])
    y = np.tanh(data["x"] + data["a"] / 2) + random.normal(0, 0.3, n)
    count = random.negative_binomial(5, 1 / (1 + np.exp(y)))
    rows = np.arange(n)
    return data.assign(
        y=y, count=count, grade=y.round().clip(-1, 1) + 2, event=1 * (rows % 4 > 0)
    ).assign(g=rows // 6, w=1 + rows // 6 % 2)


def attempt(
    data, response="y", terms="x", is_lazy=False, is_forecast=False, is_search=False, **options
) -> None:
    rows = dd.from_pandas(data, npartitions=1) if is_lazy else data
    if is_search:
        res = discover(f"{response} ~ b", rows, keep=terms, **options)
    else:
        res = gam(f"{response} ~ {terms}", rows, **options)
    if is_forecast:
        res.forecast(data[-2:].set_axis([len(data), len(data) + 1]))


def refusals() -> pd.DataFrame:
    """Return each pair's error, which is empty if there is none, and NaN if they are one option."""
    data, features = table(), RESPONSES | TERMS | OPTIONS
    found = pd.DataFrame(index=list(features), columns=list(OPTIONS), dtype=object)
    for row, first in features.items():
        for column, second in OPTIONS.items():
            if row in OPTIONS and list(OPTIONS).index(column) < list(OPTIONS).index(row):
                found.loc[row, column] = found.loc[column, row]
            elif not first.keys() & second.keys():
                try:
                    with warnings.catch_warnings(action="ignore"):
                        attempt(data, **first, **second)
                    found.loc[row, column] = ""
                except GPLSIAMError as error:
                    found.loc[row, column] = str(error)
    return found


def marks(found: pd.DataFrame) -> pd.DataFrame:
    shown = found.map(lambda error: "no" if error else "✓", na_action="ignore").fillna("")
    return shown.rename_axis("With").reset_index()


if __name__ == "__main__":
    found = refusals()
    for (row, column), error in found.stack().dropna().items():
        if error:
            print(f"{row} with {column}: {error}")
    report("combinations", marks(found))
