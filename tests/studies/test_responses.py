"""Families beyond the mean, against R, statsmodels and finite differences."""

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from benchmarks.intervals.studies import RESPONSES, draw
from gplsiam import GPLSIAMError, gam, load
from gplsiam.families.distributional.distributional import Distributional
from gplsiam.inference.predictor import all_predictors


def joined(res, member):
    return np.concatenate([getattr(each, member) for each in res.predictors])


@pytest.mark.parametrize(("link", "method"), [("logit", "logistic"), ("probit", "probit")])
def test_ordinal_equals_polr(study, in_r, link, method):
    res, theirs = gam("rating ~ x + g", study, "ordinal", link, "w"), in_r[method]
    cuts = res.family_table
    assert_allclose(
        [*res.params, *cuts["estimate"], res.llf],
        [*theirs["coef"], *theirs["cuts"], theirs["llf"]],
        atol=2e-5,
    )
    assert_allclose([*res.bse, *cuts["se"]], theirs["se"], atol=2e-5)
    assert_allclose(res.predict(study[:1], "probability").iloc[0], theirs["chances"], atol=2e-5)
    labelled = study.assign(rating=pd.Categorical.from_codes(study.rating - 1, list("zyxw"), True))
    assert gam("rating ~ x + g", labelled, "ordinal", link, "w").llf == pytest.approx(res.llf)


@pytest.mark.parametrize("family", ["gaussian", "lognormal", "weibull"])
def test_censoring_equals_survreg(study, in_r, family):
    interval = gam("Surv(lower, upper, type='interval2') ~ x + g", study, family, weights="w")
    right = gam("Surv(time, event) ~ x + g", study, family)
    for res, theirs in ((interval, in_r[f"interval {family}"]), (right, in_r[f"right {family}"])):
        scale = res.family_table.loc["scale"]
        assert_allclose(
            [*res.params, scale["estimate"], res.llf],
            [*theirs["coef"], theirs["scale"], theirs["llf"]],
            atol=2e-5,
        )
        assert_allclose([*res.bse, scale["se"] / scale["estimate"]], theirs["se"], atol=2e-5)
    assert_allclose(right.predict(study[:3], "quantile", q=0.9), theirs["q90"], 1e-5)


@pytest.mark.parametrize("family", ["zip", "zinb", "hurdle"])
def test_zeros_equal_pscl(study, in_r, family):
    res, theirs = gam(["count ~ x + g + offset(o)", "~ x"], study, family), in_r[family]
    assert_allclose([*joined(res, "params"), res.llf], [*theirs["coef"], theirs["llf"]], atol=5e-5)
    assert_allclose(joined(res, "bse"), theirs["se"], atol=5e-5)
    assert_allclose(res.predict(study[:5]), theirs["mean"], 5e-5)
    table = res.rootogram(40)
    assert table["expected"].sum() == pytest.approx(len(study), 1e-3)


@pytest.mark.parametrize(
    ("name", "left", "later"),
    [
        ("scat", "wild", []),
        ("ocat", "rating", []),
        ("gaulss", "y", ["~ a"]),
        ("gammals", "positive", ["~ a"]),
        ("ziplss", "count", ["~ x"]),
        ("shash", "y", ["~ a"]),
        ("gev", "peak", []),
    ],
)
def test_smooths_are_near_mgcvs(study, in_r, name, left, later):
    res, theirs = (
        gam([f"{left} ~ x + s(a, bs='ps', k=10)", *later], study, name),
        in_r[f"smooth {name}"],
    )
    gaps = res.predict(study[:40], "terms")["s(a)"] - theirs["curve"]
    assert (abs(gaps) < 0.25 * np.array(theirs["se"])).all()


def test_t_and_theta_equal_the_maximum_of_scipys_likelihood(study):
    res = gam("wild ~ x", study, "t")
    best = scipy.optimize.minimize(
        lambda p: -scipy.stats.t.logpdf(study.wild, p[3], p[0] + p[1] * study.x, p[2]).sum(),
        [0, 0, 1, 4],
        method="Nelder-Mead",
        tol=1e-9,
        options={"maxiter": 2000},
    )
    assert_allclose(
        [*res.params, *res.family_table["estimate"], -res.llf], [*best.x, best.fun], 1e-3
    )
    theta = gam("count ~ x", study, "nb").family_table.loc["theta"]
    theirs = smf.negativebinomial("count ~ x", study).fit(disp=0)
    assert theta["se"] / theta["estimate"] == pytest.approx(
        theirs.bse["alpha"] / theirs.params["alpha"], 0.02
    )


def test_a_quantile_is_near_statsmodels(make):
    data = make(3000).assign(y=lambda d: d.x + np.exp(0.4 * d.a + 0.5 * d.c))
    res, theirs = gam("y ~ x + a", data, "quantile(0.8)"), smf.quantreg("y ~ x + a", data).fit(0.8)
    assert (abs(res.params - theirs.params) < theirs.bse).all()
    assert_allclose(res.bse, theirs.bse, 0.3)


@pytest.mark.parametrize(
    "name", [name for name in RESPONSES if "strata" not in RESPONSES[name].right and name != "cox"]
)
def test_every_family_finds_an_index_and_answers(name, tmp_path):
    data, formula, options, truth = draw(name, 900, seed=0)
    res = gam(formula, data, **options)
    assert res.converged and abs(res.index_coefs["coef"] @ truth) > 0.97
    assert res.smooth_table["pvalue"].iloc[0] < 1e-5
    effect = res.effect("a", 1, 0, which="mean").iloc[0]
    assert effect["estimate"] == pytest.approx(
        (res.predict(data.assign(a=1)) - res.predict(data.assign(a=0))).mean()
    )
    assert effect["lower"] < effect["estimate"] < effect["upper"]
    res.save(tmp_path / "model")
    assert str(load(tmp_path / "model").summary()) == str(res.summary())
    family = res._joint.family
    if not isinstance(family, Distributional):
        return
    assert "wild" in name or scipy.stats.kstest(res.resid_quantile(), "norm").pvalue > 0.01
    below = res.sample(40, data[:200], "response").le(
        res.predict(data[:200], "quantile", q=0.7), axis=0
    )
    assert below.mean(axis=None) > 0.66 and (
        family.discrete or name == "ordinal" or below.mean(axis=None) < 0.74
    )
    assert res.get_prediction(data[:5]).summary_frame(obs=True).notna().all(axis=None)

    rows = res._rows.frame
    etas = all_predictors(res._joint, rows)
    shifts = 1e-6 * np.eye(len(etas))[:, :, None]
    slopes = [
        (family.log_density(rows, etas + h) - family.log_density(rows, etas - h)) / 2e-6
        for h in shifts
    ]
    scores = family.scores(rows, etas)
    assert_allclose(scores, slopes, 1e-4, 1e-5)
    # The information is the variance of the scores only if the rows come from the family.
    if "wild" not in name:
        information = family.derivatives(rows, etas)[1].diagonal().mean(axis=0)
        assert_allclose(information, (scores**2).mean(axis=1), 0.45)


def test_dask_equals_memory_and_figures_are_drawn(study):
    formulas = ["count ~ s(a) + x", "~ x"]
    res, lazy = (gam(formulas, own, "zinb") for own in (study, dd.from_pandas(study, 3)))
    assert_allclose(lazy.predict().compute(), res.predict(), 1e-3)
    assert (
        res.plot_rootogram().axes and res.plot_diagnostics().axes and res.plot(residuals=True).axes
    )
    plt.close("all")


def test_effects_on_a_probability_and_a_quantile_equal_their_definitions(study):
    for res, options, pick in (
        (
            gam("rating ~ x + s(a)", study, "ordinal"),
            {"which": "probability", "category": 4},
            lambda r, d: r.predict(d, "probability")[4],
        ),
        (
            gam(["y ~ x", "~ x + a"], study, "gaulss"),
            {"which": "quantile", "q": 0.9},
            lambda r, d: r.predict(d, "quantile", q=0.9),
        ),
    ):
        wanted = (pick(res, study.assign(x=1)) - pick(res, study.assign(x=0))).mean()
        assert res.effect("x", 1, 0, **options)["estimate"].iloc[0] == pytest.approx(wanted)


def test_a_parameter_whose_best_value_is_infinite_ends_far_out(data):
    assert gam("y ~ g + s(x) + si(a, b)", data, "t").family_params["df"] > 8
    res = gam("count ~ g + s(x) + si(a, b)", data, "zinb")
    assert res.converged and res.llf > gam(res.formula.split(";")[0], data, "poisson").llf - 1


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("rating ~ x", "ocat(R=5)", "empty category"),
        ("g ~ x", "ordinal", "no order"),
        ("y ~ x", "ordinal", "whole numbers"),
        ("I(0 * count) ~ x", "zip", "constant"),
        ("positive ~ x", "zip", "whole number"),
        ("Surv(time, 0 * event) ~ x", "weibull", "no events"),
        ("Surv(start, stop, event) ~ x", "weibull", "late entry"),
        ("y ~ x", "gpd", "excess"),
        (["y ~ x", "~ a", "~ a"], "gaulss", "takes 2 formulas"),
        ("y ~ x", "quantile(1.2)", "0 < tau < 1"),
    ],
)
def test_refusals(study, formula, family, message):
    with pytest.raises(GPLSIAMError, match=message):
        gam(formula, study, family)


def test_notes_point_to_t_and_to_zip(study, make):
    assert "'zip'" in " ".join(gam("count ~ x + s(a)", study, "poisson").notes)
    data = make(1000).assign(y=lambda d: d.x + np.random.default_rng(5).standard_t(2, 1000))
    assert "family='t'" in " ".join(gam("y ~ x", data).notes)


def test_cut_points_make_a_constant_of_other_columns_aliased(make):
    data = make().assign(rank=lambda d: np.digitize(d.y, [-1, 0, 1]), rest=lambda d: 5 - d.x)
    res = gam("rank ~ x + rest + s(a)", data, "ordinal")
    assert res.dropped == ("rest",)
    assert_allclose(res.bse["x"], gam("rank ~ x + s(a)", data, "ordinal").bse["x"], rtol=1e-3)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (["y ~ s(x)", "~ a"], {"family": "gaulss"}),
        ("count ~ s(x)", {"family": "zinb"}),
        ("y ~ s(x)", {"family": "t", "dispersion": "~ a"}),
    ],
)
@pytest.mark.filterwarnings("ignore:The data send")
def test_the_formula_of_several_predictors_can_be_pasted(make, formula, options):
    res = gam(formula, make(), **options)
    again = gam(res.formula, make(), **options)
    assert again.formula == res.formula and again.llf == res.llf


def test_many_coefficients_do_not_shrink_a_quantiles_spread(make):
    data = make(400).assign(level=np.arange(400) % 80, y=lambda d: d.x + d.c)
    res = gam("y ~ x + C(level)", data, "quantile(0.5)")
    # For standard normal noise, τ (1 - τ) over the density at the median is 0.63.
    assert res.converged and 0.5 < res._estimate.family.spread < 1
