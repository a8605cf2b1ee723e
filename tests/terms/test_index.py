"""The columns of an index against finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

from gplsiam import gam
from gplsiam.fitting.passes.chunks import Chunk
from gplsiam.inference.covariance.coefficients import report_of


def centred_curve(z, alpha, gamma):
    """The paper's centred curve, with knots on the index's range, from SciPy's B-splines."""
    u = z @ alpha
    low, high = u.min() - 0.001 * np.ptp(u), u.max() + 0.001 * np.ptp(u)
    knots = low + (high - low) / (len(gamma) - 2) * np.arange(-3, len(gamma) + 2)
    values = BSpline(knots, np.append(gamma, 0), 3)(u)
    return values - values.mean()


@pytest.mark.parametrize("names", ["a, b, c", "b, a, c"])
def test_model_matrix_is_the_derivative_of_the_predictor(data, names):
    data["a"] += 5
    res = gam(f"y ~ si({names}, k=9)", data)
    estimate, z = res._estimate, data[names.split(", ")].to_numpy()
    psi = res.params.to_numpy()[1:]

    def curve(psi):
        return centred_curve(z, np.append(1, psi[8:]), psi[:8])

    assert_allclose(res.predict(which="terms").iloc[:, 1], curve(psi), atol=1e-4)
    raw = Chunk(estimate.design, res._source.frame).matrix(estimate.theta)[1:]
    columns = raw.T @ estimate.constraints[1]
    steps = report_of(estimate, 1).jacobian @ estimate.constraints[1]
    differences = [(curve(psi + 1e-6 * s) - curve(psi - 1e-6 * s)) / 2e-6 for s in steps.T]
    assert_allclose(columns, np.array(differences).T, atol=1e-6)


def test_curvature_is_the_derivative_of_the_columns(fit):
    term, theta = fit._estimate.terms[2], fit._estimate.term_theta(2)
    bound = term.bind(fit._source.frame)[1]
    scores = np.random.default_rng(0).normal(size=fit.nobs)
    differences = [
        (term.matrix(bound, theta + step) - term.matrix(bound, theta - step)) @ scores / 2e-6
        for step in 1e-6 * np.eye(len(theta))
    ]
    assert_allclose(term.curvature(bound, theta, scores), differences, atol=1e-4)


def test_weights_in_both_units(fit, data):
    table, sd = fit.index_coefs.loc["si(a, b, c)"], data[["a", "b", "c"]].std()
    assert np.linalg.norm(table["coef"]) == pytest.approx(1) and table["coef"].iloc[0] > 0
    scaled = table["coef"] * sd
    assert_allclose(table["std_coef"], scaled / np.linalg.norm(scaled))
    assert_allclose(fit.predict(which="index").iloc[:, 0], data[["a", "b", "c"]] @ table["coef"])


def test_a_useless_covariate_on_a_tiny_scale_is_not_significant(fit, data):
    table = gam("y ~ g + s(x) + si(a, b, c)", data.assign(c=data["c"] * 1e-7)).index_coefs
    assert abs(table["coef"].iloc[2]) > 0.99
    assert_allclose(table["pvalue"], fit.index_coefs["pvalue"], atol=1e-3)
