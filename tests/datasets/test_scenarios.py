import numpy as np
import pytest
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, gam
from gplsiam.datasets import simulate


@pytest.mark.parametrize(
    ("name", "weights", "size"),
    [
        ("Poisson I", [0.58, -0.81, 0.47, 0.80, -0.38], 23),
        ("Gamma", [0.58, -0.81, 0.47, 0.80, -0.38, 0.26, 0.87, -0.13, -0.41], 35),
        ("Poisson II", [0.58, -0.81, 0.67, -0.67, 0.33], 23),
    ],
)
def test_the_papers_scenarios(name, weights, size):
    (data, truth), (again, _) = simulate(name, 200, 0), simulate(name, 200, 1)
    assert_allclose(np.concatenate(list(truth.alpha.values())), weights, atol=0.006)
    assert len(gam(truth.formula, data, truth.family).params) == size
    assert data.drop(columns="y").equals(again.drop(columns="y")) and not data.equals(again)
    slope = -1.8 if name == "Gamma" else 0.7
    assert_allclose(np.log(truth.mean), 2 + slope * data["x"] + truth.curves.sum(axis=1))


def test_an_unknown_scenario():
    with pytest.raises(GPLSIAMError, match="Did you mean 'wave'"):
        simulate("waves")
