"""Levels and groups that are eliminated in blocks give what the dense equations give."""

import tracemalloc

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, anova, gam, load
from gplsiam.fitting.passes.rows import Rows
from gplsiam.fitting.solver import Solver
from gplsiam.likelihoods.units import Unit
from gplsiam.linalg.bordered import Bordered
from gplsiam.search.subsample import pilot_solver

pytestmark = pytest.mark.statistical


def cohort(n, levels, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.random((n, 4)), columns=list("xabc"))
    data["id"] = np.sort(random.integers(levels, size=n))
    data["first"] = data["id"].diff() != 0
    data["school"] = data["id"] // 5
    data["rater"] = random.integers(70, size=n)
    data["site"] = pd.Categorical(data["id"] % 50)
    data["w"] = random.integers(4, size=n)
    effects = random.normal(size=(4, max(levels, 70)))
    eta = np.sin(6 * data["x"] + 0.3 * effects[0, data["site"].astype(int)])
    eta += 2 * np.tanh(3 * data["a"] + 2 * data["b"] - 2.5) + 0.3 * effects[3, data["school"]]
    eta += 0.6 * effects[1, data["id"]] + 0.4 * effects[2, data["rater"]]
    return data.assign(y=random.normal(eta, 0.5), count=random.poisson(np.exp(eta / 2 + 1)))


@pytest.fixture(scope="module")
def data():
    return cohort(3000, 420)


def dense_fit(monkeypatch, *arguments, **options):
    """Return what `described` gives with every matrix written out."""
    with monkeypatch.context() as patch:
        for module in ("fitting.design", "linalg.mixed"):
            patch.setattr(f"gplsiam.{module}.MOST_DENSE", 10**9)
        for module in ("random_effect", "product.product", "spline", "product.tensor"):
            patch.setattr(f"gplsiam.terms.{module}.MOST_FILLED", 10**9)
        res = gam(*arguments, **options)
        assert not res._estimate.design.is_sparse
        return described(res, arguments[1])


def described(res, data):
    last = res.edf.index[-1]
    rows = res.get_prediction(data[::20]).summary_frame()
    return {
        "fit": rows[["mean", "mean_se"]],
        "limits": rows[["mean_ci_lower", "mean_ci_upper"]].sub(rows["mean"], axis=0),
        "errors": res.bse,
        "edf": np.array([*res.edf, res._estimate.test_edf.sum(), res.aic]),
        "tests": res.smooth_table["statistic"][: -1 if "fs" in res.formula else None],
        "band": res.smooth_estimates(last, n=3, intercept=True)[["fit", "se", "upper"]],
        "leverage": res.influence()["leverage"],
        "effect": res.effect("x", [0.2], 0.7),
        "rho": res.rho,
    }


RE = "s(x, k=8) + si(a, b, k=8) + s(id, bs='re')"
MODELS = [
    (f"y ~ {RE}", {}),
    (f"count ~ {RE}", {"family": "nb", "weights": "w"}),
    (f"y ~ s(rater, bs='re') + {RE}", {}),
    (f"y ~ s(school, bs='re') + s(c, C(id), bs='re') + {RE}", {}),
    (f"y ~ {RE}", {"rho": "estimate", "ar_start": "first"}),
    (f"y ~ {RE}", {"rho": 0.3}),
    (f"y ~ {RE}", {"dispersion": "~ c"}),
    (f"y ~ {RE}", {"cov_type": "cluster", "groups": "school"}),
    ("y ~ s(x, k=8) + si(a, b, c, sign=1, shape='increasing') + s(id, bs='re')", {}),
    ("y ~ x + si(a, b, c, penalty='ridge') + s(id, bs='re')", {"select": True}),
    ("y ~ a + x + s(x, C(school), bs='fs', k=5)", {}),
    ("y ~ si(a, b, k=8) + s(x, by=site, k=10)", {}),
    ("y ~ s(x) + si(a, b, by=site, k=9, sp=1)", {}),
    ("y ~ s(x, k=130) + te(a, b, k=16) + s(rater, bs='re', by=c)", {}),
]


@pytest.mark.parametrize(("formula", "options"), MODELS)
def test_blocks_give_what_dense_equations_give(data, monkeypatch, formula, options):
    res = gam(formula, data, **options)
    assert res.converged and res._estimate.design.is_sparse
    expected = dense_fit(monkeypatch, formula, data, **options)
    # Slow indices of groups take other steps, and stop within the tolerance of the same point.
    slack = 2e-2 if "si(a, b, by" in formula else 2e-3
    for name, ours in described(res, data).items():
        assert_allclose(ours, expected[name], rtol=slack, atol=slack / 10, err_msg=name)


def test_a_linear_factor_of_many_levels_equals_statsmodels():
    data = cohort(2500, 550, seed=1)
    res, expected = gam("y ~ x + a + C(id)", data), smf.ols("y ~ x + a + C(id)", data).fit()
    assert res._estimate.design.is_sparse
    assert_allclose(res.params, expected.params[res.params.index], atol=1e-8)
    assert_allclose(res.bse, expected.bse[res.params.index], rtol=1e-6)
    assert_allclose([res.llf, res.df_resid], [expected.llf, expected.df_resid], rtol=1e-5)


def test_a_variance_is_that_of_statsmodels(data):
    ours = gam("y ~ x + a + s(id, bs='re')", data)
    theirs = smf.mixedlm("y ~ x + a", data, groups="id").fit()
    assert ours.random_variances.item() == pytest.approx(theirs.cov_re.iloc[0, 0], rel=1e-2)
    assert_allclose(ours.bse[:3], theirs.bse_fe, rtol=1e-2)


def test_draws_have_the_covariance(data):
    res = gam(f"y ~ s(rater, bs='re') + {RE}", data)
    rows = data[::300]
    errors = res.get_prediction(rows).summary_frame()["mean_se"]
    assert_allclose(res.sample(4000, rows).std(axis=1), errors, rtol=0.06)
    band = res.smooth_estimates("s(id)", simultaneous=True)
    assert_allclose((band["upper"] - band["fit"]) / band["se"], 3.84, atol=0.12)  # Šidák's


def test_random_curves_are_tested_at_their_level():
    pvalues = []
    for seed in range(20):
        rows = cohort(900, 90, seed).assign(y=np.random.default_rng([1, seed]).normal(size=900))
        pvalues += [gam("y ~ s(x, C(id), bs='fs', k=5)", rows).smooth_table["pvalue"].item()]
    assert 0.3 < np.mean(pvalues) < 0.7
    assert (
        gam("y ~ s(x, C(id), bs='fs', k=5)", cohort(900, 90)).smooth_table["pvalue"].item() < 1e-6
    )


def test_forty_thousand_levels_need_no_matrix_of_their_size(tmp_path):
    rows = cohort(70_000, 45_000)
    tracemalloc.start()
    try:
        res = gam(f"y ~ s(rater, bs='re') + {RE}", rows)
        text = str(res.summary())
        assert tracemalloc.get_traced_memory()[1] < 400e6
    finally:
        tracemalloc.stop()
    assert isinstance(res._estimate.information, Bordered) and text.count("\n") < 50
    assert res.random_variances["s(id)"] == pytest.approx(0.6**2 + 0.3**2, rel=0.15)
    res.save(tmp_path / "model", include_data=False)
    loaded = load(tmp_path / "model")
    assert str(loaded.summary()) == text
    new = rows[-5:].assign(id=[*rows["id"][-4:], -1])
    pd.testing.assert_frame_equal(*(r.get_prediction(new).summary_frame() for r in (res, loaded)))
    assert res.predict(new).iloc[-1] == pytest.approx(res.predict(new, exclude="s(id)").iloc[-1])
    assert res.cov_params("Intercept").iloc[0, 0] == pytest.approx(res.bse["Intercept"] ** 2)
    with pytest.raises(GPLSIAMError, match="column="):
        res.cov_params()


def test_a_sandwich_of_the_shared_terms_is_that_of_all(data, monkeypatch):
    options = {"cov_type": "cluster", "groups": "id"}
    expected = gam(f"y ~ c + {RE}", data, **options).bse
    monkeypatch.setattr("gplsiam.inference.covariance.sandwich.MAX_COEFFICIENTS", 100)
    res = gam(f"y ~ c + {RE}", data, **options)
    assert_allclose(res.bse[:17], expected[:17], rtol=1e-6)
    assert "errors of single levels" in " ".join(res.notes)
    with pytest.raises(GPLSIAMError, match="leave out cov_type"):
        gam("y ~ s(x, by=site, k=10)", data, cov_type="HC1")


@pytest.mark.parametrize(
    "terms", ["s(id, bs='re')", "s(c, C(school), bs='fs', k=5)", "s(c, by=site, k=10)"]
)
def test_all_else_works(data, terms):
    res = gam(f"count ~ s(x) + si(a, b) + {terms}", data, "poisson")
    spread = gam(res.formula, dd.from_pandas(data, 3), "poisson")
    assert spread.aic == pytest.approx(res.aic, abs=0.01)
    assert res.check().converged and len(anova(res)) >= 3
    assert anova(gam(f"count ~ s(x) + a + {terms}", data, "poisson"), res)["pvalue"].iloc[1] < 1e-6
    design = res.predict(data[:9], "design")
    assert_allclose(design @ res.params, res.predict(data[:9], "terms").sum(axis=1), atol=1e-6)
    assert (res.contrast(data[1:9], data[:1])["se"] > 0).all()
    assert_allclose(res.t_test("Intercept = 0").conf_int()[0], res.conf_int().loc["Intercept"])
    assert len(res.plot(res.edf.index[-1], residuals=True).axes) == 1
    plt.close("all")


def test_the_summary_of_many_groups_is_short(data):
    text = str(gam("y ~ s(x, by=site, k=5) + si(a, b, by=site, k=6)", data).summary())
    assert text.count("\n") < 80 and "45 more groups in smooth_table" in text


def test_levels_that_a_series_links_are_refused(monkeypatch, data):
    monkeypatch.setattr("gplsiam.linalg.bordered.MOST_COUPLED", 300)
    with pytest.raises(GPLSIAMError, match="ar_start"):
        gam("y ~ s(id, bs='re')", data, rho=0.3)


def test_the_search_samples_whole_levels():
    data = cohort(90_000, 15_000)
    res = gam(f"y ~ {RE}", data)
    solver = Solver(
        Rows(res._estimate.design, res._rows, Unit()), res._estimate.family, 90_000, 0, 9, 1
    )
    (key,) = (each.key for each in res._estimate.terms[-1].variables)
    counts = np.bincount(pilot_solver(solver, seed=0).rows.source.frame[key])
    assert counts[counts > 0].mean() > 5 and counts.sum() == pytest.approx(16_000, rel=0.1)
    assert_allclose(res.index_coefs["coef"], np.array([3, 2]) / 13**0.5, atol=0.005)
