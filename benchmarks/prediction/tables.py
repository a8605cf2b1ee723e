"""Held-out loss and CPU time of `discover`, beside boosting and an additive `gam`.

python -m benchmarks tables [design | more | test | wide | concrete]

The loss is squared error or log loss, on a random quarter. Needs the extra `benchmarks`.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from interpret.glassbox import ExplainableBoostingClassifier, ExplainableBoostingRegressor
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.model_selection import GroupKFold, KFold, cross_val_score, train_test_split

from benchmarks.common import in_parallel, report
from benchmarks.problems import public_tables
from gplsiam.sklearn import (
    DiscoveringClassifier,
    DiscoveringRegressor,
    GPLSIAMClassifier,
    GPLSIAMRegressor,
)

SPLITS = 3
# The tables of each set, and the peers that they are fitted with.
SETS = {
    "design": (public_tables.DESIGN, ["EBM", "additive"]),
    "more": (public_tables.MORE, ["EBM", "trees"]),
    "test": (public_tables.TEST, ["EBM", "trees"]),
    "wide": (public_tables.WIDE, ["EBM"]),
}


def additive(X: pd.DataFrame) -> str:
    is_curve = (X.nunique() >= 10) & X.columns.isin(X.select_dtypes("number").columns)
    return " + ".join(f"s(`{name}`)" if is_curve[name] else f"`{name}`" for name in X)


def model(name: str, X: pd.DataFrame, has_classes: bool):
    regressor, classifier, options = {
        "ours": (DiscoveringRegressor, DiscoveringClassifier, {}),
        "additive": (GPLSIAMRegressor, GPLSIAMClassifier, {"formula": additive(X)}),
        "trees": (
            HistGradientBoostingRegressor,
            HistGradientBoostingClassifier,
            {"random_state": 0},
        ),
        "EBM": (
            ExplainableBoostingRegressor,
            ExplainableBoostingClassifier,
            {"outer_bags": 2, "interactions": 10, "n_jobs": 1},
        ),
    }[name]
    return (classifier if has_classes else regressor)(**options)


def one_fit(table: str, seed: int, name: str) -> dict:
    data = public_tables.read(table)
    y = data.pop("y")
    if name == "trees":
        data = data.astype(dict.fromkeys(data.select_dtypes(exclude="number"), "category"))
    X, X_new, y, y_new = train_test_split(data, y, test_size=0.25, random_state=seed)
    has_classes = y.dtype.kind not in "fi"
    fitted, start = model(name, X, has_classes), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        fitted.fit(X, y)
        seconds = time.process_time() - start
        if has_classes:
            loss = log_loss(y_new, fitted.predict_proba(X_new))
        else:
            loss = mean_squared_error(y_new, fitted.predict(X_new))
    terms = len(fitted.results_.predictors[0].importance()) if name == "ours" else np.nan
    return {"table": table, "model": name, "loss": loss, "seconds": seconds, "terms": terms}


def main(which: str = "design") -> None:
    names, peers = SETS[which]
    jobs = [(t, j, name) for t in names for j in range(SPLITS) for name in ["ours", *peers]]
    fits = pd.DataFrame(in_parallel(one_fit, jobs))
    means = fits.pivot_table(["loss", "seconds"], "table", "model", sort=False)
    table = pd.DataFrame(
        {f"loss over {p}": means["loss", "ours"] / means["loss", p] for p in peers}
    )
    table["time over EBM"] = means["seconds", "ours"] / means["seconds", "EBM"]
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    ours = fits.query("model == 'ours'").groupby("table")
    table["most seconds"], table["terms"] = ours["seconds"].max(), ours["terms"].median()
    report(f"tables_{which}", table.reset_index())


def concrete() -> None:
    """Rows of `concrete` are mixes at several ages, so a model can recognise a mix it has seen."""
    X = public_tables.read("concrete")
    y, mixes = X.pop("y"), X.groupby(list(X.columns.drop("age"))).ngroup()
    models = {name: model(name, X, False) for name in ("additive", "ours", "EBM")}
    models["EBM's main effects"] = model("EBM", X, False).set_params(interactions=0)
    folds = {
        "rows": list(KFold(3, shuffle=True, random_state=0).split(X)),
        "mixes": list(GroupKFold(3, shuffle=True, random_state=0).split(X, groups=mixes)),
    }
    with warnings.catch_warnings(action="ignore"):
        errors = {
            f"held-out {unit}": {
                name: -cross_val_score(own, X, y, cv=cv, scoring="neg_mean_squared_error").mean()
                for name, own in models.items()
            }
            for unit, cv in folds.items()
        }
    report("tables_concrete", pd.DataFrame(errors).rename_axis("model").reset_index())


if __name__ == "__main__":
    concrete() if sys.argv[1:] == ["concrete"] else main(*sys.argv[1:])
