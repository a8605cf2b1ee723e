"""Options, labels and `by=`, for each kind of smooth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gplsiam import gam


@pytest.mark.parametrize(
    ("terms", "labels", "note"),
    [
        ("si(a)", ["s(a)"], ""),
        ("si(a, b, name='weather', by=w)", [f"weather:w[{i}]" for i in (1, 2, 3)], "3 groups"),
        ("s(x, by=g)", ["s(x):g[p]", "s(x):g[q]", "s(x):g[r]"], "main effect for by=: g"),
        ("s(x, by=as.numeric(w))", ["s(x):w"], "multiplies the curve"),
        ("si(a, b, by=o)", ["si(a, b):o"], "multiplies the curve"),
        ("s(x, bs='tp', k=8)", ["s(x)"], "bs='tp' is fitted as a P-spline"),
        ("s(x, bs='cr')", ["s(x)"], "bs='cr' is fitted as a P-spline"),
        ("s(x, bs='cc', period=(-4, 4))", ["s(x)"], "as a cyclic P-spline"),
        ("s(x, bs='cp')", ["s(x)"], "no period= was given"),
        ("s(w)", ["s(w)"], "k is reduced"),
        ("te(a, b, by=event)", ["te(a, b):event[0]", "te(a, b):event[1]"], "2 groups"),
    ],
)
def test_labels_and_notes(data, terms, labels, note):
    res = gam(f"y ~ {terms}", data)
    assert list(res.edf.index) == labels and note in " ".join(res.notes)


def test_groups_are_centred_and_keep_to_their_rows(data):
    terms = gam("y ~ si(a, b, by=g)", data).predict(which="terms")
    for level in "pqr":
        curve = terms[f"si(a, b):g[{level}]"]
        assert abs(curve.mean()) < 1e-4 and not curve[data["g"] != level].any()


@pytest.mark.parametrize("linear", ["g", "0 + g", "C(g, contr.sum)", "I(g == 'p') + I(g == 'q')"])
def test_no_main_effect_is_added_where_the_groups_are_spanned(data, linear):
    res = gam(f"y ~ {linear} + s(x, by=g)", data)
    assert not res.dropped and "Added" not in " ".join(res.notes)
    assert_allclose(res.fittedvalues, gam("y ~ s(x, by=g)", data).fittedvalues, atol=1e-3)


def test_fixed_and_absent_penalties(data):
    free = gam("y ~ s(x) + si(a, b)", data)
    fixed = gam(f"y ~ s(x, sp={free.sp.iloc[0]}) + si(a, b, sp={free.sp.iloc[1]})", data)
    assert_allclose(fixed.sp, free.sp)
    assert_allclose(fixed.edf, free.edf, atol=0.01)
    unpenalized = gam("y ~ s(x, k=6, fx=True) + si(a, b, k=7, sp=0)", data)
    assert_allclose(unpenalized.edf, [5, 6])
    assert not unpenalized.sp.any()


def test_mgcv_orders(data):
    ours, theirs = "y ~ s(x, degree=2, diff=3)", "y ~ s(x, bs='ps', m=c(1, 3))"
    assert_allclose(gam(ours, data).params, gam(theirs, data).params)


def test_an_unseen_level_has_no_random_effect(reference):
    res = gam("normal ~ si(a, b) + s(site, bs='re') + s(x, site, bs='re')", reference)
    terms = res.predict(reference.head(3).assign(site="new"), "terms")
    assert not terms[["s(site)", "s(x, site)"]].to_numpy().any()
    assert "variance" in str(res.summary())
    assert list(res.smooth_estimates("s(site)")["x"]) == sorted(set(reference["site"]))


def test_a_cyclic_curve_repeats(reference):
    res = gam("normal ~ s(hour, bs='cp', period=(0, 24)) + si(a, b)", reference)
    rows = pd.DataFrame({"hour": [0, 24, 3.5, -20.5], "a": 0.5, "b": 0.5})
    assert_allclose(res.predict(rows)[::2], res.predict(rows)[1::2])


def test_aic_tells_an_index_from_a_surface(make):
    data = make(1000)
    assert gam("y ~ s(x) + si(a, b)", data).aic < gam("y ~ s(x) + te(a, b, k=7)", data).aic
    data["y"] += np.tanh(data["a"]) * np.tanh(data["b"])
    assert gam("y ~ s(x) + si(a, b)", data).aic > gam("y ~ s(x) + te(a, b, k=7)", data).aic
