import numpy as np
import pytest
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, datasets, gam

LABELS = ["s(x)", "si(a, b, c)"]


@pytest.mark.parametrize("label", LABELS)
def test_rows_and_grid_show_the_same_curve(fit, data, label):
    rows, grid = fit.smooth_estimates(label, data), fit.smooth_estimates(label, n=2000)
    assert list(grid.columns) == ["x", "fit", "se", "lower", "upper"]
    assert_allclose(rows["fit"], fit.predict(which="terms")[label])
    assert_allclose(rows["fit"], np.interp(rows["x"], grid["x"], grid["fit"]), atol=1e-4)
    variances = np.interp(rows["x"], grid["x"], grid["se"]) ** 2
    assert variances.mean() == pytest.approx((rows["se"] ** 2).mean(), rel=0.1)
    assert np.abs(np.diff(grid["se"], 2)).max() < 1e-3 * grid["se"].mean()


@pytest.mark.parametrize("terms", ["s(x)", "si(a, b)", "si(b, a)", "s(x, bs='cp')"])
def test_derivative(data, terms):
    res = gam(f"y ~ {terms}", data)
    curve, slope = (res.smooth_estimates(res.edf.index[0], n=2000, derivative=d) for d in (0, 1))
    assert_allclose(slope["fit"], np.gradient(curve["fit"], curve["x"], edge_order=2), atol=1e-3)


def test_the_slope_of_a_straight_line_has_its_regression_error(data):
    slope = gam("y ~ s(x, sp=1e12)", data).smooth_estimates("s(x)", derivative=True)
    assert_allclose(slope["se"], gam("y ~ x", data).bse["x"], rtol=1e-4)


def test_bands_cover():
    pointwise, whole = [], []
    for seed in range(60):
        data, truth = datasets.simulate("poisson1", 200, seed)
        res, label = gam(truth.formula, data, truth.family), "si(z3, z4, z5)"
        for hits, simultaneous in ((pointwise, False), (whole, True)):
            band = res.smooth_estimates(label, data, simultaneous=simultaneous)
            hits.append(truth.curves[label].between(band["lower"], band["upper"]))
    assert 0.92 < np.mean(pointwise) < 0.98
    assert np.all(whole, axis=1).mean() > 0.88 > np.all(pointwise, axis=1).mean()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"label": "s(z)"}, "No smooth has the label"),
        ({"label": "s(x)"}, "a curve for each group"),
        ({"label": "te(a, b)", "derivative": True}, "no derivative"),
        ({"label": "te(a, b)", "alpha": 95}, "alpha must lie between 0 and 1"),
    ],
)
def test_errors(data, arguments, message):
    with pytest.raises(GPLSIAMError, match=message):
        gam("y ~ s(x, by=g) + te(a, b)", data).smooth_estimates(**arguments)
