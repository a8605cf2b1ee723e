"""`ridge()`, against the normal equations and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

from gplsiam import GPLSIAMError, anova, gam, load


@pytest.fixture(scope="module")
def rows():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(200, 3)) * [1, 50, 0.01], columns=list("abc"))
    data["g"], data["flag"] = random.choice(list("uvw"), 200), random.random(200) < 0.1
    data["y"] = data["a"] + data["b"] / 100 + (data["g"] == "u") + random.normal(size=200)
    return data


def columns(data):
    numbers = (data[["a", "b", "c"]] - data[["a", "b", "c"]].mean()) / data[["a", "b", "c"]].std(
        ddof=0
    )
    return np.column_stack([numbers, data["flag"] * 2**0.5, pd.get_dummies(data["g"])]).astype(
        float
    )


def test_a_fixed_penalty_equals_scikit_learns(rows):
    res = gam("I(y > 0) ~ ridge(a, b, c, flag, g, sp=4)", rows, "binomial")
    peer = LogisticRegression(C=1 / 4, tol=1e-10).fit(columns(rows), rows["y"] > 0)
    assert_allclose(res.fittedvalues, peer.predict_proba(columns(rows))[:, 1], atol=1e-5)
    assert res.params["ridge(b)"] == pytest.approx(peer.coef_[0, 1] / rows["b"].std(ddof=0), 1e-4)


def test_the_penalty_maximises_the_restricted_likelihood(rows):
    res, X, y = gam("y ~ ridge(a, b, c, flag, g)", rows), columns(rows), rows["y"].to_numpy()

    def deviance(ratio):
        inverse = np.linalg.inv(np.eye(200) + X @ X.T / ratio)
        left = y @ inverse @ y - (inverse @ y).sum() ** 2 / inverse.sum()
        return 199 * np.log(left) - np.linalg.slogdet(inverse)[1] + np.log(inverse.sum())

    grid = np.geomspace(0.1, 100, 100)
    assert res.sp.item() * res.scale == pytest.approx(min(grid, key=deviance), rel=0.08)


def test_a_new_level_is_the_average_one_also_in_a_saved_model(rows, tmp_path):
    gam("y ~ ridge(a, g)", rows).save(tmp_path / "model")
    found = load(tmp_path / "model").predict({"a": [0.0] * 4, "g": ["u", "v", "w", "new"]})
    assert found.iloc[3] == pytest.approx(found.iloc[:3].mean())


def test_it_takes_more_columns_than_rows():
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.normal(size=(340, 1)) + random.normal(size=(340, 60))).add_prefix("x")
    data = X.assign(y=X.mean(axis=1) + random.normal(0, 0.3, 340))
    res = gam(f"y ~ ridge({', '.join(X)})", data[:40])
    assert (data["y"] - res.predict(data))[40:].std() < 0.45


def test_a_curve_is_not_nested_in_it_and_by_is_refused(rows):
    with pytest.raises(GPLSIAMError, match="nested"):
        anova(
            gam("y ~ s(a)", rows.assign(y=np.cos(rows["a"]))),
            gam("y ~ ridge(a, b, c, g)", rows.assign(y=np.cos(rows["a"]))),
        )
    with pytest.raises(GPLSIAMError, match="no by="):
        gam("y ~ ridge(a, by=g)", rows)
