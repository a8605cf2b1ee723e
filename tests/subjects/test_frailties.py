"""Frailties in Cox models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.problems.visits import simulate
from gplsiam import gam


def test_the_origin_of_time_changes_no_frailty_on_the_boundary():
    data = simulate("cox", 60, 5, 1)
    fits = [
        gam("Surv(y, event) ~ x + t + (t | id)", data.assign(t=data["t"] + shift), "cox")
        for shift in (0, 50, 2000)
    ]
    assert abs(fits[0].random_correlations.iloc[0, 1]) > 0.999
    for other in fits[1:]:
        assert_allclose(other.params[:2], fits[0].params[:2], atol=5e-4)
        assert_allclose(other.random_variances.iloc[1], fits[0].random_variances.iloc[1], rtol=0.05)


def test_a_new_subjects_survival_spans_the_frailties():
    res = gam("Surv(y, event) ~ x + (1 | id)", simulate("cox", 300, 4, 0), "cox")
    found = res.survival({"x": [0.0], "id": [-1]}, [0.3]).iloc[0]
    frailties = np.exp(np.array([1.96, -1.96]) * res.random_variances.item() ** 0.5)
    assert_allclose([found["lower"], found["upper"]], found["estimate"] ** frailties, atol=0.01)


@pytest.mark.parametrize("subjects", [300, 1200])
@pytest.mark.parametrize("size", [2, 6])
def test_small_strata_keep_most_of_the_variance(subjects, size):
    data = simulate("cox", subjects, 3, 0).assign(centre=lambda d: d["id"] // size)
    res = gam("Surv(y, event) ~ x + s(u, k=6) + strata(centre) + (1 | id)", data, "cox")
    variance = res.random_table().iloc[0]
    assert res.converged and variance["lower"] < 1 < variance["upper"]
