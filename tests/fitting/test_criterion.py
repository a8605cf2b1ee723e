"""The search compares fits by marginal likelihood, and θ is estimated by it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats

from gplsiam import GPLSIAM, gam
from gplsiam.fitting.design import Design
from gplsiam.fitting.passes.rows import Rows
from gplsiam.fitting.solver import Solver
from gplsiam.likelihoods.units import Unit


def test_the_criterion_is_the_reml_score_of_a_mixed_model(data):
    data["site"] = np.arange(len(data)) % 12
    model = GPLSIAM.from_formula("y ~ x + s(site, bs='re')", data.eval("y = y + 0.05 * site"))
    rows = Rows(Design(model._mean.terms), model._training.source, Unit())
    frame = model._training.source.frame
    fixed, same_site = np.c_[np.ones(300), data["x"]], np.equal.outer(*[data["site"].values] * 2)

    def gap(sp):
        terms = GPLSIAM.from_formula(f"y ~ x + s(site, bs='re', sp={sp})", data)._mean.terms
        solver = Solver(rows.with_terms(terms), model._family, 300, frame["y"].mean(), 100, 1e-9)
        solution = solver.solve({})
        precision = np.linalg.inv(np.eye(300) + same_site / solution.strengths[0])
        information = fixed.T @ precision @ fixed
        left = frame["y"] - fixed @ np.linalg.solve(information, fixed.T @ precision @ frame["y"])
        determinants = np.linalg.slogdet(information)[1] - np.linalg.slogdet(precision)[1]
        return solution.criterion - 298 * np.log(left @ precision @ left) - determinants

    assert gap(0.5) == pytest.approx(gap(200), abs=1e-3)


def test_theta_allows_for_the_fitted_means():
    """With four rows for each mean, plain likelihood overstates θ; Cox and Reid's does not."""
    random = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(np.arange(40), 4)})
    data["y"] = random.negative_binomial(2, 2 / 32, 160)
    mu = smf.ols("y ~ C(g)", data).fit().fittedvalues

    def minus_adjusted(theta):
        information = (mu / (1 + mu / theta)).groupby(data["g"]).sum()
        llf = stats.nbinom.logpmf(data["y"], theta, theta / (theta + mu)).sum()
        return 0.5 * np.log(information).sum() - llf

    expected = optimize.minimize_scalar(minus_adjusted, bounds=(0.5, 10)).x
    assert gam("y ~ C(g)", data, "nb").family_params["theta"] == pytest.approx(expected, rel=0.01)
