"""Compare with the fits of R's glm and mgcv that the scripts in reference/ stored."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gplsiam import gam

FOLDER = Path(__file__).parent / "reference"
FITS = json.loads((FOLDER / "fits.json").read_text())
INDEX_FITS = json.loads((FOLDER / "index_fits.json").read_text())["fits"]


def name(case):
    return f"{case['family']} {case.get('link', '')} {case['formula']}"


@pytest.mark.parametrize("case", FITS["glm"], ids=name)
def test_glm(reference, case):
    res = gam(case["formula"], reference, case["family"], case["link"], weights=case["weights"])
    for member in ("params", "bse", "deviance", "null_deviance", "llf"):
        expected = np.nan if case[member] is None else case[member]
        assert_allclose(getattr(res, member), expected, rtol=1e-6, atol=1e-8, err_msg=member)


@pytest.mark.parametrize("case", FITS["gam"], ids=name)
def test_gam(reference, case):
    res, rows = gam(case["formula"], reference, case["family"]), reference.head(100)
    gaps = np.abs(res.predict(rows, "linear") - case["eta"]) / case["se"]
    # Each group here has knots over its own range, where mgcv's groups share them.
    grouped = "by=g" in case["formula"]
    assert gaps.max() < (0.35 if grouped or "te(" in case["formula"] else 0.15)
    assert_allclose(res.edf, case["edf"], atol=0.3, rtol=0.03)
    if case["extra"] is not None:
        assert_allclose(list(res.family_params.values()), case["extra"], rtol=0.03)
        assert res.llf == pytest.approx(case["llf"], abs=0.5)
    if case["variance"] is not None:
        # Beside counts ours is by maximum likelihood, which spends no level on the intercept.
        levels = reference["site"].nunique()
        share = 1 if case["family"] == "gaussian" else 1 - 1 / levels
        assert_allclose(res.random_variances, share * case["variance"], rtol=0.03)


@pytest.mark.parametrize("case", FITS["gam"], ids=name)
def test_standard_errors(reference, case):
    res, rows = gam(case["formula"], reference, case["family"]), reference.head(100)
    table = res.get_prediction(rows).summary_frame()
    mean = table["mean"]
    slope = {"identity": 1, "log": mean, "logit": mean * (1 - mean)}[res.link]
    assert_allclose(table["mean_se"] / slope, case["se"], rtol=0.03)
    for label, expected in zip(res.edf.index, case["term_se"].values()):
        # mgcv centres a group's curve over all rows, so those errors mean something else.
        if ":g[" not in label and "site" not in label:
            factor = rows["x"] if label.endswith(":x") else 1
            se = res.smooth_estimates(label, rows)["se"] * factor
            # A straight line's error falls to zero at its centre, where no ratio can hold.
            floor = 0.03 * np.max(expected) * (res.edf[label] < 1.05)
            assert_allclose(se, expected, rtol=0.03, atol=floor, err_msg=label)


@pytest.mark.parametrize("case", [c for c in FITS["gam"] if "s(o" in c["formula"]], ids=name)
def test_pvalues(reference, case):
    table = gam(case["formula"], reference, case["family"]).smooth_table
    assert_allclose(table["pvalue"], case["pvalue"], atol=0.01, rtol=0.1)


@pytest.mark.parametrize("case", INDEX_FITS, ids=name)
def test_index_is_where_mgcvs_reml_score_is_least(case):
    data = pd.read_csv(FOLDER / "index_data.csv")
    res = gam(case["formula"], data, case["family"], weights=case["weights"])
    assert (np.abs(res.params[-2:] - case["ratios"]) < 0.25 * np.array(case["ratio_se"])).all()
    assert_allclose(res.bse[-2:], case["ratio_se"], rtol=0.1)
    assert res.edf.item() == pytest.approx(case["edf"], abs=0.1)
    assert res.params["x"] == pytest.approx(case["slope"], abs=0.1 * res.bse["x"])
    assert_allclose(res.predict(data[:100], "linear"), case["eta"], atol=0.02)
