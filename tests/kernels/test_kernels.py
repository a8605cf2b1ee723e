"""Each compiled kernel against SciPy or the NumPy code beside it, and whole fits either way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline

from gplsiam import GPLSIAMWarning, gam, kernels
from gplsiam.linalg import dense
from gplsiam.linalg.compact import Compact
from gplsiam.search.scanner import Scanner
from gplsiam.terms.bases.bspline import BSplines

pytestmark = pytest.mark.skipif(not kernels.compiled, reason="needs the compiled kernels")


@pytest.fixture
def both(monkeypatch):
    def results(function):
        fast = function()
        with monkeypatch.context() as patch:
            patch.setattr(kernels, "compiled", None)
            return fast, function()

    return results


def compact(random, n, n_dense, sizes):
    """Return a random matrix in both forms. Its last curve wraps around, as a cyclic one does."""
    firsts = np.cumsum([0, *sizes])
    starts = np.array([first + random.integers(k - 3, size=n) for first, k in zip(firsts, sizes)])
    order = random.permutation(n_dense + firsts[-1] - 3)
    places = np.append(order, order[n_dense + firsts[-2] :][:3])
    values = random.normal(size=(n_dense, n)), random.normal(size=(len(sizes), 4, n))
    full = np.zeros((len(order), n))
    full[places[:n_dense]] = values[0]
    for band, start in zip(values[1], starts):
        full[places[n_dense + start + np.arange(4)[:, None]], np.arange(n)] = band
    return Compact(*values, starts, places), full


@pytest.mark.parametrize("n", [1, 63, 64, 201])
@pytest.mark.parametrize(("n_dense", "sizes"), [(0, [7]), (2, [4, 9]), (3, [8]), (17, [5, 12, 8])])
def test_compact_products_are_the_dense_ones(n, n_dense, sizes):
    random = np.random.default_rng(n)
    matrix, full = compact(random, n, n_dense, sizes)
    roots, residuals, weights = random.normal(size=(3, n))
    weighted = np.vstack([full * roots, residuals])
    products, totals = matrix.sums(roots, residuals, weights)
    assert_allclose(products, weighted @ weighted.T, atol=1e-10)
    assert_allclose(totals, full @ weights, atol=1e-10)

    core = np.cov(random.normal(size=(len(full) + 2, 50)))
    own = np.arange(len(full)) + 2
    assert_allclose(core[:3, own] @ matrix, core[:3, own] @ full, atol=1e-10)
    assert_allclose(matrix.forms(core, own), np.diag(full.T @ core[2:, 2:] @ full), atol=1e-10)


@pytest.mark.parametrize("k", [4, 11])
@pytest.mark.parametrize("order", [0, 1])
def test_cubic_splines_are_scipys(k, order):
    random = np.random.default_rng(k)
    t = np.append(np.arange(k - 2.0), random.uniform(0, k - 3, 40))
    coefficients, out = random.normal(size=k), np.zeros((k, len(t)))
    higher = BSplines(k).fill(t, coefficients, out, order)
    splines = BSpline(np.arange(-3, k + 1), np.eye(k), 3)
    assert_allclose(out.T, splines(t, order), atol=1e-12)
    assert_allclose(higher, splines(t, order + 1) @ coefficients, atol=1e-12)
    assert_allclose(BSplines(k).curve(t, coefficients), splines(t) @ coefficients, atol=1e-12)


@pytest.mark.parametrize("order", [0, 1])
def test_curves_run_straight_beyond_their_knots(both, order):
    t, coefficients = np.array([-1e9, -0.5, 7.0, 7.5, 1e9]), np.arange(10.0) ** 2

    def values():
        out = np.zeros((10, len(t)))
        return np.vstack([BSplines(10).fill(t, coefficients, out, order), out])

    assert_allclose(*both(values), rtol=1e-12, atol=1e-12)
    assert np.isnan(BSplines(10).curve(np.array([np.nan]), coefficients)).all()


@pytest.mark.parametrize("size", [1, 2, 5, 8, 31])
def test_factors_are_lapacks(size):
    random = np.random.default_rng(size)
    scales = 10.0 ** random.integers(-6, 6, size)
    matrix = np.atleast_2d(np.cov(random.normal(size=(size, 3 * size))))
    root = kernels.compiled.inverse_root(matrix * scales * scales[:, None])
    assert_allclose(root * scales, np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-10)
    for own in (matrix - np.eye(size), np.ones((size, size)), np.zeros((size, size))):
        values, vectors = kernels.compiled.eigh(own)
        assert_allclose(values, np.linalg.eigvalsh(own), atol=1e-12)
        assert_allclose(vectors * values @ vectors.T, own, atol=1e-12)
        assert_allclose(vectors.T @ vectors, np.eye(size), atol=1e-12)


def test_matrices_that_fail_are_left_to_lapack(both):
    assert_array_equal(*both(lambda: dense.inverse_root(np.diag([1.0, 0.0, 4.0]))))
    assert np.isnan(kernels.compiled.eigh(np.array([[1.0, 0], [np.nan, 1]]))[0][0])


@pytest.mark.parametrize(("n", "d", "df"), [(9, 2, 99), (403, 3, 99), (250, 7, 1.5)])
def test_scans_agree(both, n, d, df):
    random = np.random.default_rng(n)
    data = np.vstack([random.standard_t(df, (d, n)), np.ones(n)])
    scanner = Scanner(data, random.uniform(0.5, 2, n), 10)
    residual = np.sin(data[0] - data[1]) + random.normal(0, 0.1, n)
    hints, expected = both(lambda: scanner.hints(residual))
    assert_allclose(hints, expected, atol=1e-9)
    for ours, theirs in zip(*both(lambda: scanner.fit(hints, residual)), strict=True):
        assert_allclose(ours, theirs, atol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ g + s(x, bs='cp', period=(-4, 4)) + si(a, b, c)", {"weights": "w"}),
        ("count ~ s(x, sp=2) + si(a, b, by=g) + offset(o)", {"family": "poisson"}),
        ("positive ~ te(x, c) + si(a, b, by=o)", {"family": "gamma", "gamma": 1.4}),
        ("event ~ s(x, by=g, id=1) + si(a, exp(2 * b))", {"family": "binomial"}),
        ("y ~ s(x, sp=5, degree=2) + s(c) + si(a, b)", {"select": True, "rho": 0.3}),
        ("y ~ s(x) + si(a, b, shape='increasing')", {"family": "quantile(0.7)"}),
        (["y ~ si(a, b)", "~ s(x)"], {"family": "gaulss"}),
    ],
)
def test_fits_agree(both, data, formula, options):
    def fit():
        res = gam(formula, data, **options)
        numbers = [res.params, res.bse, res.smooth_table["pvalue"], res.influence()["leverage"]]
        return res.n_iter, res.notes, np.concatenate(numbers)

    ours, theirs = both(fit)
    assert ours[:2] == theirs[:2]
    assert_allclose(ours[2], theirs[2], rtol=1e-5, atol=1e-6)


def test_arguments_that_do_not_fit_are_refused():
    t, coefficients, band = np.zeros(5), np.zeros(6), np.zeros((4, 5))
    frozen = np.broadcast_to(band, band.shape)
    for arguments in [
        (t, coefficients, 0),
        (t, coefficients, 0, band, band),
        (t[:4], coefficients, 0, band),
        (t, coefficients[:3], 0, band),
        (t, coefficients, 0, band[:3]),
        (t, coefficients, 0, np.asfortranarray(band)),
        (t, coefficients, 0, frozen),
    ]:
        with pytest.raises(ValueError, match="cubic_band takes the first 4 of the shapes"):
            kernels.compiled.cubic_band(*arguments)
    for start in (-1, 3):
        with pytest.raises(ValueError, match="compact_times takes the first 4 of the shapes"):
            coefficients @ Compact(band[:0], band[None], np.full((1, 5), start), np.arange(6))


def test_kernels_of_other_sources_are_not_used(monkeypatch):
    assert kernels._load() is kernels.compiled
    monkeypatch.setattr(kernels, "checksum", lambda: 0)
    with pytest.warns(GPLSIAMWarning, match="other sources"):
        assert kernels._load() is None
