"""What the data cannot estimate is not reported with confidence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMWarning, gam, load


@pytest.mark.parametrize("level", ["p", "r"])
@pytest.mark.parametrize("term", ["s(x, by=g)", "si(a, b, by=g)"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_a_group_with_no_events_has_no_test(data, level, term, cov_type):
    data["count"] *= data["g"] != level
    with pytest.warns(GPLSIAMWarning, match="infinity"):
        res = gam(f"count ~ {term}", data, "poisson", cov_type=cov_type)
    pvalues = res.smooth_table["pvalue"]
    assert list(pvalues.isna()) == [label.endswith(f"[{level}]") for label in pvalues.index]
    assert 0.5 < res.bse["g[T.r]"] < 3 and "never varies" in " ".join(res.notes)


def test_clusters_that_are_also_a_factor(make):
    data = make(900).assign(site=np.arange(900) % 30)
    plain = gam("y ~ C(site) + c", data)
    res = gam("y ~ C(site) + c", data, cov_type="cluster", groups="site")
    assert_allclose(res.bse[:-1], plain.bse[:-1], rtol=0.05)
    assert "cannot measure the error of Intercept, C(site), which" in " ".join(res.notes)
    # The slope's error is that of the regression within sites.
    within = data[["y", "c"]] - data.groupby("site")[["y", "c"]].transform("mean")
    scores = (within["c"] * res.resid_response).groupby(data["site"]).sum()
    variance = scores @ scores / (within["c"] @ within["c"]) ** 2 * 30 / 29 * 899 / res.df_resid
    assert res.bse["c"] == pytest.approx(variance**0.5)


def test_a_curve_in_one_cluster_keeps_its_error(data):
    plain = gam("y ~ s(x, by=g)", data).smooth_estimates("s(x):g[q]")
    res = gam("y ~ s(x, by=g)", data, cov_type="cluster", groups="g")
    assert_allclose(res.smooth_estimates("s(x):g[q]")["se"], plain["se"], rtol=0.02)


def test_the_order_of_levels_decides_nothing(data):
    fits = [
        gam("y ~ s(x) + s(x, by=g)", data.assign(g=pd.Categorical(data["g"], list(order))))
        for order in ("pqr", "rpq")
    ]
    first, second = (res.smooth_table.sort_index()[["edf", "pvalue"]] for res in fits)
    assert_allclose(first, second, atol=1e-3)


@pytest.mark.parametrize("term", ["s(x{})", "te(x, c{})"])
def test_the_first_ordered_level_is_the_reference(make, term, tmp_path):
    data = make(900)
    data["g"] = pd.Categorical(data["g"], list("rpq"), ordered=True)
    data["y"] = np.sin(data["x"]) + data["x"] * (data["g"] == "q") + 0.3 * data["b"]
    res = gam(f"y ~ {term.format('')} + {term.format(', by=g')}", data)
    _, first, same, other = res.smooth_table.itertuples()
    assert first.edf == 0 and same.pvalue > 0.01 and other.pvalue < 1e-6 and not res.dropped
    assert not res.smooth_estimates(first.Index)["fit"].any()
    res.save(tmp_path / "model")
    assert "is the reference" in str(load(tmp_path / "model").summary()) and res.check().converged
    assert gam(f"y ~ {term.format(', by=g')}", data).edf.min() > 1


@pytest.mark.parametrize("terms", ["s(x) + si(a, b)", "0 + g + s(x)", "I(c + 1e6) + s(x)"])
def test_a_huge_level_changes_only_the_intercept(data, terms):
    plain, res = (gam(f"y ~ {terms}", data.assign(y=data["y"] + level)) for level in (0, 1e12))
    assert_allclose(res.edf, plain.edf, atol=0.02)
    assert_allclose(res.fittedvalues - 1e12, plain.fittedvalues, atol=5e-3)


def test_a_test_that_cannot_be_computed_is_nan(data):
    data["count"] = np.random.default_rng(0).poisson((data["w"] * (4 + 0.5 * data["a"])) ** 2)
    res = gam("count ~ 0 + si(a, b, by=as.numeric(w))", data, "poisson", "sqrt", cov_type="HC0")
    assert res.smooth_table["pvalue"].isna().all() and "No test could be" in str(res.summary())


def test_each_margin_of_a_surface_keeps_its_sp(data):
    assert gam("y ~ te(a, b, sp=c(0, 2))", data).sp.to_dict() == {
        "te(a, b)[1]": 0,
        "te(a, b)[2]": 2,
    }
