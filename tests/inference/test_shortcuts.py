"""What spares the summary a refit must not change what it says."""

import numpy as np
import pandas as pd
import pytest

from gplsiam import gam


def rows(n, seed, height=1.0, waves=1.0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.random((n, 3)), columns=list("xab"))
    index = height * np.sin(3 * data["a"] + 4 * data["b"])
    return data.assign(y=random.normal(np.sin(6 * waves * data["x"]) + index, 0.3))


def is_cramped(res):
    return any("k looks too small" in note for note in res.notes)


@pytest.mark.parametrize("n", [1000, 70_000])
def test_the_look_at_k_agrees_with_the_refit(monkeypatch, n):
    cases = [rows(n, 0, waves=waves) for waves in (1, 1.5, 2, 2.5, 3, 4)]
    quick = [is_cramped(gam("y ~ s(x, k=10) + si(a, b)", data)) for data in cases]
    monkeypatch.setattr(
        "gplsiam.inference.diagnostics.basis_checks.clearly_too_small", lambda *_: None
    )
    assert quick == [is_cramped(gam("y ~ s(x, k=10) + si(a, b)", data)) for data in cases]
    assert any(quick) and not all(quick)


def test_a_few_rows_among_many_are_still_named():
    data = rows(70_000, 1, height=0).assign(w=1.0)
    data["y"] += data["a"] + data["b"]
    formula = "y ~ s(x, k=20) + si(a, b, sp=1e12)"
    assert not any("decide" in note for note in gam(formula, data).notes)
    data.loc[:3, ["a", "b", "y", "w"]] = [[1, 0, 4, 3e3], [0, 1, -2, 3e3]] * 2
    assert any("decide" in note for note in gam(formula, data, weights="w").notes)


def test_only_an_overwhelming_index_goes_without_a_null_fit(monkeypatch):
    cases = [rows(400, seed, height) for seed, height in enumerate([0, 0.05, 0.1, 0.2, 0.5, 1, 3])]

    def tests():
        return pd.DataFrame(gam("y ~ s(x) + si(a, b)", data).smooth_table.iloc[1] for data in cases)

    quick = tests()
    monkeypatch.setattr(
        "gplsiam.inference.testing.smooth_tests._beyond_any_search", lambda *_: None
    )
    full = tests()
    is_spared = quick["statistic"] != full["statistic"]
    assert is_spared.iloc[-1] and not is_spared.iloc[:3].any()
    assert (full["pvalue"][is_spared] < 1e-10).all() and (quick["pvalue"][is_spared] < 1e-10).all()
