"""Pooled results have each member that has a pooled meaning, and refuse the others by name."""

import inspect

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gplsiam import GPLSIAMError, GPLSIAMResults, GPLSIAMWarning, anova, gam, pool
from gplsiam.results.joining import is_pooled


def imputed(people, name="x", count=4):
    random = np.random.default_rng(3)
    draws = (random.normal(size=600) for _ in range(count))
    return [people.assign(**{name: people[name].mask(people.index % 4 == 0, own)}) for own in draws]


@pytest.fixture
def pooled(people):
    people["count"] += (people["a"] + people["b"] > 0) * 2
    return pool([gam("count ~ g + s(x) + si(a, b)", own, "nb") for own in imputed(people)])


def test_no_member_is_silently_that_of_the_first_fit(pooled):
    for name in (name for name in dir(GPLSIAMResults) if not name.startswith("_")):
        if not hasattr(type(pooled), name):
            with pytest.raises(GPLSIAMError, match=f"{name} has no pooled meaning"):
                getattr(pooled, name)
        elif callable(member := getattr(GPLSIAMResults, name)) and name != "plot":
            ours = inspect.signature(getattr(type(pooled), name)).parameters
            assert list(ours) == list(inspect.signature(member).parameters), name
    assert is_pooled(GPLSIAMResults.attributable) and not is_pooled(GPLSIAMResults.backtest)


def test_copies_of_a_fit_pool_to_its_own_answers(people):
    res = gam("count ~ g + s(x) + si(a, b)", people, "nb")
    both, new = pool([res, res]), people[:5]
    for call in (
        lambda r: r.contrast(new, new.assign(x=0.0), exponentiate=True),
        lambda r: r.attributable("x", "minimum", by="g"),
        lambda r: r.get_prediction(new).summary_frame(obs=True),
        lambda r: r.forecast(new),
        lambda r: r.family_table,
        lambda r: r.smooth_estimates("s(x)", new, simultaneous=True)[["fit", "lower", "upper"]],
    ):
        single = call(res)
        assert_allclose(call(both)[single.columns], single, rtol=0.01, atol=0.002)


def test_predictions_are_pooled_on_the_link_scale(pooled, people):
    each = np.array(
        [f.get_prediction(people[:3], which="linear").summary_frame() for f in pooled.fits]
    )
    se = (np.mean(each[..., 1] ** 2, 0) + 1.25 * np.var(each[..., 0], 0, ddof=1)) ** 0.5
    mean = np.exp(each[..., 0].mean(0))
    assert_allclose(
        pooled.get_prediction(people[:3]).summary_frame().iloc[:, :2].T, [mean, mean * se]
    )
    assert pooled.sample(10, people[:3]).shape == (3, 10)


def test_all_imputations_take_the_values_of_the_first(pooled):
    table = pooled.effect("x", by="g", reference="minimum")
    reference = table.attrs["reference"]["q"]
    own = table[table["g"] == "q"]
    each = [fit.effect("x", own["x"], reference)["estimate"] for fit in pooled.fits]
    assert_allclose(own["estimate"], np.mean(each, axis=0), atol=1e-9)


def test_a_joint_test_is_d1(people):
    small, large = (
        pool([gam(f"y ~ a{more}", own) for own in imputed(people, "y", 6)]) for more in ("", " + g")
    )
    names = ["g[T.q]", "g[T.r]"]
    values = np.array([fit.params[names] for fit in large.fits])
    within = np.mean([fit.cov_params(names) for fit in large.fits], axis=0)
    increase = 7 / 6 * np.trace(np.linalg.solve(within, np.cov(values.T))) / 2
    statistic = values.mean(0) @ np.linalg.solve(within, values.mean(0)) / (1 + increase)
    df = 4 + 6 * (1 + 0.8 / increase) ** 2
    for table in (anova(large).loc["g"], anova(small, large).iloc[1]):
        assert_allclose(table["statistic"], statistic)
        assert_allclose(table["pvalue"], stats.f.sf(statistic / 2, 2, df), rtol=0.03)


def test_a_pooled_smooth_is_no_more_significant_than_its_typical_fit(people):
    pooled = pool([gam("a ~ s(x)", own) for own in imputed(people, count=8)])
    scores = stats.norm.isf([fit.smooth_table["pvalue"].item() for fit in pooled.fits])
    ratio = scores.mean() / (1 + 9 / 8 * scores.var(ddof=1)) ** 0.5
    assert_allclose(pooled.smooth_table["pvalue"], stats.norm.sf(ratio), atol=0.01)
    assert pooled.smooth_table["pvalue"].item() > stats.norm.sf(scores.max()) + 0.05


def test_survival_members_and_figures_are_pooled(people):
    pooled = pool(
        [
            gam(
                "Surv(time, event) ~ x + si(a, b)",
                own,
                "cox",
            )
            for own in imputed(people)
        ]
    )
    logs = [np.log(fit.survival(people[:2], [1])["estimate"]) for fit in pooled.fits]
    assert_allclose(np.log(pooled.survival(people[:2], [1])["estimate"]), np.mean(logs, axis=0))
    assert f"{np.exp(pooled.params['x']):.4f}" in str(pooled.summary(exponentiate=True))
    assert pooled.test_proportional_hazards()["pvalue"].between(0, 1).all()
    for figure in (
        pooled.plot_survival(people[:2]),
        pooled.plot_effect("x", exponentiate=True),
        pooled.plot_index(),
        pooled.plot(simultaneous=True),
    ):
        assert figure.axes[0].has_data()


def test_groups_that_an_imputation_lacks_are_refused(people):
    frames = [people.assign(k=(people.index % 2).where(people.index > 0, own)) for own in (0, 5)]
    with pytest.raises(GPLSIAMError, match="differ in their groups"):
        pool([gam("y ~ x * k", own) for own in frames]).slope("x", by="k")


@pytest.fixture(scope="module")
def copies():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(300, 2)), columns=["x", "z"])
    data["y"] = random.poisson(np.exp(0.3 * data["x"] + 0.05 * data["x"] ** 2)).clip(max=3)
    return [data.assign(x=data["x"].mask(data.index < 90, random.normal(size=300))) for _ in "abcd"]


def test_the_error_of_a_curves_effect_is_rubins(copies):
    fits = [gam("y ~ s(x)", each, "poisson") for each in copies]
    each = pd.concat([fit.effect("x", 1.5, 0) for fit in fits])
    variance = (each["se"] ** 2).mean() + 1.25 * each["estimate"].var()
    assert_allclose(pool(fits).effect("x", 1.5, 0)["se"] ** 2, variance)


def test_fits_of_other_offsets_categories_or_noise_are_not_pooled(copies):
    first, second = copies[:2]
    for family, data, options, what in [
        ("poisson", second, {"offset": "z"}, "offset"),
        ("ordinal", second.assign(y=second["y"].replace(2, 1)), {}, "categories"),
        ("gaussian", second, {"dispersion": "~ z"}, "noise"),
    ]:
        with pytest.raises(GPLSIAMError, match=what):
            pool([gam("y ~ x", first, family), gam("y ~ x", data, family, **options)])


def test_rows_with_no_group_are_reported(copies):
    data = copies[0].assign(g=np.where(np.arange(300) < 30, None, "a"))
    with pytest.warns(GPLSIAMWarning, match="g is missing in 30 rows"):
        gam("y ~ x", data, "poisson").attributable("x", 0, by="g")
