"""Notes on residuals that the model does not describe."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.stattools import acf

from benchmarks.error_rates.noise import CASES, alarms, draw, series, sound_fit
from gplsiam import gam

FORMULA = "y ~ s(x) + si(a, b, c)"


def raised(res):
    return [word for word, rate in alarms(res).items() if rate]


@pytest.mark.parametrize("case", CASES)
def test_the_wrong_model_gets_a_note_and_the_right_one_none(case):
    family, rho, _, options = CASES[case]
    data = draw(case, 0, 1)[0]
    wrong = gam(FORMULA, data, family)
    assert raised(wrong) == ["autocorrelated" if rho else "spread"]
    assert wrong.notes[-1] in wrong.check().notes
    assert not raised(gam(FORMULA, data, family, **options))


def test_overdispersion_is_noted_with_its_size():
    random = np.random.default_rng(0)
    counts = {"x": random.random(2000), "y": random.negative_binomial(5, 0.5, 2000)}
    size = gam("y ~ x", counts, "quasipoisson").scale
    assert f"{size:.1f} times" in gam("y ~ x", counts, "poisson").notes[-1]
    assert not raised(gam("y ~ x", counts, "nb"))


@pytest.mark.parametrize("by", [["y"], ["g", "y"]])
def test_rows_sorted_by_the_response_are_no_series(data, by):
    assert not raised(gam("y ~ g + s(x) + si(a, b)", data.sort_values(by, ascending=False)))


def test_pairs_with_their_own_intercepts_are_no_series():
    random = np.random.default_rng(0)
    pair = np.arange(400) // 2
    rows = {"pair": pair, "y": 3 * random.normal(size=200)[pair] + random.normal(size=400)}
    assert not raised(gam("y ~ s(pair, bs='re')", rows))


def test_many_rows_do_not_make_a_small_flaw_matter():
    random = np.random.default_rng(0)
    x = random.uniform(0, 12, 200_000)
    noise = series(random, 0.05, len(x)) * np.exp(x / 120)
    res = gam("y ~ s(x)", {"x": x, "y": 5 * np.sin(x) + noise})
    assert res.notes == () and not res.check().table["k_too_small"].any()
    assert (
        gam("y ~ s(x, k=8)", {"x": x, "y": 5 * np.sin(x) + noise})
        .check()
        .table["k_too_small"]
        .all()
    )


@pytest.mark.parametrize("seed", range(6))
def test_sound_fits_raise_no_alarm(seed):
    assert not sound_fit(500, seed)["any"]


def test_the_autocorrelations_are_those_of_statsmodels_and_are_drawn():
    res = gam(FORMULA, draw("Gaussian series", 0, 1)[0])
    expected = acf(res.resid_pearson, adjusted=True, nlags=10)[1:]
    assert_allclose(res.autocorrelation(10)["autocorrelation"], expected, atol=1e-3)
    assert res.plot_diagnostics().axes[2].child_axes[0].get_ylabel() == "Autocorrelation"
    assert len(res.plot_diagnostics(ax=plt.subplots(1, 3)[1]).axes) == 3
    plt.close("all")


def test_a_sandwich_says_when_it_may_miss_an_effect_that_comes_in_spells():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(300, 3)), columns=list("abe")).ewm(alpha=0.3).mean()
    index = data["a"] + data["b"]
    data["y"] = np.maximum(index - index.quantile(0.85), 0) * 20 + data["e"]
    res = gam("y ~ si(a, b)", data, cov_type="HAC", maxlags=10)
    assert res.smooth_table["pvalue"].item() > 0.01 and "looks clear" in str(res.summary())
    assert gam("y ~ si(a, b)", data, rho="estimate").smooth_table["pvalue"].item() < 1e-10
    assert "looks clear" not in str(gam("e ~ si(a, b)", data, cov_type="HAC").summary())
