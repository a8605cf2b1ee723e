"""Sandwiches that rest on few clusters, against the matrices of Bell and McCaffrey."""

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

from gplsiam import gam


def test_an_interval_has_satterthwaites_degrees_of_freedom(data):
    data = data.assign(site=np.minimum(data.index // 20, 9)).assign(
        treated=lambda d: 1.0 * (d.site < 2)
    )
    res = gam("y ~ treated + x", data, cov_type="cluster", groups="site")
    design = np.column_stack([np.ones(300), data.treated, data.x])
    maps = np.linalg.pinv(design)
    parts = (np.eye(10)[data.site].T * maps[1]) @ (np.eye(300) - design @ maps)
    values = np.linalg.eigvalsh(parts @ parts.T)
    inflation = (maps[1] @ maps[1] / values.sum() / (10 / 9 * 299 / 297)) ** 0.5
    reach = (
        scipy.stats.t.isf(0.025, values.sum() ** 2 / (values @ values))
        * inflation
        * res.bse["treated"]
    )
    limits = res.params["treated"] + np.array([-reach, reach])
    assert_allclose(res.conf_int().loc["treated"], limits)
    assert_allclose(res.effect("treated", 1, 0)[["lower", "upper"]].iloc[0], limits)
    for test in (res.t_test, res.wald_test):
        assert test("treated = 0").pvalue == pytest.approx(res.pvalues["treated"])


def test_few_clusters_show_a_strong_index_and_keep_a_null_curve(make):
    data = make(1500).assign(site=lambda d: d.index % 12)
    data["y"] = (data.a - data.b) ** 2 + data.c
    assert (
        gam("y ~ si(a, b, x)", data, cov_type="cluster", groups="site")
        .smooth_table["pvalue"]
        .iloc[0]
        < 4 / 2**11  # three tests, of which none can beat one choice of twelve signs
    )
    fits = (
        gam(
            "c ~ s(x, k=9, fx=True)",
            make(240, seed),
            cov_type="cluster",
            groups=np.arange(240) % 15,
        )
        for seed in range(40)
    )
    assert sum(res.smooth_table["pvalue"].iloc[0] < 0.05 for res in fits) <= 5


def test_bounds_that_the_data_reject_leave_an_interval_narrow(make):
    data = make(1500).assign(y=lambda d: d.a + d.b - d.x + d.c)
    res = gam("y ~ si(a, b, x, sign=1)", data)
    row = res.index_effect().iloc[0]
    assert row["upper"] - row["lower"] < 0.6 and "reject the sign" in " ".join(res.notes)


def test_no_curve_of_noise_beats_all_choices_of_signs():
    def pvalue(seed):
        data = {"x": np.arange(490) % 49, "y": np.random.default_rng(seed).normal(size=490)}
        return (
            gam("y ~ s(x) + cluster(id)", data | {"id": data["x"] // 5})
            .smooth_table["pvalue"]
            .item()
        )

    assert min(map(pvalue, range(25))) > 2**-9
