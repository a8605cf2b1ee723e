"""Three models that the package does not have, written with its core alone."""

import matplotlib.pyplot as plt
import numpy as np
import scipy
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

from gplsiam import gam, load
from gplsiam.families.registry import FAMILIES
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.likelihoods.units import Sets
from gplsiam.likelihoods.working import Coupled, Working
from gplsiam.terms.index_curve import IndexTerm
from gplsiam.terms.registry import SMOOTHS


def assert_reports(res, label, truth):
    """The index is found, printed and drawn with a band."""
    assert abs(res.index_coefs["coef"] @ truth) / np.linalg.norm(truth) > 0.98
    assert label in str(res.summary()) and res.smooth_table.loc[label, "pvalue"] < 1e-4
    band = res.smooth_estimates(label, simultaneous=True)
    assert (band["lower"] < band["fit"]).all() and (band["fit"] < band["upper"]).all()
    assert any(axes.collections for axes in res.plot(residuals=True).axes)
    plt.close("all")


class RiskSets(Working):
    """W = diag(r Λ) - Σ over events p p', where p is each row's share of the risk then."""

    def __init__(self, block, eta):
        time, event = block["response"].T
        self.order = np.argsort(time)
        self.risk, self.event = np.exp(eta - eta.max()), event
        self.first = time[self.order].searchsorted(time)
        self.last = time[self.order].searchsorted(time, side="right") - 1
        self.total = self.at_risk(self.risk)
        expected = self.risk * self.so_far(event / self.total)
        super().__init__(event - expected, expected, Sets())

    def at_risk(self, values):
        return values[..., self.order[::-1]].cumsum(-1)[..., ::-1][..., self.first]

    def so_far(self, values):
        return values[..., self.order].cumsum(-1)[..., self.last]

    def times(self, columns):
        means = self.at_risk(columns * self.risk) / self.total
        return columns * self.diagonal - self.risk * self.so_far(means * self.event / self.total)


class Breslow(Likelihood):
    name, links = "breslow", ("log",)
    response_columns, has_intercept = 2, False
    unit = Sets()

    def at(self, block, eta):
        return RiskSets(block, eta)

    def value(self, block, eta):
        return -2 * block["y"] @ (eta - eta.max() - np.log(RiskSets(block, eta).total))


def test_breslows_partial_likelihood(make, monkeypatch):
    monkeypatch.setitem(FAMILIES, "breslow", Breslow)
    data, random = make(600), np.random.default_rng(1)
    life = random.exponential(np.exp(-0.5 * data.x - 1.5 * np.tanh(data.a - 2 * data.b)))
    data = data.assign(time=np.minimum(life, 2).round(1), event=1.0 * (life < 2))

    res = gam("cbind(time, event) ~ x + a", data, "breslow")
    theirs = PHReg(data.time, data[["x", "a"]], data.event, ties="breslow").fit()
    assert_allclose(
        [*res.params, *res.bse, res.llf], [*theirs.params, *theirs.bse, theirs.llf], 1e-6
    )
    res = gam("cbind(time, event) ~ x + si(a, b, c)", data, "breslow")
    assert_reports(res, "si(a, b, c)", [1, -2, 0])


class MeanAndSpread(Likelihood):
    name = "two"
    further_predictors = (("sd", "log"),)

    def at(self, block, eta):
        z, log_sd = self.standardised(block, eta)
        blocks = np.zeros((2, 2, len(z)))
        blocks[0, 0], blocks[1, 1] = np.exp(-2 * log_sd), 2
        return Coupled(np.array([z * np.exp(-log_sd), z**2 - 1]), blocks)

    def value(self, block, eta):
        z, log_sd = self.standardised(block, eta)
        return np.sum(z**2 + 2 * log_sd + np.log(2 * np.pi))

    def standardised(self, block, eta):
        mean, log_sd = eta.reshape(2, -1)
        return (block["y"][: len(mean)] - mean) * np.exp(-log_sd), log_sd


def test_a_gaussian_with_two_predictors(make, monkeypatch, tmp_path):
    monkeypatch.setitem(FAMILIES, "two", MeanAndSpread)
    data, random = make(800), np.random.default_rng(2)
    data["y"] = random.normal(np.sin(data.a + data.x), np.exp(0.7 * np.tanh(data.b - data.c) - 0.5))

    def minus_llf(beta):
        return -scipy.stats.norm.logpdf(
            data.y, beta[0] + beta[1] * data.x, np.exp(beta[2] + beta[3] * data.b)
        ).sum()

    res, best = gam(["y ~ x", "~ b"], data, "two"), scipy.optimize.minimize(minus_llf, np.zeros(4))
    assert_allclose(
        [*res.params, *res.predictors[1].params, -res.llf], [*best.x, best.fun], atol=1e-5
    )
    res = gam(["y ~ si(a, x)", "~ si(b, c)"], data, "two")
    assert_reports(res, "si(a, x)", [1, 1])
    assert_reports(res.predictors[1], "si(b, c)", [1, -1])
    res.save(tmp_path / "model")
    assert "Sd: indices" in str(res.summary()) == str(load(tmp_path / "model").summary())


class Shared(IndexTerm):
    @classmethod
    def build(cls, setting):
        return super().build(setting).with_index(key="the one index")


def test_one_index_shared_by_two_terms(make, monkeypatch):
    monkeypatch.setitem(SMOOTHS, "si:shared", Shared)
    data, random = make(600), np.random.default_rng(3)
    u = data.a - 2 * data.b
    data["y"] = np.tanh(u) + data.x * np.cos(u) + random.normal(0, 0.3, 600)

    formula = "y ~ si(a, b, c, bs='shared', {0}) + si(a, b, c, by=x, bs='shared', {0})"
    res = gam(formula.format("k=12"), data)
    assert_reports(res, "si(a, b, c)", [1, -2, 0])
    assert len(res.index_coefs) == 3 and res.smooth_table["pvalue"].max() < 1e-4
    # With two straight lines, this is a regression that SciPy can fit.
    data["y"] = u * (1 + data.x / 2) + random.normal(size=600)
    lines = gam(formula.format("sp=1e12"), data)

    def residuals(p):
        return (
            data.y
            - p[0]
            - p[1] * data.x
            - (data.a + p[2] * data.b + p[3] * data.c) * (p[4] + p[5] * data.x)
        )

    best = scipy.optimize.least_squares(residuals, np.ones(6))
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / 594)
    names = ["si(a, b, c).b", "si(a, b, c).c"]
    assert_allclose(
        [*lines.params[names], *lines.bse[names]], [*best.x[2:4], *errors[2:4]], atol=1e-4
    )
