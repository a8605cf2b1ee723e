"""Terms and options in mgcv's syntax. `python -m benchmarks mgcv_calls --store` stores its fits."""

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator

from benchmarks.agreement import mgcv_calls
from gplsiam import GPLSIAMError, GPLSIAMWarning, gam, load

THEIRS = pd.read_csv(mgcv_calls.REFERENCE)


@pytest.fixture(scope="module")
def columns():
    return mgcv_calls.frame()


@pytest.fixture(scope="module")
def data(columns):
    return pd.DataFrame({name: own for name, own in columns.items() if own.ndim == 1})


@pytest.mark.parametrize("j", range(60), ids=[call["formula"] for call in mgcv_calls.CALLS])
def test_a_call_agrees_with_mgcv(columns, j):
    res = mgcv_calls.fit(mgcv_calls.CALLS[j], columns)
    assert res.converged and mgcv_calls.gap(res, THEIRS.iloc[j]) < 1
    assert res.rsquared_adj == pytest.approx(THEIRS["r2"][j], abs=0.03)


def test_a_full_thin_plate_without_penalty_is_scipys(data):
    rows = data[:25]
    res = gam("y ~ s(lon, lat, k=25, sp=1e-12)", rows)
    between = (rows[["lon", "lat"]] + rows[["lon", "lat"]].mean()) / 2
    expected = RBFInterpolator(rows[["lon", "lat"]], rows["y"], kernel="thin_plate_spline")(between)
    assert_allclose(res.predict(between), expected, atol=1e-3)


def test_a_map_does_not_depend_on_its_orientation_or_the_order_of_rows(data):
    rows = data[:400]
    turned = rows.assign(
        lon=0.6 * rows["lon"] + 0.8 * rows["lat"], lat=0.8 * rows["lon"] - 0.6 * rows["lat"]
    )
    first, second = (gam("y ~ s(lon, lat)", each).fittedvalues for each in (rows, turned[::-1]))
    assert_allclose(first, second[::-1], atol=1e-4)


def test_a_spline_on_the_sphere_has_no_seam(data):
    res = gam("y ~ s(lat, lon, bs='sos')", data.assign(lon=data["lon"] * 2.5))
    east, west = res.predict(pd.DataFrame({"lat": [20, 20], "lon": [180, -180]}))
    assert east == pytest.approx(west)


def test_constraints_hold(data):
    deviations = gam("y ~ s(a) + s(a, g, bs='sz')", data).smooth_estimates("s(a, g)", n=5)
    assert_allclose(deviations.groupby("x")["fit"].sum(), 0, atol=1e-10)
    res = gam("y ~ s(a, pc=0.3) + s(lon, lat, pc=c(0, 20))", data)
    parts = res.predict(pd.DataFrame({"a": [0.3], "lon": [0], "lat": [20]}), "terms")
    assert_allclose(parts.iloc[0, 1:], 0, atol=1e-10)
    shared = gam("y ~ s(a, by=g, id=1) + si(lon, lat, id=1)", data).sp
    assert_allclose(shared, shared.iloc[0], rtol=1e-6)


def test_an_unseen_level_has_no_curve_of_its_own(data):
    res = gam("y ~ s(a) + s(a, site, bs='fs', k=5)", data)
    new = data[:3].assign(site="Z")
    assert_allclose(res.predict(new), res.predict(new[["a"]], exclude="s(a,site)"))


def test_a_sum_over_columns_recovers_its_function(columns):
    res = gam("y ~ s(P, by=S) + s(a)", columns)
    curve = res.smooth_estimates("s(P):S", n=12, simultaneous=True)
    assert (0.06 * np.sin(4 * curve["x"])).between(curve["lower"], curve["upper"]).all()
    new = {name: own[:5] for name, own in columns.items()}
    assert_allclose(res.predict(new), res.fittedvalues[:5])


def test_select_removes_noise_and_keeps_signal(data):
    assert np.mean([mgcv_calls.vanishes(seed) for seed in range(12)]) > 0.6
    res = gam("y ~ s(a) + si(lon, lat)", data, select=True)
    assert (res.edf > 2).all()


def test_gamma_smooths_more(data):
    assert gam("y ~ s(a)", data, gamma=3).edf.item() < gam("y ~ s(a)", data).edf.item() - 0.5


@pytest.mark.parametrize("indicator", ["I({})", "as.numeric({})", "I(1 * ({}))"])
def test_two_sides_of_a_threshold_converge(data, indicator):
    low, high = (indicator.format(side) for side in ("b <= 0.5", "b > 0.5"))
    res = gam(f"count ~ s(a, by={low}) + s(a, by={high})", data, "poisson")
    expected = gam("count ~ s(a, by=I(b > 0.5))", data, "poisson")
    assert res.converged and res.deviance == pytest.approx(expected.deviance, abs=2)


def test_three_sides_converge(data):
    sides = ("b < 0.3", "(b >= 0.3) & (b < 0.6)", "b >= 0.6")
    res = gam("y ~ " + " + ".join(f"s(a, by=I({side}))" for side in sides), data)
    expected = gam("y ~ s(a, by=side)", data.assign(side=np.digitize(data["b"], [0.3, 0.6])))
    assert_allclose(res.fittedvalues, expected.fittedvalues, atol=1e-3)


NEW_TERMS = [
    ("s(lon, lat, k=12, by=g)", "y", "gaussian"),
    ("ti(lon, lat, hour, d=c(2, 1), k=c(6, 4), bs=c('gp', 'cc'))", "count", "poisson"),
    ("t2(lon, hour, k=4, bs=c('cr', 'cc'), by=c)", "amount", "gamma"),
    ("lon + s(site, lon, bs='fs', k=4)", "spread", "nb"),
    ("s(lon, g, bs='sz', k=4) + s(lon, bs='ts')", "event", "binomial"),
]


@pytest.mark.parametrize(("terms", "y", "family"), NEW_TERMS)
def test_new_terms_work_beside_an_index_saved_and_on_dask(data, terms, y, family, tmp_path):
    rows = data.assign(lon=data["lon"].mask(data.index % 60 == 0), w=data.index % 4)
    options = {"weights": "w", "knots": {"hour": [0, 24]}}
    res = gam(f"{y} ~ si(a, b, k=8) + {terms}", rows, family, **options)
    assert res.converged and res.check().converged
    assert len(res.plot(residuals=True, all_terms=True).axes) >= len(res.edf)
    plt.close("all")
    # Random curves average to nothing over the population of sites.
    options_of_mean = {"exclude": res.edf.index[-1]} if "'fs'" in terms else {}
    counted = rows.dropna().query("w > 0")
    moved = [res.predict(counted.assign(lon=at), "linear", **options_of_mean) for at in (10, 0)]
    trials = counted["w"] if family == "binomial" else None
    assert res.effect("lon", [10], 0)["estimate"].item() == pytest.approx(
        np.average(moved[0] - moved[1], weights=trials)
    )
    res.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert str(loaded.summary()) == str(res.summary())
    pd.testing.assert_series_equal(loaded.predict(rows), res.predict(rows))
    spread = gam(res.formula, dd.from_pandas(rows, npartitions=2), family, **options)
    assert spread.aic == pytest.approx(res.aic, abs=0.05)


def test_a_map_leaves_out_what_is_far_from_the_rows(data):
    res = gam("y ~ s(lon, lat)", data)
    filled = res.plot().axes[0].collections[0].get_paths()
    plt.close("all")
    assert any(path.contains_point((0, 20)) for path in filled)
    assert not any(path.contains_point((-60, 55)) for path in filled)
    with pytest.warns(GPLSIAMWarning, match="far outside"):
        res.predict({"lon": [400.0], "lat": [20.0]})


@pytest.mark.parametrize(
    ("spelling", "family", "link", "parameters"),
    [
        ("Gamma()", "gamma", "inverse", {}),
        ("Gamma", "gamma", "log", {}),
        ("Gamma(link = log)", "gamma", "log", {}),
        ("gaussian('log')", "gaussian", "log", {}),
        ("mgcv::nb(theta = 2, link = 'sqrt')", "negative_binomial", "sqrt", {"theta": 2}),
        ("negbin(3)", "negative_binomial", "log", {"theta": 3}),
        ("Tweedie(p = 1.3, link = power(0))", "tweedie", "log", {"p": 1.3}),
    ],
)
def test_families_are_read_as_r_spells_them(data, spelling, family, link, parameters):
    res = gam("I(count + 1) ~ a", data, spelling)
    assert (res.family, res.link, res.family_params) == (family, link, parameters)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("te(a, b, bs='ad')", {}, "nearest is s"),
        ("s(a, b, bs='cr')", {}, "for one covariate"),
        ("te(a, b, c, d=c(2, 2))", {}, "add up"),
        ("ti(a, b, k=c(3, 4, 5))", {}, "3 values"),
        ("t2(a, b, full=TRUE)", {}, "unknown option full"),
        ("t2(a, b, sp=c(1, 2))", {}, "3 penalties"),
        ("te(a, b, bs=c('cr', 're'))", {}, "needs a factor"),
        ("s(lon * 2, lat, bs='sos')", {}, "latitude first"),
        ("s(a, I(2 * a))", {}, "lie on a line"),
        ("s(a, id=1) + te(b, c, id=1)", {}, "one id="),
        ("s(a, b, pc=1)", {}, "pc="),
        ("s(a)", {"knots": [0, 1]}, "knots="),
        ("ti(a, b)", {"knots": {"a": [0, 1]}}, "over 2 knots"),
        ("s(a)", {"gamma": 0}, "gamma"),
        ("s(a)", {"method": "GCV.Cp"}, "nearest is 'REML'"),
        ("s(a)", {"family": "twlss()"}, "dispersion="),
        ("s(a)", {"family": "poisson(link=)"}, "Cannot read"),
    ],
)
def test_what_is_not_offered_is_named(data, terms, options, message):
    with pytest.raises(GPLSIAMError, match=message):
        gam(f"y ~ {terms}", data, **options)
