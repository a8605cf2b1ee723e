"""`meta`, against metafor and against a known truth."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, gam, load, meta, pool


@pytest.fixture(scope="module")
def fits(cities):
    formula = "deaths ~ te(lags(temp, 3), k=4, fx=True)"
    return {f"c{name}": gam(formula, own, "poisson") for name, own in cities.groupby("city")}


def test_it_equals_metafor(fits, in_dlnm):
    found, expected = meta(fits, "temp", [0.05, 0.95]), in_dlnm["meta"]
    assert_allclose(found.estimates["estimate"], expected["y"], atol=1e-6)
    for name in ("estimate", "se", "lower"):
        assert_allclose(found.effects[name], expected[name], 1e-4)
    assert_allclose(found.blups["estimate"], expected["blups"], atol=1e-5)
    assert_allclose(np.ravel(found.between), expected["between"], 1e-3)
    assert_allclose(
        found.heterogeneity[["Q", "df", "I2"]], [expected["Q"], 14, 1 - 14 / expected["Q"]], 1e-5
    )
    twice = {name: pool([own, own]) for name, own in fits.items()}
    assert_allclose(meta(twice, "temp", [0.05, 0.95]).effects, found.effects, 1e-5)


def test_many_points_of_one_curve_are_pooled_as_its_coefficients_are(fits):
    few = meta(fits, "temp", at=[12, 18, 21], reference=15).effects
    many = meta(fits, "temp", at=range(12, 22), reference=15).effects.set_index("temp")
    assert_allclose(many.loc[few["temp"]], few.drop(columns="temp"), 1e-3)
    assert not many.loc[15].any()


def test_a_fit_counts_only_within_its_own_range(fits, cities):
    found = meta(fits, "temp", at=[30], reference=15)
    warm = cities[cities["day"] > 3].groupby("city")["temp"].max() >= 30
    assert 1 < warm.sum() < 8 and list(found.blups["group"]) == [f"c{j}" for j in warm.index[warm]]
    fewer = meta({name: fits[name] for name in found.blups["group"]}, "temp", at=30, reference=15)
    assert_allclose(found.effects, fewer.effects, 1e-5)


def test_the_plot_has_each_fit_over_its_own_range_about_the_pooled_curve(fits, cities):
    found = meta(fits, "temp", [0.05, 0.95], "minimum", exponentiate=True)
    lines, pooled = found.plot().axes[0].lines, found.curves[0]
    for line, (_, own) in zip(lines, cities[cities["day"] > 3].groupby("city")):
        assert_allclose(line.get_xdata()[[0, -1]], own["temp"].quantile([0.01, 0.99]))
    assert_allclose(lines[8].get_ydata(), pooled["estimate"])
    assert_allclose(pooled[pooled["quantile"].isin([0.05, 0.95])], found.effects, 1e-6)
    assert 0.998 < pooled["estimate"].min() <= 1
    plt.close("all")


def test_refusals(fits, cities, tmp_path):
    fits["c1"].save(tmp_path / "model")
    tied = cities.assign(temp=cities["temp"].clip(15))
    for given, options, message in [
        ({"c1": fits["c1"]}, {}, "two or more"),
        (fits | {"odd": gam("deaths ~ temp", cities)}, {}, "different scales"),
        (fits | {"odd": gam("deaths ~ day", cities, "poisson")}, {}, "In the fit 'odd'"),
        (fits | {"odd": load(tmp_path / "model")}, {}, "without its rows"),
        (fits | {"odd": gam("deaths ~ temp", tied, "quasipoisson")}, {}, "ties"),
        (fits, {"quantiles": [5, 95]}, "from 0 to 1"),
        (fits, {"quantiles": 0.5}, "nothing to pool"),
        (fits, {"at": 25}, "give reference="),
        (fits, {"at": 80, "reference": 15}, "fewer than two"),
        (fits, {"lag": "each"}, "one lag"),
    ]:
        with pytest.raises(GPLSIAMError, match=message):
            meta(given, "temp", **options)


@pytest.mark.statistical
def test_limits_allow_for_the_smoothing_bias_that_all_fits_share(make):
    """Each fit is too small to show the bend, so the mean of their effects is far off."""
    frames = [make(100, seed).assign(y=lambda d: d.x**2 / 8 + d.a) for seed in range(60)]
    found = meta([gam("y ~ s(x, k=8)", own) for own in frames], "x", at=1.6, reference=0)
    effect = found.effects.iloc[0]
    assert effect["estimate"] + 3 * effect["se"] < 0.32
    assert effect["lower"] < 0.32 < effect["upper"]
    assert found.undersmoothed["estimate"].item() == pytest.approx(0.32, abs=0.07)


def test_an_index_is_pooled_with_one_sign_whichever_its_fits_have(make):
    frames = [make(300, seed).assign(y=lambda d: np.exp(d.x / 2) + 0.2 * d.c) for seed in range(7)]
    free, signed = (
        [gam(f"y ~ s(index({names}, name='u'), k=8)", own) for own in frames]
        for names in ("a, x", "x, a")
    )
    signs = [np.sign(own.index_coefs["coef"].iloc[1]) for own in free]
    assert len(set(signs)) == 2
    ours, theirs = (meta(own, "u", [0.1, 0.9]).effects["estimate"] for own in (free, signed))
    assert_allclose(ours[:: int(np.sign(sum(signs)))], theirs, 1e-3)
    ours = pool(free).effect("u", signs[0], 0)
    assert_allclose(
        ours[["estimate", "se"]], pool(signed).effect("u", 1, 0)[["estimate", "se"]], 1e-3
    )
    assert pool(free).minimum("u")["estimate"].item() * signs[0] < -1.5
    other = gam("y ~ s(index(x, a, name='u'), k=8)", frames[0].assign(y=lambda d: d.a + d.c))
    with pytest.raises(GPLSIAMError, match="do not agree"):
        meta([*signed, other], "u")


def test_the_minimum_is_that_of_all_lags_whichever_are_shown(fits):
    found = [meta(fits, "temp", 0.95, "minimum", lag=lag).reference for lag in (None, 0, (2, 3))]
    assert len(set(found)) == 1
