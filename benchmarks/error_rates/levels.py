"""The share of true nulls that tests reject at 5% under sandwiches, designs, bounds and pooling.

python -m benchmarks levels [runs] [names]
"""

import sys
import warnings

import numpy as np
import pandas as pd
import scipy

from benchmarks.common import in_parallel, report
from gplsiam import SurveyDesign, gam, pool


def _rows(random, n):
    return pd.DataFrame(random.normal(size=(n, 6)), columns=list("abcxve"))


def _series(random, term):
    data = _rows(random, 600).apply(lambda column: scipy.signal.lfilter([1], [1, -0.5], column))
    return gam(f"e ~ {term}", data, cov_type="HAC").smooth_table["pvalue"]


def _clusters(random, term, count):
    data = _rows(random, 600).assign(g=np.arange(600) % count)
    data[["x", "e"]] += 0.5 * random.normal(size=(count, 2))[data["g"]]
    return gam(f"e ~ {term}", data, cov_type="cluster", groups="g").smooth_table["pvalue"]


def _few_treated(random):
    data = _rows(random, 400).assign(g=np.arange(400) % 16)
    data["e"] += random.normal(size=16)[data["g"]]
    return gam("e ~ I(g < 3)", data, cov_type="cluster", groups="g").pvalues[1:]


def _spread(random):
    data = _rows(random, 400).assign(y=random.gamma(2, size=400))
    return gam("y ~ a", data, "gamma", dispersion="~ s(x)").dispersion.smooth_table["pvalue"]


def _weight(random):
    data = _rows(random, 100).assign(y=lambda d: 2 * np.tanh(d.a - d.b) + np.sin(d.x) + d.e)
    return gam("y ~ s(x) + si(a, b, c, v)", data).index_coefs["pvalue"][2:]


def _misses(res, data):
    """Return, as 0 for a miss and 1 for a hit, whether intervals hold the truth of `_truth`."""
    weights, effect = res.index_coefs.loc["si(a, b)"], res.effect("x", 1, 0).iloc[0]
    return {
        "null s()": res.smooth_table.loc["s(v)", "pvalue"],
        "null si()": res.smooth_table.loc["si(c, p)", "pvalue"],
        "weights miss": 1.0 * (weights["lower"].iloc[1] <= -0.6 <= weights["upper"].iloc[1]),
        "effect misses": 1.0 * (effect["lower"] <= 0.5 <= effect["upper"]),
    }


def _truth(random, n):
    data = _rows(random, n).assign(p=random.normal(size=n))
    return data.assign(y=0.5 * data.x + 1.5 * np.tanh(0.8 * data.a - 0.6 * data.b) + data.e)


_FORMULA = "y ~ x + si(a, b) + s(v) + si(c, p)"


def _survey(random):
    """Two clusters in each of 15 strata, with chances of a draw that follow the noise."""
    data = _truth(random, 3000).assign(psu=np.arange(3000) % 30)
    data["y"] += 0.4 * random.normal(size=30)[data["psu"]]
    chances = 0.1 + 0.35 * scipy.special.expit(data.e * data.x + data.e)
    data = data.assign(w=1 / chances, stratum=data["psu"] // 2)[random.random(3000) < chances]
    return _misses(gam(_FORMULA, data, design=SurveyDesign("w", "stratum", "psu")), data)


def _imputed(random):
    """x is missing at random in 30% of the rows, and drawn from its posterior 20 times."""
    data = _truth(random, 400)
    is_missing = random.random(400) < 0.6 * scipy.special.expit(data.y)
    known = np.column_stack([np.ones(400), data.y, np.tanh(0.8 * data.a - 0.6 * data.b)])
    inverse = np.linalg.inv(known[~is_missing].T @ known[~is_missing])
    slopes = inverse @ known[~is_missing].T @ data.x[~is_missing]
    residuals = (data.x - known @ slopes)[~is_missing]
    fits = []
    for _ in range(20):
        variance = residuals @ residuals / random.chisquare(len(residuals) - 3)
        drawn = random.normal(
            known @ random.multivariate_normal(slopes, variance * inverse), variance**0.5
        )
        fits.append(gam(_FORMULA, data.assign(x=np.where(is_missing, drawn, data.x))))
    return _misses(pool(fits), data)


CASES = {
    "s(), HAC": lambda random: _series(random, "s(x)"),
    "si(), HAC": lambda random: _series(random, "si(a, b, c)"),
    "s(fx=True), 30 clusters": lambda random: _clusters(random, "s(x, k=8, fx=True)", 30),
    "si(), 15 clusters": lambda random: _clusters(random, "si(a, b, x)", 15),
    "3 of 16 clusters treated": _few_treated,
    "s() of a gamma's spread": _spread,
    "s(shape='convex')": lambda random: gam(
        "e ~ s(x, shape='convex')", _rows(random, 300)
    ).smooth_table["pvalue"],
    "a weight, 100 rows": _weight,
    "survey": _survey,
    "imputations": _imputed,
}


def judge(name: str, seed: int) -> list[tuple[str, bool]]:
    """Return whether each test of a case rejects."""
    with warnings.catch_warnings(action="ignore"):
        found = CASES[name](np.random.default_rng([seed, 24]))
    pairs = found.items() if isinstance(found, dict) else (("", p) for p in found)
    return [(f"{name}: {part}" if part else name, p < 0.05) for part, p in pairs]


def main(runs: str = "400", *names: str) -> None:
    jobs = [(name, seed) for name in names or CASES for seed in range(int(runs))]
    found = pd.DataFrame(
        [pair for own in in_parallel(judge, jobs) for pair in own], columns=["case", "%"]
    )
    report("levels", (100 * found.groupby("case", sort=False).mean()).reset_index())


if __name__ == "__main__":
    main(*sys.argv[1:])
