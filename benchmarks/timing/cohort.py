"""Time a random effect of 20,000 levels against lme4, which is given the index. Needs R (Unix)."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import once, peak_megabytes, report, run_r
from gplsiam import gam

FORMULA = 'y ~ s(x) + si(a, b) + s(id, bs="re")'
ROUNDS = 3


def cohort(n: int, levels: int) -> pd.DataFrame:
    """Return repeated measures of subjects. `u` is the true index."""
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.random((n, 3)), columns=["x", "a", "b"])
    data["id"] = random.integers(levels, size=n)
    data["u"] = 0.6 * data["a"] + 0.8 * data["b"]
    subject = random.normal(0, 0.7, levels)[data["id"]]
    data["y"] = random.normal(np.sin(6 * data["x"]) + np.sin(4 * data["u"]) + subject)
    return data


def main() -> None:
    data = cohort(200_000, 20_000)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        theirs, ours = [], []
        for _ in range(ROUNDS):
            theirs.append(run_r("cohort.R", path))
            ours.append(once(lambda: str(gam(FORMULA, data, progress=False).summary())))
    seconds, variance = pd.concat(theirs).median()
    row = {
        "fit and summary, s": np.median(ours),
        "lmer, s": seconds,
        "ratio": np.median(ours) / seconds,
        "process peak, MB": peak_megabytes(),
        "variance": f"{gam(FORMULA, data).random_variances.item():.5f}",
        "lmer's": f"{variance:.5f}",
    }
    report("cohort", pd.DataFrame([row]))


if __name__ == "__main__":
    main()
