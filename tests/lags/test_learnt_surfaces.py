"""Surfaces of two learnt variables, against SciPy's regression and finite differences."""

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, anova, gam, load

BOTH = "index(a, b), index(c, x)"
MAINS = "s(index(a, b){0}) + s(index(c, x){0})"


@pytest.fixture(scope="module")
def rows(make):
    data = make(500)
    u, v = data.a - 2 * data.b, data.c + data.x / 2
    return data.assign(y=np.random.default_rng(1).normal(u / 2 + v + u * v / 2))


@pytest.mark.parametrize(
    "terms", [f"te({BOTH}, sp=1e12)", MAINS.format(", sp=1e12") + f" + ti({BOTH}, sp=1e12)"]
)
def test_a_bilinear_surface_equals_scipys_regression(rows, terms, tmp_path):
    def residuals(p):
        u, v = rows.a + p[0] * rows.b, rows.c + p[1] * rows.x
        return rows.y - p[2] - p[3] * u - p[4] * v - p[5] * u * v

    best = scipy.optimize.least_squares(residuals, np.r_[-1, np.ones(5)], jac="3-point")
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / 494)
    gam(f"y ~ {terms}", rows).save(tmp_path / "model")
    res = load(tmp_path / "model")
    names = [name for name in res.params.index if name.endswith((".b", ".x"))]
    assert_allclose([*res.params[names], *res.bse[names]], [*best.x[:2], *errors[:2]], 2e-3)
    assert_allclose(res.predict(rows), rows.y - best.fun, atol=2e-3)
    assert list(res.predict(rows, "index")) == ["index(a, b)", "index(c, x)"]


@pytest.mark.parametrize(
    "term",
    [
        f"ti({BOTH})",
        "te(lags(index(a, b), 2), index(c, x), k=4)",
        "ti(c, lags(index(a, b), (1, 3)), k=4)",
        "ti(ewma(a), index(c, x), k=4)",
        "s(c, by=ewma(a))",
    ],
)
@pytest.mark.filterwarnings("ignore::gplsiam.GPLSIAMWarning")
def test_columns_are_the_derivatives_of_the_surface(rows, term):
    res = gam(f"y ~ {term}", rows, maxiter=2)
    surface, theta = res._estimate.terms[1], res._estimate.term_theta(1)
    active, data = surface.bind(res._rows.frame)
    columns = np.zeros((surface.width, data.shape[1]))
    surface.fill(data, theta, columns)
    for step, column in zip(1e-6 * np.eye(surface.width), columns):
        above, below = (surface.values(data, theta + sign * step, active) for sign in (1, -1))
        assert_allclose(column, (above - below) / 2e-6, atol=1e-4 * (1 + abs(column).max()))


@pytest.mark.parametrize("seed", range(4))
def test_two_wide_indices_that_only_interact_are_found(make, seed):
    random, data = np.random.default_rng(seed), make(600)
    names = [list("hijkl"), list("mnopq")]
    data[[*names[0], *names[1]]] = random.normal(size=(600, 10))
    weights = random.normal(size=(2, 5))
    u, v = (data[own] @ w / np.linalg.norm(w) for own, w in zip(names, weights))
    res = gam("y ~ te(index(h, i, j, k, l), index(m, n, o, p, q))", data.assign(y=u * v + data.a))
    fitted = res.predict(data, "index")
    assert min(abs(fitted.iloc[:, 0].corr(u)), abs(fitted.iloc[:, 1].corr(v))) > 0.98


@pytest.mark.parametrize("larger", [f"te({BOTH})", MAINS.format("") + f" + ti({BOTH})"])
def test_anova_tests_the_interaction(rows, larger):
    additive = rows.assign(y=rows.y - (rows.a - 2 * rows.b) * (rows.c + rows.x / 2) / 2)
    for data, is_rejected in ((rows, True), (additive, False)):
        fits = (gam(f"y ~ {terms}", data) for terms in (MAINS.format(""), larger))
        assert (anova(*fits)["pvalue"].iloc[1] < 0.01) == is_rejected


def test_each_index_has_its_own_effect_and_its_own_start(rows):
    res = gam(f"y ~ te({BOTH})", rows, start={"index(c, x)": [1, 0]})
    moved = res.predict(rows.assign(c=rows.c + 0.1, x=rows.x + 0.1)) - res.predict(rows)
    assert_allclose(res.index_effect(step=0.1).loc["index(c, x)", "estimate"], moved.mean())
    assert len(res.index_effect("index(c, x)", step=0.1)) == 1
    with pytest.raises(GPLSIAMError, match="no one effect"):
        gam(f"y ~ I(a**2) + te({BOTH})", rows).effect("index(a, b)")
    with pytest.raises(GPLSIAMError, match="any mixture"):
        gam("y ~ te(index(a, b), index(a, b, c))", rows)


def test_indices_and_columns_are_set_together(rows):
    res = gam(f"y ~ o + te({BOTH})", rows)
    names, first = ["index(a, b)", "o", "index(c, x)"], res.index_coefs["coef"].iloc[[0, 2]]
    found = res.effect(names, dict(zip(names, (1, 0.3, -1))), dict.fromkeys(names, 0))
    low = rows[:1].assign(a=0, b=0, c=0, x=0, o=0)
    high = low.assign(a=1 / first.iloc[0], c=-1 / first.iloc[1], o=0.3)
    assert_allclose(found["estimate"], res.contrast(high, low)["estimate"])


@pytest.mark.parametrize("term", ["te(ewma(a), b, k=4)", "s(b, by=ewma(a))"])
def test_a_rate_with_no_memory_converges_at_the_end_of_its_range(make, term):
    for seed in range(3):
        data = make(seed=seed).assign(y=lambda d: (d.a - 0.2 * d.a.shift()) * (2 + d.b) + d.c)
        res = gam(f"y ~ {term}", data)
        assert res.converged and res.n_iter < 40 and res.index_coefs["coef"].item() > 0.98
