import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

from gplsiam.terms.bases.bspline import BSplines, eigenbasis


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
@pytest.mark.parametrize("order", [0, 1])
def test_equals_scipy(degree, order):
    basis = BSplines(11, degree)
    t = np.random.default_rng(0).uniform(0, basis.intervals, 200)
    oracle = BSpline(np.arange(-degree, 12.0), np.eye(11), degree)
    assert_allclose(basis.dense(t, order).T, oracle(t, order), atol=1e-12)


def test_continues_as_a_straight_line():
    basis = BSplines(8)
    end, slope = basis.dense(np.array([5.0])), basis.dense(np.array([5.0]), 1)
    assert_allclose(basis.dense(np.array([6.0, 9.0])), end + slope * [1, 4], atol=1e-12)


@pytest.mark.parametrize("basis", [BSplines(9), BSplines(9, diff=3), BSplines(9, cyclic=True)])
@pytest.mark.parametrize("on_values", [False, True])
def test_eigenbasis_makes_the_penalty_diagonal(basis, on_values):
    vectors, diagonal = eigenbasis(basis, on_values)
    rough = basis.penalty_root() @ vectors
    assert_allclose(rough.T @ rough, np.diag(diagonal), atol=1e-9)
