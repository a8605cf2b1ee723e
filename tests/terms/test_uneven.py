import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

from gplsiam.terms.bases.bspline import BSplines, eigenbasis
from gplsiam.terms.bases.uneven import UnevenBSplines, following

RANDOM = np.random.default_rng(0)
SKEWED = np.exp(2 * RANDOM.normal(size=400))


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_values_and_slopes_are_scipys(degree):
    splines = following(BSplines(12, degree), SKEWED)
    t = splines.spread(200)[:-1] + 1e-7
    theirs = BSpline(splines._all_knots, np.eye(12), degree)
    for order in range(min(degree, 2) + 1):
        assert_allclose(splines.dense(t, order), theirs(t, order).T, rtol=1e-8, atol=1e-9)


def test_beyond_the_knots_derivatives_match_differences():
    splines = following(BSplines(10), SKEWED)
    t = np.array([-0.001, 7.5, 9.0, 30.0])
    for order in (0, 1):
        differences = (splines.dense(t + 1e-8, order) - splines.dense(t - 1e-8, order)) / 2e-8
        assert_allclose(splines.dense(t, order + 1), differences, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("diff", [1, 2, 3])
def test_nearly_even_knots_give_the_even_penalty(diff):
    even = BSplines(10, diff=diff)
    uneven = UnevenBSplines(10, diff=diff, knots=tuple(np.arange(8.0)), unevenness=1e-9)
    assert_allclose(eigenbasis(uneven)[1], eigenbasis(even)[1], atol=1e-9)
    t = np.linspace(-3, 10, 50)
    assert_allclose(uneven.dense(t), even.dense(t), atol=1e-9)


@pytest.mark.parametrize(
    "values",
    [
        RANDOM.random(50),
        RANDOM.normal(size=5000),
        np.maximum(RANDOM.random(500), 0.8),
        np.arange(7.0),
    ],
)
def test_well_spread_values_keep_even_knots(values):
    assert following(BSplines(20), values) == BSplines(20)


@pytest.mark.parametrize(
    "values",
    [
        SKEWED,
        -SKEWED,
        np.append(RANDOM.random(399), 1e6),
        RANDOM.standard_cauchy(400),
        RANDOM.normal(size=400) + 300 * (np.arange(400) % 3),
    ],
)
def test_no_interval_holds_most_of_the_rows(values):
    knots = np.array(following(BSplines(20), values).knots)
    counts = np.histogram((values - values.min()) / np.ptp(values) * 17, knots)[0]
    assert (np.diff(knots) > 0).all() and counts.max() < 0.35 * len(values)
