"""`time=` and `series=` decide lags, AR(1) and HAC errors and autocorrelations."""

from contextlib import nullcontext

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy
import statsmodels.api as sm
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, gam


@pytest.fixture(scope="module")
def panel():
    """Three stations with absent days, shuffled."""
    random = np.random.default_rng(5)
    parts = []
    for station in ("Oslo", "Bern", "Riga"):
        x, noise = (scipy.signal.lfilter([1], [1, -r], random.normal(size=90)) for r in (0.5, 0.6))
        days = pd.DataFrame({"station": station, "step": np.arange(90), "x": x})
        days["y"] = days.x + 0.7 * days.x.shift(2, fill_value=0) + 0.4 * noise
        parts.append(days[random.random(90) > 0.08])
    rows = pd.concat(parts).sample(frac=1, random_state=1, ignore_index=True)
    return rows.assign(day=pd.Timestamp("2021-03-01") + pd.to_timedelta(rows.step, "D"))


def distances(rows):
    """Steps between each two rows; infinite between stations."""
    steps, stations = rows.step.to_numpy(), rows.station.to_numpy(object)
    return np.where(stations[:, None] == stations, np.abs(steps[:, None] - steps), np.inf)


CLOCKS = {
    "days": lambda d: d.day,
    "numbers": lambda d: 10 + 5 * d.step,
    "rounded years": lambda d: (1990 + d.step / 12).round(3),
    "months": lambda d: pd.period_range("2001-01", periods=90, freq="M")[d.step],
    "month ends": lambda d: pd.date_range("2001-01-31", periods=90, freq="ME")[d.step],
    "days over a clock change": lambda d: d.day.dt.tz_localize("Europe/Oslo"),
    "hours over a clock change": lambda d: pd.date_range(
        "2021-10-30", periods=90, freq="h", tz="Europe/Oslo"
    )[d.step],
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_lags_are_the_values_so_many_steps_earlier(panel, clock):
    rows = panel.assign(when=CLOCKS[clock](panel))
    known = rows.set_index(["station", "step"]).x
    lags = pd.DataFrame(
        {k: known.reindex(zip(rows.station, rows.step - k)).to_numpy() for k in range(3)}
    )
    theirs = sm.OLS(rows.y, sm.add_constant(lags), missing="drop").fit()
    res = gam("y ~ si(lags(x, 2), penalty='none', sp=1e12)", rows, time="when", series="station")
    pd.testing.assert_series_equal(res.fittedvalues, theirs.fittedvalues, atol=1e-4)
    assert_allclose(
        res.predict(rows[::-1])[theirs.fittedvalues.index], theirs.fittedvalues, atol=1e-4
    )


def test_rho_fades_with_the_steps_between_rows_of_one_series(panel):
    theirs = sm.GLS(panel.y, sm.add_constant(panel.x), 0.6 ** distances(panel)).fit()
    for rows in (panel, dd.from_pandas(panel, npartitions=3)):
        res = gam("y ~ x", rows, rho=0.6, time="day", series="station")
        assert_allclose([*res.params, *res.bse], [*theirs.params, *theirs.bse], rtol=1e-6)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_hac_errors_and_autocorrelations_count_steps(panel, is_lazy):
    rows = dd.from_pandas(panel, npartitions=4) if is_lazy else panel
    res = gam("y ~ x", rows, cov_type="HAC", maxlags=4, time="day", series="station")
    design = sm.add_constant(panel.x).to_numpy()
    residuals = sm.OLS(panel.y, design).fit().resid.to_numpy()
    scores = np.linalg.solve(design.T @ design, design.T * residuals)
    kernel = np.maximum(1 - distances(panel) / 5, 0)
    assert_allclose(res.bse, np.sqrt(np.diag(scores @ kernel @ scores.T)), rtol=1e-6)
    products = np.outer(residuals, residuals) / residuals.var()
    expected = [products[distances(panel) == lag].mean() for lag in (1, 2, 3)]
    assert_allclose(res.autocorrelation(3)["autocorrelation"], expected, atol=1e-3)


def test_hac_errors_stop_where_ar_start_begins_a_series(panel):
    rows = panel.sort_values(["station", "step"]).assign(step=lambda d: np.arange(len(d)))
    options = {"rho": 0, "cov_type": "HAC", "maxlags": 6}
    marked = gam("y ~ x", rows, ar_start=rows.station != rows.station.shift(), **options)
    assert_allclose(marked.bse, gam("y ~ x", rows, series="station", **options).bse)


def test_drawn_responses_are_correlated_within_a_series_only(panel):
    res = gam("y ~ x", panel, rho=0.8, time="day", series="station")
    for draws in (res.sample(400, which="response"), res.sample(400, panel, "response")):
        found = np.corrcoef(draws)
        assert found[distances(panel) == 1].mean() == pytest.approx(0.8, abs=0.02)
        assert abs(found[np.isinf(distances(panel))].mean()) < 0.05


def test_the_series_of_the_lags_are_those_of_the_errors(panel):
    rows = panel.sort_values("step")
    formula = "y ~ si(lags(x, 1, by=station), sp=1e9)"
    found = gam(formula, rows, rho="estimate")
    assert found.rho == pytest.approx(
        gam(formula, rows.sort_values(["station", "step"]), rho="estimate").rho
    )
    assert len(found.effect("lag(x, 1)", [1], 0)) == 1


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda d: d, None),
        (lambda d: d[::-1], "runs backwards"),
        (lambda d: d[d.step % 9 > 0], "has a gap"),
        (lambda d: d.assign(y=d.y.mask(d.step % 9 == 0)), None),
    ],
)
@pytest.mark.parametrize("clock", ["day", "step"])
def test_a_clock_in_the_model_shows_when_row_order_is_wrong(make, clock, change, said):
    rows = make(120).assign(step=np.arange(120), day=pd.date_range("2020-01-01", periods=120))
    for terms, options in [("x", {"rho": 0.1}), ("lags(x, 1)", {}), ("x.diff()", {})]:
        with pytest.raises(GPLSIAMError, match=f"{said}.*time=") if said else nullcontext():
            gam(f"y ~ s({clock}, k=5) + {terms}", change(rows), **options)
    assert gam(f"y ~ s({clock}, k=5)", change(rows)).converged


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d, {"time": "day"}, "repeated.*series="),
        (lambda d: d.assign(step=d.step**1.5), {"time": "step", "series": "station"}, "evenly"),
        (lambda d: d.assign(day=d.day.astype(str)), {"time": "day"}, "pd.to_datetime"),
        (lambda d: d.assign(station=d.station.mask(d.step == 3)), {"series": "station"}, "time="),
        (
            lambda d: d.assign(station=d.station.mask(d.step == 3, "oslo")),
            {"series": "station"},
            "letter case",
        ),
        (lambda d: d, {"time": np.arange(3)}, "name of a column"),
        (lambda d: d, {"time": "dya"}, "Did you mean 'day'"),
    ],
)
def test_an_order_that_cannot_be_read_is_refused(panel, change, options, message):
    with pytest.raises(GPLSIAMError, match=message):
        gam("y ~ x", change(panel), **options)


def test_a_row_without_its_time_or_group_is_counted(panel):
    rows = panel.assign(station=panel.station.mask(panel.step == 7))
    assert gam("y ~ x", rows, time="day", series="station").nobs == rows.station.count()
    with pytest.raises(GPLSIAMError, match="series is missing in 3 rows"):
        gam("y ~ si(lags(x, 1, by=station))", rows.drop(columns="day"))
