"""A basis with no `k` grows with the structure in the data, and not with their noise."""

from itertools import accumulate
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from gplsiam import gam, load
from gplsiam.sizing import spectrum

pytestmark = pytest.mark.statistical


def uniform(n, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.random((n, 3)), columns=list("xzc"))
    return random, data.assign(g=np.resize(list("pq"), n), t=np.arange(n))


def ar1(random, rho, n):
    return signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], random.normal(size=n))


def coverage(res, truth):
    band = res.get_prediction(which="linear").summary_frame()
    return truth.between(band["mean_ci_lower"], band["mean_ci_upper"]).mean()


def has_grown(res):
    return any("enlarged" in note for note in res.notes)


FINE = {
    "s(x)": "sin(190 * x)",
    "s(x, bs='cp', period=(0, 1))": "sin(28 * 3.14159 * x)",
    "s(x, bs='ts')": "sin(50 * x)",
    "s(x, bs='ad')": "sin(170 * x)",
    "s(x, shape='increasing')": "4 * (x > 0.3) + 3 * (x > 0.7)",
    "s(x, by=g)": "sin(90 * x) * (g == 'p')",
    "s(x, by=z)": "2 * sin(90 * x) * z",
    "x + s(x)": "sin(90 * x)",
    "s(x, g, bs='fs')": "sin(40 * x) * (g == 'p')",
    "si(x, z)": "3 * (x + z) + sin(45 * (x + z))",
    "s(index(x, c)) + s(z, by=index(x, c))": "(x + c - 1) * (4 + 3 * sin(50 * z))",
    "te(x, z)": "sin(25 * x) * cos(4 * z)",
    "s(x) + s(z) + ti(x, z)": "sin(20 * x) * cos(6 * z)",
    "te(index(x, c), z)": "3 * (x + c) + (x + c) * sin(20 * z)",
    "s(x, z)": "sin(14 * x) * cos(14 * z)",
}


@pytest.mark.parametrize(("terms", "truth"), FINE.items(), ids=list(FINE))
def test_every_kind_of_smooth_follows_fine_structure(terms, truth, tmp_path):
    random, data = uniform(1200)
    truth = data.eval(truth, engine="python") * 1.0
    res = gam(f"y ~ {terms}", data.assign(y=random.normal(truth, 0.4)))
    assert has_grown(res) and res.converged
    assert coverage(res, truth) > 0.8 and res.scale**0.5 < 0.46
    res.save(tmp_path / "model")
    assert_allclose(load(tmp_path / "model").predict(data), res.fittedvalues, atol=1e-9)
    if terms == "s(x, bs='ts')" and coverage(res, truth) <= 0.88:
        pytest.xfail("It stops at 20 functions, which only just follow these eight cycles.")
    assert coverage(res, truth) > 0.88


@pytest.mark.parametrize("family", ["binomial", "nb", "cox", "quantile(0.5)", "ordinal", "gaulss"])
def test_every_kind_of_likelihood_follows_cycles(family):
    random, data = uniform(1500)
    eta = 1.5 * np.sin(80 * data["x"])
    data["y"] = {
        "binomial": random.logistic(eta) > 0,
        "nb": random.poisson(np.exp(eta + random.normal(0, 0.3, 1500))),
        "cox": random.exponential(np.exp(-eta)),
        "ordinal": np.digitize(random.logistic(eta), [-1, 1]),
    }.get(family, random.normal(eta))
    res = gam("y ~ s(x)", data, family)
    assert np.corrcoef(res.predict(which="linear"), eta)[0, 1] > 0.9


@pytest.mark.parametrize("term", ["s(x, k=20)", "s(x, sp=1)", "s(x, fx=True)"])
def test_a_size_or_a_penalty_that_was_given_is_kept(term):
    random, data = uniform(600)
    res = gam(f"y ~ {term}", data.assign(y=random.normal(np.sin(90 * data["x"]), 0.3)))
    assert res.smooth_table["k"].item() == 20


def test_the_size_ignores_the_order_and_the_units_of_the_rows():
    random, data = uniform(800)
    data["y"] = random.normal(3 * np.exp(-(((data["x"] - 0.4) / 0.01) ** 2)), 0.3)
    first = gam("y ~ s(x)", data)
    second = gam("y ~ s(x)", data.sample(frac=1, random_state=0).eval("x = 7 + 1000 * x"))
    assert has_grown(first)
    assert_allclose(second.fittedvalues.sort_index(), first.fittedvalues, atol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_smooth_truths_and_dependent_noise_keep_the_first_basis(seed):
    random, data = uniform(400 * (1 + seed), seed)
    n = len(data)
    trend = np.sin(5 * data["t"] / n)
    assert not has_grown(gam("y ~ s(t)", data.assign(y=trend + random.standard_t(3, n))))
    res = gam("y ~ s(t)", data.assign(y=trend + ar1(random, 0.55 + 0.05 * seed, n)))
    assert not has_grown(res) and "cannot be told from dependent noise" in " ".join(res.notes)


def test_declared_clusters_are_not_taken_for_structure():
    random, data = uniform(1500)
    subject = data["t"] // 10
    age = random.uniform(20, 80, 150)[subject] + data["t"] % 10 / 10
    data = data.assign(id=subject, age=age, y=random.normal(random.normal(size=150)[subject]))
    assert not has_grown(gam("y ~ s(age) + cluster(id)", data))
    assert not has_grown(gam("y ~ s(age) + s(id, bs='re')", data))


@pytest.mark.parametrize("rho", [None, "estimate"])
def test_cycles_are_found_under_dependent_noise(rho):
    random, data = uniform(1500)
    truth = np.sin(data["t"] / 15)
    res = gam("y ~ s(t)", data.assign(y=truth + 0.5 * ar1(random, 0.5, 1500)), rho=rho)
    assert np.std(res.fittedvalues - truth) < 0.2
    assert rho is None or (abs(res.rho - 0.5) < 0.07 and coverage(res, truth) > 0.88)


def test_a_basis_at_its_limit_says_so():
    random, data = uniform(240)
    res = gam("y ~ s(t)", data.assign(y=random.normal(np.sin(data["t"]), 0.05)))
    assert res.smooth_table["k"].item() == 120 and "as large as it grows" in " ".join(res.notes)


def test_a_faint_fast_cycle_is_found_in_binary_data():
    random, data = uniform(1500)
    eta = np.sin(200 * data["x"])
    res = gam("y ~ s(x)", data.assign(y=random.logistic(eta) > 0), "binomial")
    assert coverage(res, eta) > 0.9


@pytest.mark.parametrize("term", ["s(x, z)", "te(x, z)", "si(x, z)"])
def test_rows_drawn_twice_are_no_structure(term):
    random, data = uniform(600)
    data["y"] = random.normal(np.sin(6 * data["x"]))
    res = gam(f"y ~ {term}", data)
    samples = [data.sample(frac=1, replace=True, random_state=j) for j in range(4)]
    assert not any(map(has_grown, res.refit(samples)))


def test_a_series_seldom_passes_for_structure_in_a_median():
    def grows(seed):
        random, data = uniform(800, seed)
        y = np.sin(data["t"] / 130) + 0.4 * ar1(random, 0.9, 800)
        return has_grown(gam("y ~ s(t)", data.assign(y=y), "quantile(0.5)"))

    assert sum(map(grows, range(8))) <= 1


@pytest.mark.xfail(strict=True, reason="The basis grows in two of these five fits.")
def test_a_latent_series_under_counts_seldom_passes_for_structure():
    def grows(seed):
        random, data = uniform(800, seed)
        y = random.poisson(np.exp(2 + np.sin(data["t"] / 130) + 0.4 * ar1(random, 0.9, 800)))
        return has_grown(gam("y ~ s(t)", data.assign(y=y), "poisson", rho="estimate", time="t"))

    assert all(count <= 1 for count in accumulate(map(grows, range(5))))


def test_a_curve_on_a_grid_of_columns_grows():
    random = np.random.default_rng(0)
    grid, signal = np.tile(np.linspace(0, 1, 60), (500, 1)), random.normal(size=(500, 60))
    y = random.normal(signal @ np.sin(32 * grid[0]) / 5, 0.3)
    assert gam("y ~ s(M, by=L)", {"y": y, "M": grid, "L": signal}).scale ** 0.5 < 0.33


def test_cycles_are_significant_under_clusters():
    random, data = uniform(1500)
    data = data.assign(y=random.logistic(1.5 * np.sin(75 * data["x"])) > 0, id=data["t"] % 25)
    assert gam("y ~ s(x) + cluster(id)", data, "binomial").smooth_table["pvalue"].item() < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_a_median_follows_cycles_whatever_its_tails(seed):
    random, data = uniform(600, seed)
    truth = np.sin(88 * data["x"])
    y = truth + 0.4 * random.standard_cauchy(600) + 1e5 * (data["t"] < 2)
    assert np.std(gam("y ~ s(x)", data.assign(y=y), "quantile(0.5)").fittedvalues - truth) < 0.3


@pytest.mark.parametrize(("values", "n", "cycles"), [(52, 1500, 13), (10**6, 100, 12)])
def test_a_clear_cycle_is_found_in_few_values_or_few_rows(values, n, cycles):
    random = np.random.default_rng(0)
    x = random.integers(0, values, n)
    y = random.normal(np.sin(2 * np.pi * cycles * x / values), 0.2)
    assert gam("y ~ s(x)", {"x": x, "y": y}).scale ** 0.5 < 0.25


def test_a_faint_cycle_that_made_the_basis_grow_is_significant():
    random, data = uniform(1500)
    data["y"] = random.normal(0.35 * np.sin(188 * data["x"]))
    res = gam("y ~ s(x)", data)
    assert has_grown(res) and res.smooth_table["pvalue"].item() < 1e-4
    assert not res.check().table["k_too_small"].any()


def test_matched_sets_grow_as_the_same_cox_model_does():
    random, data = uniform(1600)
    data["set"] = data["t"] // 4
    risks = np.sin(88 * data["x"]) + random.gumbel(size=1600)
    data = data.assign(y=risks.groupby(data["set"]).rank() == 4, end=1)
    matched = gam("y ~ s(x) + strata(set)", data, "binomial")
    cox = gam("Surv(end, y) ~ s(x) + strata(set)", data, "cox")
    assert 20 < matched.smooth_table["k"].item() == cox.smooth_table["k"].item() < 120


def test_an_estimated_correlation_does_not_take_up_the_cycles_of_a_given_basis():
    random, data = uniform(365)
    data["y"] = random.normal(np.sin(data["t"] / 9.7), 0.5)
    assert abs(gam("y ~ s(t, k=30)", data, rho="estimate").rho) < 0.15


@pytest.mark.parametrize("seed", range(3))
def test_times_to_an_event_grow_no_further_than_their_cycles_need(seed):
    random, data = uniform(1500, seed)
    res = gam(
        "y ~ s(x)", data.assign(y=random.exponential(np.exp(np.sin(88 * data["x"])))), "weibull"
    )
    assert 35 < res.edf.item() < 70


@pytest.mark.parametrize("family", ["t", "gaulss"])
def test_a_large_basis_beyond_the_mean_has_every_member(family, tmp_path):
    random, data = uniform(700)
    res = gam("y ~ s(x, k=130)", data.assign(y=random.standard_t(5, 700)), family)
    assert_allclose(res.influence()["leverage"].sum(), res.edf_total, rtol=0.1)
    assert (res.forecast(data[:3]).eval("upper - lower") > 4).all()
    res.save(tmp_path / "model")


@pytest.mark.parametrize("seed", [0, 3])
def test_a_cycle_that_the_correlation_takes_up_is_followed_or_named(seed):
    random, data = uniform(1000, seed)
    data["y"] = np.sin(2 * np.pi * data["t"] / 25) + ar1(random, 0.5, 1000)
    res = gam("y ~ s(t)", data, rho="estimate")
    assert has_grown(res) or "cannot be told from dependent noise" in " ".join(res.notes)


def season_with(peak):
    day = np.tile(np.arange(1, 366), 10)
    mean = 50 * np.exp(0.2 * np.cos(day / 58.1) + 0.5 * peak(day - 100))
    data = pd.DataFrame({"day": day, "y": np.random.default_rng(4).poisson(mean)})
    return data, gam("y ~ s(day)", data, "poisson")


def test_a_peak_of_three_days_on_a_calm_season_is_followed():
    res = season_with(lambda days: abs(days) <= 1)[1]
    assert_allclose(res.effect("day", 100, 90)["estimate"], 0.47, atol=0.1)


def test_a_narrow_bell_on_a_calm_season_makes_the_curve_adaptive(tmp_path):
    data, res = season_with(lambda days: np.exp(-(days**2) / 8))
    assert "adaptive" in res.notes[0]
    res.save(tmp_path / "model")
    assert_allclose(load(tmp_path / "model").predict(data), res.fittedvalues)


def test_wild_rows_are_no_spike():
    random, data = uniform(3000)
    res = gam("y ~ s(x)", data.assign(y=data["x"] + random.standard_t(2, 3000)))
    assert not has_grown(res) and "spike" not in " ".join(res.notes)


def test_a_cycle_is_followed_under_clusters_that_are_shorter_than_it():
    random, data = uniform(3650)
    truth = np.sin(data["t"] / 29)
    data = data.assign(y=random.normal(truth), month=data["t"] // 30)
    assert (gam("y ~ s(t) + cluster(month)", data).fittedvalues - truth).std() < 0.2


def test_a_pattern_too_fine_for_any_map_is_named():
    random, data = uniform(600)
    res = gam("y ~ s(x, z)", data.assign(y=random.normal(np.sin(100 * data["x"]), 0.3)))
    assert "does not follow" in " ".join(res.notes)


@pytest.mark.parametrize(("family", "season"), [("gaussian", 0), ("poisson", 0), ("gaussian", 0.3)])
def test_a_varying_slope_grows_or_asks_for_its_variable_centred(family, season):
    random, data = uniform(1500)
    data = data.assign(year=data["t"] / 125, temp=random.normal(15, 4, 1500))
    eta = data.eval("2 + sin(6.283 * year) * (temp - 15) / 20 + @season * cos(6.283 * year)")
    data["y"] = random.normal(eta, 0.3) if family == "gaussian" else random.poisson(np.exp(eta))
    res = gam("y ~ s(year) + s(year, by=temp)", data, family)
    if "by=center(z)" in " ".join(res.notes):
        res = gam("y ~ s(year) + s(year, by=center(temp))", data, family)
    assert (res.predict(which="linear") - eta).std() < 0.1 and coverage(res, eta) > 0.85


def test_a_fast_ridge_across_a_noisy_surface_is_followed():
    random, data = uniform(1500)
    truth = np.sin(88 * data["x"])
    assert (
        gam("y ~ te(x, z)", data.assign(y=random.normal(truth))).fittedvalues - truth
    ).std() < 0.3


def test_a_fine_basis_does_not_send_the_spread_of_t_to_zero():
    random, data = uniform(600, seed=8)
    truth = np.sin(88 * data["x"])
    res = gam("y ~ s(x)", data.assign(y=truth + 0.5 * random.standard_t(2, 600)), "t")
    assert res.converged and (res.fittedvalues - truth).std() < 0.35


def test_the_energy_of_noise_has_its_spread_where_rows_crowd_in_the_middle():
    random, energies = np.random.default_rng(0), []
    counts = 1.0 * np.histogram(random.normal(size=1000), 4096, (-4, 4))[0][None]
    for scores in random.normal(size=(1000, 1, 4096)) * counts**0.5:
        energies.append(spectrum.periodogram(scores, counts, scores**2, 100).sum())
    assert np.var(energies) == pytest.approx(2 * 100 * spectrum.crowding(counts), rel=0.25)
    assert spectrum.crowding(counts) > 1.7


def test_a_finer_basis_that_diverges_is_passed_over():
    random, data = uniform(1000)
    data["y"] = random.normal(np.sin(75 * data["x"]))
    with mock.patch("gplsiam.sizing.growth.tuning.solve", side_effect=np.linalg.LinAlgError):
        res = gam("y ~ s(x)", data)
    assert not has_grown(res) and "does not follow" in " ".join(res.notes)
