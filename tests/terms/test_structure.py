"""Signs, quantile groups, penalties on weights, and shapes."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special

from benchmarks.recovery import structure
from gplsiam import GPLSIAMError, anova, gam, load
from gplsiam.sklearn import GPLSIAMRegressor

pytestmark = pytest.mark.statistical

NAMES = [f"x{j}" for j in range(6)]
ALPHA = np.array([2, 1, 0, -0.6, 0, 1.0])
STRAIGHT = "sp=1e9"


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(3)
    data = structure.correlated(random, 500, 6, 0.4)
    u = data @ ALPHA / 2.5
    f = np.logaddexp(0, 2 * u) / 2 - 0.5
    return data.assign(
        line=random.normal(u, 0.5),
        y=random.normal(f, 0.3),
        count=random.negative_binomial(5, 5 / (5 + 4 * np.exp(f))),
        event=random.binomial(1, special.expit(3 * f)),
        positive=random.gamma(8, np.exp(f) / 8),
        fraction=random.beta(20 * special.expit(f), 20 * special.expit(-f)),
        noise=random.normal(size=500),
        g=random.choice(["p", "q"], 500),
        w=random.integers(0, 4, 500),
    )


def test_a_straight_curve_with_signs_is_nonnegative_least_squares(data):
    res = gam(f"line ~ si(*NAMES, sign=1, {STRAIGHT})", data)
    centred = data[[*NAMES, "line"]] - data[[*NAMES, "line"]].mean()
    expected = optimize.nnls(centred[NAMES], centred["line"])[0]
    table = res.index_coefs
    assert table["coef"].to_numpy() == pytest.approx(expected / np.linalg.norm(expected), abs=1e-4)
    assert (table["coef"] == 0).tolist() == (expected == 0).tolist()
    assert res.edf_total == pytest.approx(1 + np.count_nonzero(expected), abs=0.01)


def test_a_weight_on_its_bound_has_a_one_sided_interval_and_no_z(data):
    bound = gam("y ~ si(*NAMES, sign=c(1, 1, 0, 1, 0, -1))", data).index_coefs.iloc[[3, 5]]
    assert (bound["coef"] == 0).all() and bound["z"].isna().all()
    assert bound["lower"].iloc[0] == 0 < bound["upper"].iloc[0]
    assert bound["lower"].iloc[1] < 0 == bound["upper"].iloc[1]


def test_signs_that_do_not_bind_change_nothing_but_the_orientation(data):
    free = gam("y ~ si(x0, x1, x3)", data)
    for sign in ("c(-1, -1, 1)", "{'x0': -1}"):
        signed = gam(f"y ~ si(x0, x1, x3, sign={sign})", data)
        assert signed.index_coefs["coef"].tolist() == pytest.approx(
            -free.index_coefs["coef"].to_numpy(), abs=1e-3
        )
        assert signed.aic == pytest.approx(free.aic, abs=0.05)


def test_quantile_groups_are_learnt_in_training(data):
    res = gam(f"line ~ si(*NAMES, q=5, {STRAIGHT})", data)
    groups = data[NAMES].apply(pd.qcut, q=5, labels=False)
    linear = sm.OLS(data["line"], sm.add_constant(groups)).fit()
    assert res.predict(data[:7]).tolist() == pytest.approx(linear.fittedvalues[:7], abs=1e-4)
    effect = res.index_effect()
    assert effect["estimate"].item() == pytest.approx(linear.params[1:].sum(), abs=1e-4)
    assert effect["se"].item() == pytest.approx(linear.t_test([0] + [1] * 6).sd.item(), rel=0.1)


def test_orient_makes_the_curve_rise(data):
    res = gam("I(-y) ~ si(x2, x0, x1, orient='rising')", data)
    assert (res.index_coefs["coef"].iloc[1:] < 0).all()
    curve = res.smooth_estimates("si(x2, x0, x1)")["fit"]
    assert curve.iloc[-1] > curve.iloc[0] + 1


def test_a_list_and_a_matrix_give_the_fit_of_their_columns(data):
    written = gam("y ~ si(x0, x1, x2, x3, x4, x5)", data)
    matrix = data[NAMES].to_numpy()
    listed = gam("y ~ si(*NAMES)", data)
    whole = gam("y ~ si(matrix)", data)
    assert listed.aic == pytest.approx(written.aic) == whole.aic
    assert whole.predict({"matrix": matrix[:3]}).tolist() == pytest.approx(written.fittedvalues[:3])


def test_a_ridge_predicts_better_than_free_weights():
    random = np.random.default_rng(1)
    rows = structure.correlated(random, 2150, 30, 0.8)
    names = list(rows)
    truth = np.tanh(rows @ random.normal(1, 0.3, 30) / 15)
    train = rows.assign(y=random.normal(truth, 0.7))[:150]
    free, ridge, signed = (
        gam(f"y ~ si(*names{options})", train, context={"names": names})
        for options in ("", ", penalty='ridge'", ", penalty='ridge', sign=1")
    )
    errors = [((res.predict(rows) - truth) ** 2).mean() for res in (free, ridge, signed)]
    assert errors[0] / 1.5 > errors[1] > errors[2]
    assert free.edf_total > 30 > 22 > ridge.edf_total > signed.edf_total


@pytest.mark.parametrize(("d", "curve"), [(100, "bowl"), (400, "rise")])
def test_the_lasso_finds_five_weights_among_many(d, curve):
    assert structure.sparse_run(d, 0.5, curve, seed=0)["found, %"] == 100


def test_smooth_weights_beat_free_ones_and_a_ridge_regression():
    errors = structure.spectra_run("rise", seed=0)
    assert errors["smooth"] < 0.8 * min(errors["none"], errors["ridge regression"])


SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("term", ["s(x0", "s(np.exp(2 * x0)", "si(x0, x1"])
def test_a_shape_holds_within_and_beyond_the_data(data, term, shape):
    wavy = data.assign(y=np.sin(3 * data["x0"]) + data["noise"] / 3)
    res = gam(f"y ~ {term}, shape={shape!r})", wavy)
    line = np.linspace(-12, 12, 1201)
    far = pd.DataFrame({"x0": line})
    if "exp" in term:
        far["x0"] = np.log(np.linspace(1e-3, 2 * np.exp(2 * data["x0"].max()), 1201)) / 2
    if term.startswith("si"):
        far = pd.DataFrame(np.outer(line, res.index_coefs["coef"]), columns=["x0", "x1"])
    order, sign = SHAPES[shape]
    with pytest.warns(match="outside"):
        assert (sign * np.diff(res.predict(far), order)).min() > -1e-7


def test_an_unpenalized_monotone_polygon_is_isotonic_regression():
    random = np.random.default_rng(2)
    steps = pd.DataFrame({"x": np.repeat(np.arange(8.0), 10)})
    steps["y"] = random.normal(np.minimum(steps["x"], 4) / 4)
    res = gam("y ~ s(x, k=8, degree=1, fx=True, shape='increasing')", steps)
    expected = optimize.isotonic_regression(steps.groupby("x")["y"].mean()).x
    assert res.fittedvalues[::10].tolist() == pytest.approx(expected, abs=0.01)


@pytest.mark.filterwarnings("ignore:The prediction is an extrapolation")
def test_a_monotone_fit_is_nearer_a_monotone_truth():
    runs = pd.DataFrame(structure.monotone_run("s(x0", seed) for seed in range(20))
    assert runs["increasing"].mean() < 0.9 * runs["free"].mean()


def test_a_shape_that_the_data_deny_is_flat_with_a_note(data):
    res = gam("y ~ s(x0, shape='decreasing')", data)
    assert np.ptp(res.fittedvalues) < 1e-6 and res.smooth_table["pvalue"].item() > 0.05
    assert any("is flat" in note for note in res.notes)


COMBINED = [
    ("y", "gaussian", "sign=c(1, 1, 1, -1, 1, 1), q=8, penalty='ridge', shape='convex'"),
    ("count", "nb", "penalty='lasso', shape='increasing'"),
    ("event", "binomial", "sign=1, shape=c('increasing', 'convex')"),
    ("positive", "gamma", "penalty='smooth', orient='rising'"),
    ("count", "tweedie", "penalty='ridge'"),
    ("fraction", "beta", "sign=1, penalty='lasso', q=10"),
]


@pytest.mark.parametrize(("y", "family", "options"), COMBINED)
def test_options_combine_with_groups_weights_gaps_saving_and_dask(
    data, y, family, options, tmp_path
):
    gaps = data.assign(x1=data["x1"].mask(data.index % 50 == 0))
    formula = f"{y} ~ si(*NAMES, by=g, k=8, {options})"
    weights = None if family == "beta" else "w"
    res = gam(formula, gaps, family, weights=weights)
    assert res.converged and (res.smooth_table["pvalue"] < 1e-4).all()
    for weight in res.index_coefs["coef"].to_numpy().reshape(2, 6):
        assert abs(np.corrcoef(data[NAMES] @ weight, data[NAMES] @ ALPHA)[0, 1]) > 0.9
    res.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert str(loaded.summary()) == str(res.summary())
    pd.testing.assert_frame_equal(
        loaded.effect("x0", [1], 0, data=gaps), res.effect("x0", [1], 0, data=gaps)
    )
    spread = gam(formula, dd.from_pandas(gaps, npartitions=2), family, weights=weights)
    assert spread.aic == pytest.approx(res.aic, abs=0.1)


def test_anova_sees_a_sign_as_part_of_the_model(data):
    small = gam("y ~ x0", data)
    large = gam("y ~ x0 + si(x1, x2, x5, sign=1, penalty='ridge')", data)
    assert anova(small, large)["pvalue"].iloc[1] < 1e-6
    with pytest.raises(GPLSIAMError, match=r"nested|contain"):
        anova(gam("y ~ si(x0, x3)", data), gam("y ~ si(x0, x3, x5, sign=1)", data))


def test_scikit_learn_takes_the_options(data):
    model = GPLSIAMRegressor("si(x0, x1, x2, x3, x4, x5, penalty='lasso', shape='increasing')")
    assert model.fit(data[NAMES], data["y"]).score(data[NAMES], data["y"]) > 0.7


def test_many_weights_stay_readable():
    random = np.random.default_rng(4)
    matrix = random.normal(size=(200, 80))
    y = random.normal(matrix @ np.sin(np.arange(80) / 9))
    res = gam("y ~ si(M, penalty='smooth')", {"y": y, "M": matrix})
    assert len(str(res.summary()).splitlines()) < 60
    assert len(res.index_coefs) == 80
    assert len(res.plot_index().axes[0].get_xticklabels()) < 20


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("si(x0, x1, x2, sign=c(1, 1))", "2 values for 3 covariates"),
        ("si(x0, x1, sign=2)", "takes 1, -1 or 0"),
        ("si(x0, x1, sign={'x7': 1})", "not in the index"),
        ("si(x0, x1, sign=1, orient='rising')", "decides the sign"),
        ("si(x0, x1, penalty='smooth')", "at least three"),
        ("si(x0, x1, penalty='laso')", "lasso"),
        ("si(x0, x1, q=1)", "q"),
        ("s(x0, sign=1)", "sign"),
        ("s(x0, shape=c('convex', 'concave'))", "shape"),
        ("s(x0, bs='cp', shape='increasing')", "cyclic"),
        ("si(*NAMES, x0)", "twice"),
        ("si(*ALPHA)", "column"),
    ],
)
def test_a_contradiction_is_named(data, term, message):
    with pytest.raises(GPLSIAMError, match=message):
        gam(f"y ~ {term}", data)


def test_the_published_method_refuses_structure(data):
    with pytest.raises(GPLSIAMError, match="paper"):
        gam("y ~ si(x0, x1, sign=1)", data, method="paper")


def test_a_mixture_effect_is_that_of_quantile_g_computation(real_data):
    mixture = real_data("wqs_data")
    res = gam("yLBX ~ sex + si(*names, q=10)", mixture, context={"names": list(mixture)[:34]})
    assert res.index_effect()["estimate"].item() == pytest.approx(0.841, abs=0.02)
