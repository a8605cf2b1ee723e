"""Held-out deviance on the real data sets, beside mgcv's. Needs R and the folder `GPLSIAM_DATA`.

Each model is also fitted without its indices, and by mgcv with a smooth of each covariate.
"""

import argparse
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from benchmarks.common import report, run_r
from benchmarks.problems.real_models import MODELS, ROUGH_MODELS, read
from benchmarks.recovery.structure import CHICAGO
from gplsiam import GPLSIAMWarning, gam

FOLDS = 5
INDEX = r"si\(((?:[^()]|\([^()]*\))*)\)"
DEVIANCES = {
    "gaussian": families.Gaussian(),
    "gamma": families.Gamma(families.links.Log()),
    "poisson": families.Poisson(),
    "quasipoisson": families.Poisson(),
    "binomial": families.Binomial(),
}


def cases() -> dict[str, tuple[str, str, str]]:
    """Return the file, formula and family of each."""
    pcbs = ", ".join(read("wqs_data").columns[:34])
    mixture = f"~ sex + si({pcbs}, q=10, sign=1"
    formula, family = ROUGH_MODELS["nhanes_nutrients"]
    logs = re.sub(INDEX, lambda index: f"si(log1p({index[1].replace(', ', '), log1p(')}))", formula)
    return {name: (name, *model) for name, model in (MODELS | ROUGH_MODELS).items()} | {
        "nhanes_nutrients, logs": ("nhanes_nutrients", logs, family),
        "wqs_data": ("wqs_data", f"yLBX {mixture})", "gaussian"),
        "wqs_data, binary": ("wqs_data", f"ybinLBX {mixture}, penalty='ridge')", "binomial"),
        "chicago_daily": ("chicago_daily", CHICAGO, "quasipoisson"),
    }


def additive(index: re.Match) -> str:
    """Return mgcv's terms for an index's covariates; of lags, for their mean."""
    if "lags(" in index[1]:
        return "s(mean_of_lags)"
    parts = index[1].split(", ")
    by = "".join(f", {part}" for part in parts if part.startswith("by="))
    return " + ".join(f"s({part}, bs='cr', k=5{by})" for part in parts if "=" not in part)


def prepared(file: str) -> pd.DataFrame:
    """Add the folds: whole weeks in a series, and else every fifth row."""
    data = read(file).assign(scored=True)
    data["fold"] = np.arange(len(data)) % FOLDS
    if file == "hour":
        data["fold"] = pd.factorize(data["dteday"])[0] // 7 % FOLDS
    elif file == "chicago_lags":
        data["fold"] = np.arange(len(data)) // 7 % FOLDS
    elif file == "chicago_daily":
        data["fold"] = (data["time"] - 1) // 7 % FOLDS
        data["scored"] = ~data["date"].between("1995-07-13", "1995-07-19")
        data["mean_of_lags"] = data["temp"].rolling(22).mean()
    return data


def ours(formula: str, data: pd.DataFrame, family: str) -> pd.Series:
    """Rows of weight zero are left out of the fit, and still feed the lags."""
    warnings.simplefilter("ignore", GPLSIAMWarning)
    folds = [data["fold"] == k for k in range(FOLDS)]
    fits = (gam(formula, data, family, weights=1.0 * ~fold) for fold in folds)
    return pd.concat(fit.predict(data)[fold] for fit, fold in zip(fits, folds)).sort_index()


def theirs(formula: str, data: pd.DataFrame, family: str) -> pd.Series:
    formula = re.sub(INDEX, additive, formula).replace("C(", "factor(")
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        return run_r("held_out.R", path, formula, family)["mean"]


def compare(name: str, file: str, formula: str, family: str) -> dict:
    data = prepared(file)
    means = pd.DataFrame(
        {
            "no index": ours(re.sub(INDEX, "1", formula), data, family),
            "ours": ours(formula, data, family),
        }
    )
    # Some nutrients have a row 77 standard deviations out, and on those `bam` diverges.
    if name != "nhanes_nutrients":
        means["mgcv, additive"] = theirs(formula, data, family)
    y = data[formula.partition(" ~")[0]]
    scored = data["scored"] & y.notna() & means.notna().all(axis=1)
    errors = {
        model: f"{DEVIANCES[family].deviance(y[scored], mu[scored]) / scored.sum():#.4g}"
        for model, mu in means.items()
    }
    return {"data": name, "family": family, "rows": f"{scored.sum():,}"} | errors


def main() -> None:
    every = cases()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=every, default=list(every))
    rows = [compare(name, *every[name]) for name in parser.parse_args().only]
    report("held_out", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
