"""Where two fits are about as good, the criterion decides, and not the path that led there."""

import numpy as np
import pandas as pd
import pytest

from gplsiam import gam
from gplsiam.search import subsample


def faint_wave(seed):
    random = np.random.default_rng(seed)
    x = random.uniform(-1, 1, 150)
    return pd.DataFrame({"x": x, "y": 0.3 * x**2 + 0.35 * np.sin(9 * x) + random.normal(size=150)})


def minus_twice_reml(res, data, sp):
    """The score of the mixed model that the fit's own basis and penalty define."""
    term = res._estimate.terms[1]
    columns = term.matrix(data["x"].to_numpy()[None], res._estimate.term_theta(1)).T @ term.basis
    penalty = term.penalties[0]
    fixed = np.c_[np.ones(len(data)), columns[:, penalty == 0]]
    bends = columns[:, penalty > 0] / np.sqrt(penalty[penalty > 0])
    precision = np.linalg.inv(res.scale * np.eye(len(data)) + bends @ bends.T / sp)
    information = fixed.T @ precision @ fixed
    left = data["y"] - fixed @ np.linalg.solve(information, fixed.T @ precision @ data["y"])
    determinants = np.linalg.slogdet(information)[1] - np.linalg.slogdet(precision)[1]
    return left @ precision @ left + determinants


@pytest.mark.parametrize("seed", [21, 25, 78, 80])
def test_lambda_lies_at_the_highest_of_several_peaks(seed):
    data = faint_wave(seed)
    res = gam("y ~ s(x)", data)
    best = min(minus_twice_reml(res, data, sp) for sp in np.geomspace(1e-2, 1e8, 40))
    assert minus_twice_reml(res, data, res.sp.iloc[0]) < best + 0.05


def lasso_data(seed):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.normal(size=(250, 3)), columns=list("abc"))
    return data.assign(
        y=random.poisson(np.exp(1.5 + np.tanh(data.a + 0.7 * data.b + 0.12 * data.c)))
    )


@pytest.mark.parametrize("seed", [53, 69])
def test_a_lasso_keeps_the_same_weights_whether_or_not_a_subsample_was_searched(seed, monkeypatch):
    def zeros():
        res = gam("y ~ si(a, b, c, k=6, penalty='lasso')", lasso_data(seed), "poisson")
        return (res.index_coefs["coef"] == 0).tolist()

    whole = zeros()
    monkeypatch.setattr(subsample, "_MOST_ROWS_SEARCHED", 150)
    monkeypatch.setattr(subsample, "_FIRST_SIZE", 150)
    assert zeros() == whole
