"""Penalties as overlapping blocks beside diagonal ones, against the matrices written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gplsiam.linalg.penalties import Penalties


@pytest.fixture
def case():
    random = np.random.default_rng(0)
    roots = np.pad(random.normal(size=(3, 3, 6)), ((0, 0), (0, 0), (1, 0)))
    blocks, diagonals = roots.mT @ roots, random.random((2, 4))
    matrices = np.zeros((5, 12, 12))
    matrices[:3, 1:8, 1:8], matrices[3:, 8:, 8:] = blocks, diagonals[:, None] * np.eye(4)
    stacks = [(slice(1, 8), blocks), (slice(8, 12), diagonals)]
    return random, Penalties.of(12, stacks, np.full(5, np.nan)), matrices


def test_sums_determinants_and_traces(case):
    random, penalties, matrices = case
    rho, psi, half = random.lognormal(0, 2, 5), random.normal(size=12), random.normal(size=(12, 20))
    total, inverse = np.tensordot(rho, matrices, 1), half @ half.T
    penalty = penalties.combined(rho)
    assert_allclose(penalty.added_to(np.zeros((12, 12))), total, atol=1e-9)
    assert_allclose(penalty.root.T @ penalty.root, total, atol=1e-9)
    assert_allclose(
        [*penalty.times(psi), penalty(psi)], [*total @ psi, psi @ total @ psi], atol=1e-9
    )
    assert_allclose(
        penalty.on(slice(4, 10)).added_to(np.zeros((6, 6))), total[4:10, 4:10], atol=1e-9
    )
    assert_allclose(penalties.log_determinant(rho), np.linalg.slogdet(total[2:, 2:])[1])
    ranks = rho * np.trace(np.linalg.pinv(total) @ matrices, axis1=1, axis2=2)
    assert_allclose(penalties.ranks(rho)[0], ranks)
    products, pulls = inverse @ matrices, matrices @ psi
    traces = [np.trace(each, axis1=1, axis2=2) for each in (products, products @ products)]
    expected = [*traces, np.sum(pulls @ inverse * pulls, axis=1), pulls @ psi]
    assert_allclose(penalties.forms(psi, inverse), expected)


def test_ranks_keep_their_digits_under_very_unequal_strengths(case):
    # The strongest block takes its full rank, the next the rest, and the weakest nothing.
    assert_allclose(case[1].ranks(np.array([1e-9, 1, 1e9, 1, 1]))[0][:3], [0, 3, 3], atol=1e-5)
