"""Effects as weighted means over rows, against statsmodels and against `predict`."""

import numpy as np
import pandas as pd
import pytest
import scipy
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, GPLSIAMWarning, datasets, gam
from tests.by_hand import jacobian


def test_every_row_counts_however_many_there_are():
    data = pd.DataFrame(
        {"x": np.linspace(0, 1, 240_000), "g": pd.Categorical(list("pqr") * 80_000)}
    )
    data["y"] = data.x * data.g.map({"p": 3, "q": 0, "r": 0}).astype(float) + np.sin(data.index)
    res = gam("y ~ x * g", data)
    assert res.effect("x", reference=0)["estimate"].iloc[-1] == pytest.approx(1, abs=0.01)
    assert res.effect("x", by="g").groupby("g").size().tolist() == [50] * 3


@pytest.mark.parametrize("ratio", [False, True])
def test_trials_count_and_the_errors_are_the_delta_methods(data, ratio):
    data["n"] = np.where(data.a > 0, 40, 2)
    data["k"] = np.random.default_rng(0).binomial(
        data.n, scipy.special.expit(data.a + data.a * data.x)
    )
    res = gam("cbind(k, n - k) ~ a * x", data, "binomial")
    theirs = smf.glm("k + I(n - k) ~ a * x", data, family=sm.families.Binomial()).fit()

    def effect(beta):
        means = [
            np.average(
                scipy.special.expit(beta[0] + beta[1] * data.a + (beta[2] + beta[3] * data.a) * x),
                weights=data.n,
            )
            for x in (1, 0)
        ]
        return np.log(means[0] / means[1]) if ratio else means[0] - means[1]

    slopes = jacobian(effect, theirs.params.to_numpy())
    value, se = effect(theirs.params.to_numpy()), (slopes @ theirs.cov_params() @ slopes) ** 0.5
    for options in ({}, {"data": data}, {"weights": "n"}, {"weights": data.n.to_numpy()}):
        found = res.effect("x", [1], 0, which="mean", ratio=ratio, **options)
        assert_allclose(
            found[["estimate", "se"]].iloc[0], [np.exp(value) if ratio else value, se], 1e-5
        )


def test_attributable_events_follow_weights_offsets_and_groups(data):
    offset = data.o.to_numpy()
    res = gam("I(count / w) ~ x + a", data, "poisson", weights="w", offset=offset)
    events = data.w * (res.fittedvalues - res.predict(data.assign(x=0), offset=offset))
    for options in ({}, {"data": data, "offset": offset}):
        assert res.attributable("x", 0, **options).estimate["number"] == pytest.approx(events.sum())
    parts = res.attributable("x", 0, by="g").xs("number", level=1)
    assert_allclose(parts["estimate"], events.groupby(data.g).sum())


def test_the_attributable_fraction_of_one_exposure_has_the_limits_of_its_rate_ratio(data):
    res = gam("count ~ x", data, "poisson")
    fraction = res.attributable("x", 0, data=data.assign(x=1.0)).loc["fraction"]
    assert_allclose(fraction[["lower", "upper"]], 1 - np.exp(-res.conf_int().loc["x"]), rtol=1e-6)


def test_part_of_a_series_given_as_data_says_what_it_lost(data):
    res = gam("count ~ si(lags(a, 3))", data, "poisson")
    with pytest.warns(GPLSIAMWarning, match="history.*3 rows"):
        res.attributable("a", 0, data=data[100:200])


def test_an_effect_has_the_interval_of_the_same_prediction():
    data, truth = datasets.simulate("weak", seed=1)
    res = gam(truth.formula, data, truth.family)
    row = data[:1]
    names = res.index_coefs.index.get_level_values("covariate")
    other = row.assign(**{names[0]: row[names[0]] + 1})
    draws = res.sample(4000, pd.concat([other, row]), "linear").to_numpy()
    found = res.contrast(other, row).iloc[0]
    limits = np.quantile(draws[0] - draws[1], [0.025, 0.975])
    assert found["upper"] - found["lower"] == pytest.approx(np.ptp(limits), rel=0.1)


def test_steps_and_quantiles_move_the_covariates_in_every_term(data):
    res = gam("y ~ si(a, log(positive), k=6) + I(a**2)", data)
    logs = np.log(data.positive)

    def mean(a, log):
        return res.predict(data.assign(a=a, positive=np.exp(log))).mean()

    now = mean(data.a, logs)
    iqr = [np.ptp(each.quantile([0.25, 0.75])) for each in (data.a, logs)]
    for step, (on_a, on_log) in {
        0.2: (0.2, 0.2),
        "iqr": iqr,
        "sd": (data.a.std(), logs.std()),
    }.items():
        found = res.index_effect(step=step)["estimate"].item()
        assert found == pytest.approx(mean(data.a + on_a, logs + on_log) - now)
    at = [mean(data.a.quantile(q), logs.quantile(q)) for q in (0.1, 0.9, 0.5)]
    assert_allclose(res.index_effect(quantiles=[0.1, 0.9])["estimate"], np.array(at[:2]) - at[2])
    with pytest.raises(GPLSIAMError, match="step="):
        gam("y ~ si(a, log(positive), k=6) + positive", data).index_effect()


def test_differences_and_slopes_are_the_coefficients_of_a_linear_model(data):
    theirs = smf.ols("y ~ g * (a + b)", data).fit()
    res = gam("y ~ g * (a + b)", data)
    names = ["g[T.q]:a", "g[T.r]:a"]
    for table in (
        res.slope("a", "g", difference=True),
        res.effect("a", [1], 0, "g", difference=True),
    ):
        assert table["g"].tolist() == ["q", "r"]
        assert_allclose(
            table[["estimate", "se"]].T, [theirs.params[names], theirs.bse[names]], 1e-6
        )
        assert_allclose(table["pvalue"], 2 * scipy.stats.norm.sf(theirs.tvalues[names].abs()), 1e-5)
    found = gam("y ~ si(a, b, by=g, sp=1e12)", data).index_effect(step=0.1, difference=True)
    expected = [0.1 * theirs.params[[f"g[T.{g}]:a", f"g[T.{g}]:b"]].sum() for g in "qr"]
    assert_allclose(found["estimate"], expected, atol=1e-4)


@pytest.mark.parametrize(
    "method", ["effect", "slope", "index_effect", "attributable", "plot_effect"]
)
def test_the_way_out_of_a_missing_offset_exists(data, method):
    res = gam("count ~ si(a, b, k=5)", data, "poisson", offset=data.o.to_numpy())
    arguments = {"index_effect": (), "attributable": ("a", 0)}.get(method, ("a",))
    options = {"data": data} | ({} if method == "attributable" else {"which": "mean"})
    with pytest.raises(GPLSIAMError, match="pass offset="):
        getattr(res, method)(*arguments, **options)
    assert getattr(res, method)(*arguments, **options, offset=data.o) is not None
