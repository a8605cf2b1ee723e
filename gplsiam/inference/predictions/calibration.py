"""Sum up forecasts from several origins, and find how much wider their intervals should be.

Each forecast has a *need*: the least factor on its interval's normal quantile that would have
covered the outcome. The widening is the 1 - α quantile of the needs, as in split conformal
prediction (Lei and others 2018), within runs of horizons, and it never falls with the horizon.
"""

from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.errors import GPLSIAMError, warn
from gplsiam.inference.predictions.forecasts import Outlook

_FACTORS = np.geomspace(1, 6, 25)
_FEWEST_IN_RUN = 500  # forecasts; neighbours err together, so they count for far fewer


def scored(outlook: Outlook, outcomes: Array, reach: float) -> pd.DataFrame:
    """Return the `horizon`, the `error` and the `need` of each forecast that has an outcome.

    A quantile has its `pinball` loss instead, and whether the outcome lay `below` it.
    """
    if (tau := outlook.estimate.family.params.get("tau")) is not None:
        errors = outcomes - outlook.mean
        losses = {"pinball": errors * (tau - (errors < 0)), "below": errors <= 0}
        return pd.DataFrame({"horizon": outlook.steps, **losses}).dropna()
    needs = np.full(len(outcomes), _FACTORS[-1])
    for factor in _FACTORS[::-1]:
        low, high = outlook.limits(factor * reach)
        needs[(low <= outcomes) & (outcomes <= high)] = factor
    found = {"horizon": outlook.steps, "error": outcomes - outlook.mean, "need": needs}
    return pd.DataFrame(found).dropna()


def by_horizon(scores: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Return `count`, `rmse`, `mae`, `coverage` and `widening`, or a quantile's scores."""
    if "pinball" in scores:
        groups = scores.groupby("horizon")
        return groups.mean().assign(count=groups.size())[["count", "pinball", "below"]]
    parts = {
        "rmse": scores["error"] ** 2,
        "mae": scores["error"].abs(),
        "coverage": scores["need"] == 1,
    }
    table = pd.DataFrame(parts).groupby(scores["horizon"]).mean()
    table["rmse"] **= 0.5
    table.insert(0, "count", scores.groupby("horizon").size())
    n_runs = max(len(scores) // _FEWEST_IN_RUN, 1)
    runs = (table["count"].cumsum() - 1) * n_runs // len(scores)
    needs = scores["need"].groupby(scores["horizon"].map(runs)).quantile(1 - alpha, "higher")
    table["widening"] = runs.map(needs.cummax())
    return table


def widening_at(calibration: Any, steps: Array) -> Array:
    """Return each forecast's factor, from the table of a backtest or None."""
    if calibration is None:
        return np.ones(len(steps))
    if not isinstance(calibration, pd.DataFrame) or "widening" not in calibration:
        raise GPLSIAMError("calibrate= takes the table that backtest() returns.")
    if steps.max(initial=0) > calibration.index.max():
        warn(
            f"The backtest reaches {calibration.index.max()} steps ahead, so the limits of later "
            "rows are NaN. Give it a longer horizon."
        )
    return np.asarray(np.interp(steps, calibration.index, calibration["widening"], right=np.nan))
