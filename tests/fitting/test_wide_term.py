"""The banded equations of a very large basis agree with the dense ones."""

import numpy as np
import pandas as pd
import pytest

from gplsiam import gam
from gplsiam.fitting import solver
from gplsiam.fitting.penalties import wide_term

MODELS = [
    ("y ~ te(a, b, k=16)", "gaussian"),
    ("y ~ te(a, b, k=c(30, 6))", "gaussian"),
    ("y ~ g + s(c) + te(a, b, k=c(6, 40))", "gaussian"),
    ("count ~ s(a, k=150) + si(b, c)", "poisson"),
    ("count ~ s(a, k=150, bs='cc') + s(g, bs='re')", "nb"),
    ("y ~ s(a, k=150, by=c) + s(b, sp=2)", "gaussian"),
    ("y ~ s(a, k=150, by=g)", "gaussian"),
    ("y ~ s(c, k=150) + b", "gaussian"),
]


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(4)
    data = pd.DataFrame(random.random((3000, 3)), columns=list("abc"))
    data["g"] = random.choice(list("pq"), len(data))
    eta = np.sin(8 * np.pi * data["a"]) * (1 + data["b"]) / 2 + np.sin(3 * data["b"] + data["c"])
    data["w"] = random.integers(0, 3, len(data))
    return data.assign(y=random.normal(eta), count=random.poisson(np.exp(eta)))


@pytest.fixture
def small_counts_as_wide(monkeypatch):
    monkeypatch.setattr(wide_term, "_WIDE", 100)
    monkeypatch.setattr(wide_term, "_NARROW", 0.5)


@pytest.mark.parametrize(("formula", "family"), MODELS)
def test_solves_and_traces_are_the_dense_ones(
    data, formula, family, monkeypatch, small_counts_as_wide
):
    seen = []

    def watch(problem, point, plan, *_):
        seen.append((problem, point, plan.strengths, plan.scale))
        return plan

    monkeypatch.setattr(solver, "warm_start", watch)
    gam(formula, data, family, weights="w")
    problem, point, strengths, scale = seen[1]
    penalties = problem.design.penalties
    dense = problem.system(penalties.combined(strengths), scale)
    equations = wide_term.banded_equations(problem, point)
    banded = equations.system(strengths, problem.design.angle_ridge(scale))
    right = problem.information[:, -3:]
    np.testing.assert_allclose(banded.solve(right), dense.solve(right), atol=1e-5)
    first, second = banded.forms(penalties, problem.coefficients)[:2]
    expected = penalties.forms(problem.coefficients, dense.inverse)
    np.testing.assert_allclose(strengths * first, strengths * expected[0], atol=0.005)
    np.testing.assert_allclose(strengths**2 * second, strengths**2 * expected[1], atol=0.05)


@pytest.mark.parametrize(("formula", "family"), MODELS)
def test_the_fit_is_the_same_in_fewer_dense_solves(data, formula, family, monkeypatch, request):
    counts = []
    factor = solver.Problem.system

    def counted(*arguments):
        counts[-1] += 1
        return factor(*arguments)

    def fit():
        counts.append(0)
        return gam(formula, data, family, weights="w")

    monkeypatch.setattr(solver.Problem, "system", counted)
    dense = fit()
    request.getfixturevalue("small_counts_as_wide")
    banded = fit()
    assert banded.converged
    assert counts[1] < counts[0]
    np.testing.assert_allclose(banded.fittedvalues, dense.fittedvalues, rtol=2e-3, atol=2e-3)
    assert banded.aic == pytest.approx(dense.aic, abs=0.05)


def test_a_fast_cycle_is_not_taken_for_noise(monkeypatch):
    random = np.random.default_rng(0)
    t = np.linspace(0, 1, 8000)
    truth = 0.5 * np.sin(240 * np.pi * t)
    data = pd.DataFrame({"t": t, "y": random.normal(truth)})
    banded = gam("y ~ s(t, k=810)", data).fittedvalues
    monkeypatch.setattr(wide_term, "_WIDE", 10_000)
    np.testing.assert_allclose(banded, gam("y ~ s(t, k=810)", data).fittedvalues, atol=1e-3)
    assert np.mean((banded - truth) ** 2) < truth.var() / 2


@pytest.mark.parametrize("seed", range(6))
def test_a_weak_wave_in_sparse_counts_is_found_as_often(seed, request):
    random = np.random.default_rng(seed)
    t = random.random(3000)
    mean = np.exp(0.6 * np.sin(60 * np.pi * t) - 1)
    data = pd.DataFrame({"t": t, "y": random.negative_binomial(2, 2 / (2 + mean))})
    dense = gam("y ~ s(t, k=150)", data, "nb")
    request.getfixturevalue("small_counts_as_wide")
    assert gam("y ~ s(t, k=150)", data, "nb").aic == pytest.approx(dense.aic, abs=0.5)
