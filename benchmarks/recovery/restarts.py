"""Fit each real data set by default and from random directions; no start should do better.

Fits are ranked by AIC, which the search itself does not use. Needs the folder `GPLSIAM_DATA`.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

from benchmarks.common import in_parallel, report
from benchmarks.problems.real_models import MODELS, read
from gplsiam import GPLSIAM, GPLSIAMWarning


def compare(name: str, count: int) -> dict:
    """Compare one default fit with `count` starts, drawn evenly for standardised covariates."""
    formula, family = MODELS[name]
    model = GPLSIAM.from_formula(formula, read(name), family)
    default, random = model.fit(), np.random.default_rng(0)
    table = default.index_coefs
    spreads = (table["std_coef"] / table["coef"]).groupby(level=0)
    warnings.simplefilter("ignore", GPLSIAMWarning)
    starts = [
        {label: random.normal(size=len(sd)) / sd.to_numpy() for label, sd in spreads}
        for _ in range(count)
    ]
    gaps = np.array([model.fit(start=start).aic - default.aic for start in starts])
    return {
        "data": name,
        "converged": default.converged,
        "best start's AIC less the default's": round(gaps.min(), 2),
        "starts worse by over 4": int((gaps > 4).sum()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=50)
    count = parser.parse_args().starts
    report("restarts", pd.DataFrame(in_parallel(compare, [(name, count) for name in MODELS])))


if __name__ == "__main__":
    main()
