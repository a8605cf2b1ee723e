"""Adaptive smooths and Markov random fields."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, gam, load

SIDE = 7
NB = {
    i: [
        j
        for j in range(SIDE**2)
        if np.abs(np.subtract(divmod(i, SIDE), divmod(j, SIDE))).sum() == 1
    ]
    for i in range(SIDE**2)
}
FIELD = "s(region, bs='mrf', xt={'nb': NB})"
MODELS = {
    "adaptive": ("y ~ s(x, bs='ad', k=40)", "gaussian"),
    "counts": ("count ~ s(x, bs='ad', k=30, m=4)", "poisson"),
    "three": ("y ~ s(x, bs='ad', k=30, m=3)", "gaussian"),
    "groups": ("y ~ g + s(x, bs='ad', k=30, by=g)", "gaussian"),
    "field": (f"z ~ x + {FIELD}", "gaussian"),
    "cases": (f"cases ~ {FIELD}", "poisson"),
    "low_rank": ("z ~ s(x) + s(region, bs='mrf', k=12, xt=list(nb=NB))", "gaussian"),
}


@pytest.fixture
def rows():
    return pd.read_csv(Path(__file__).parents[1] / "reference" / "bases.csv")


@pytest.mark.parametrize("name", MODELS)
def test_fits_and_errors_are_mgcvs_and_survive_saving(rows, name, tmp_path):
    formula, family = MODELS[name]
    res = gam(formula, rows, family)
    ours = res.get_prediction(rows, which="linear").summary_frame()
    gaps = (ours["mean"] - rows[f"{name}_fit"]) / rows[f"{name}_se"]
    assert res.converged and gaps.abs().max() < 0.25
    assert_allclose(ours["mean_se"], rows[f"{name}_se"], rtol=0.1)
    assert res.smooth_table["pvalue"].iloc[-1] < 1e-6
    res.save(tmp_path / "model")
    assert_allclose(load(tmp_path / "model").predict(rows), res.predict(rows))
    assert res.plot().axes and len(res.check().table)


def test_an_adaptive_curve_on_an_index_beats_the_plain_one_at_a_narrow_peak():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.uniform(-1, 1, (1500, 3)), columns=list("abc"))
    u = data @ np.array([0.8, -0.48, 0.36])
    truth = u / 2 + 2 * np.exp(-((u / 0.12) ** 2))
    data["y"] = random.normal(truth, 0.4)
    plain, adaptive = (gam(f"y ~ si(a, b, c, k=60{bs})", data) for bs in ("", ", bs='ad'"))
    assert adaptive.converged and adaptive.edf.sum() < 0.6 * plain.edf.sum()
    assert np.std(adaptive.fittedvalues - truth) < 0.8 * np.std(plain.fittedvalues - truth)
    assert_allclose(adaptive.index_coefs["coef"], [0.8, -0.48, 0.36], atol=0.01)


@pytest.mark.parametrize("options", ["", ", shape='increasing'", ", by=g, id=1", ", by=z"])
@pytest.mark.parametrize("select", [False, True])
def test_one_adaptive_penalty_is_the_plain_one(rows, options, select):
    rows = rows.assign(y=rows["y"] / 4 + np.exp(2 * rows["x"]))
    plain, adaptive = (
        gam(f"y ~ s(x, k=15{options}{bs})", rows, select=select) for bs in ("", ", bs='ad', m=1")
    )
    assert_allclose(*(res.get_prediction().summary_frame() for res in (plain, adaptive)), atol=2e-3)


def test_a_field_is_the_penalized_least_squares_fit_of_its_map(rows):
    rows = rows.dropna()
    # Links may be listed one way, and an island keeps its own mean.
    nb = {i: [j for j in own if i < j < 48] for i, own in NB.items()}
    res = gam("z ~ s(region, bs='mrf', xt={'nb': nb}, sp=5)", rows)
    differences = np.array([np.eye(49)[i] - np.eye(49)[j] for i in nb for j in nb[i]])
    marks = np.eye(49)[rows["region"]]
    penalty = 5 * res.scale * differences.T @ differences
    expected = np.linalg.solve(marks.T @ marks + penalty, marks.T @ rows["z"])
    assert_allclose(res.predict({"region": np.arange(49)}), expected, atol=1e-4)
    assert expected[48] == pytest.approx(rows["z"][rows["region"] == 48].mean())
    assert list(res.smooth_estimates("s(region)")["x"]) == list(range(49))


def test_a_region_that_no_row_informs_is_refused(rows):
    res = gam(f"z ~ {FIELD}", rows, context={"NB": NB | {100: [101], 101: [100]}})
    for region in (100, 200):
        with pytest.raises(GPLSIAMError, match=f"level {region}"):
            res.predict({"region": [region]})


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(x, z, bs='ad')", "one covariate"),
        ("s(x, bs='ad', fx=True)", "positive sp"),
        ("s(x, bs='ad', sp=c(1, 2))", "5 penalties"),
        ("s(region, bs='mrf')", "xt="),
        ("s(region, bs='mrf', xt={'nb': {0: [1], 1: [0]}})", "lacks: 2"),
        ("s(region, bs='mrf', xt={'nb': {0: [1]}})", "no regions of it: 1"),
        ("s(region, bs='mrf', k=60, xt={'nb': NB})", "49 regions"),
    ],
)
def test_bad_calls_are_refused_by_name(rows, term, message):
    with pytest.raises(GPLSIAMError, match=message):
        gam(f"y ~ {term}", rows)


@pytest.mark.parametrize("term", [FIELD, "s(region, bs='re')"])
def test_clusters_that_are_the_regions_keep_the_error_of_each_region(rows, term):
    fits = [gam(f"cases ~ {term}{more}", rows, "poisson") for more in ("", " + cluster(region)")]
    plain, clustered = (res.get_prediction(which="linear").se_mean.mean() for res in fits)
    assert 0.9 < clustered / plain < 1.3


@pytest.mark.parametrize("option", ["fx=True", "sp=0"])
def test_an_unpenalized_map_says_nothing_of_a_region_with_no_rows(option):
    data = {"r": list("AB") * 20, "y": np.arange(40.0)}
    res = gam(f"y ~ s(r, bs='mrf', {option}, xt={{'nb': {{'A': 'B', 'B': 'C', 'C': []}}}})", data)
    with pytest.raises(GPLSIAMError, match="'C'"):
        res.predict({"r": ["C"]})


def test_an_unpenalized_map_refuses_a_region_of_no_weight():
    data = {"r": list("ABC") * 20, "y": np.arange(60.0), "w": [1, 0, 1] * 20}
    with pytest.raises(GPLSIAMError, match="no informative row"):
        gam(
            "y ~ s(r, bs='mrf', fx=True, xt={'nb': {'A': 'B', 'B': 'C', 'C': []}})",
            data,
            weights="w",
        )


def test_the_test_of_a_map_keeps_its_level_and_finds_a_faint_field():
    regions, random = list(NB), np.random.default_rng(0)
    places = np.arange(490) % 49
    field = np.sin(places // SIDE / 2 + places % SIDE / 3)

    def rejected(height):
        rows = (
            {"region": np.take(regions, places), "y": random.normal(height * field)}
            for _ in range(30)
        )
        return sum(gam(f"y ~ {FIELD}", own).smooth_table["pvalue"].item() < 0.05 for own in rows)

    assert rejected(0) <= 4 and rejected(0.3) >= 24


def test_an_adaptive_curve_has_its_size_whatever_the_order_of_tied_rows():
    x = np.repeat(np.arange(60.0), 3)
    data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(x / 20)})
    res = gam("y ~ s(x, bs='ad')", data)
    assert res.smooth_table["k"].item() == 40 and "reduced" not in " ".join(res.notes)
