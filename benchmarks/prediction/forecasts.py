"""Forecasts of hourly bike rentals, with the actual weather.

python -m benchmarks forecasts
"""

import warnings

import numpy as np
import pandas as pd

from benchmarks.common import in_parallel, report
from benchmarks.problems import real_models
from gplsiam import gam

FORMULA = (
    "cnt ~ C(workingday) + C(weathersit) + s(hr, by=workingday, bs='cp', period=(0, 24), k=24)"
    " + s(time, k=20) + s(temp, k=8) + s(hum, k=8)"
)
HORIZON = 4 * 7 * 24


def rows() -> pd.DataFrame:
    data = real_models.read("hour")
    hours = pd.to_datetime(data["dteday"]) + pd.to_timedelta(data["hr"], "h")
    return data.assign(
        time=(hours - hours.min()) / pd.Timedelta(hours=1),
        weathersit=data["weathersit"].clip(upper=3),
    )


def covered(table: pd.DataFrame, outcomes: pd.Series) -> float:
    return 100 * outcomes.between(table["lower"], table["upper"]).mean()


def four_weeks(origin: int, rho: float) -> list[float]:
    """Return the coverage after one origin, without and with a backtest of the rows before it."""
    data = rows()
    left = data["time"].max() - data["time"] - origin * HORIZON
    ahead = data[left.between(-HORIZON, -1)]
    with warnings.catch_warnings(action="ignore"):
        res = gam(FORMULA, data[left >= 0], "nb", time="time", rho=rho)
        return [
            covered(res.forecast(ahead, calibrate=own), ahead["cnt"])
            for own in (None, res.backtest(HORIZON, 3))
        ]


def main() -> None:
    data = rows()
    res = gam(FORMULA, data, "nb", time="time", rho="estimate")
    # Every other hour is forecast from the one before it.
    errors = np.concatenate(
        [data["cnt"][j::2] - res.forecast(data[j::2], data[1 - j :: 2])["estimate"] for j in (0, 1)]
    )
    totals = (
        res.sample(200, which="response")
        .groupby(data["dteday"])
        .sum()
        .quantile([0.025, 0.975], axis=1)
        .T
    )
    ahead = np.array(in_parallel(four_weeks, [(origin, res.rho) for origin in range(1, 6)]))
    found = {
        "rho": res.rho,
        "RMSE, one hour ahead": np.sqrt(np.mean(errors**2)),
        "daily totals covered, %": covered(
            totals.set_axis(["lower", "upper"], axis=1), data["cnt"].groupby(data["dteday"]).sum()
        ),
        "four weeks ahead, %": ahead[:, 0].mean(),
        "calibrated, %": ahead[:, 1].mean(),
        "calibrated, worst origin, %": ahead[:, 1].min(),
    }
    report("forecasts", pd.DataFrame([found]))


if __name__ == "__main__":
    main()
