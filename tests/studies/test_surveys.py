"""Survey designs and pooled imputations, against R's survey and mice."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, GPLSIAMWarning, SurveyDesign, gam, load, pool

DESIGN = SurveyDesign("pw", "stratum", "psu")
REPLICATES = [f"r{j}" for j in range(1, 21)]
CASES = {
    "gaussian": ("y", "gaussian", DESIGN, None),
    "binomial": ("case", "binomial", DESIGN, None),
    "domain": ("y", "gaussian", DESIGN, "a > 0 & stratum + psu != 8"),
    "cox": ("Surv(time, event)", "cox", DESIGN, None),
    "fpc": ("y", "gaussian", SurveyDesign("pw", "stratum", "psu", "size"), None),
    **{
        rule: ("y", "gaussian", SurveyDesign("pw", "stratum", "lone", lonely=rule), None)
        for rule in ("adjust", "certainty")
    },
    "JKn": ("case", "binomial", SurveyDesign("pw", replicates=REPLICATES, method="JKn"), None),
}


@pytest.mark.parametrize("name", CASES)
def test_linear_terms_equal_r(study, in_r, name):
    left, family, design, subset = CASES[name]
    res, theirs = (
        gam(f"{left} ~ x + g", study, family, design=design, subset=subset),
        in_r[f"svy_{name}"],
    )
    assert_allclose(
        [res.params, res.bse, res.pvalues], [theirs["coef"], theirs["se"], theirs["p"]], 1e-5, 1e-9
    )


@pytest.mark.parametrize(
    ("left", "family"), [("y", "gaussian"), ("case", "binomial"), ("rating", "ordinal")]
)
def test_the_size_of_the_weights_changes_nothing(study, tmp_path, left, family):
    res, other = (
        gam(f"{left} ~ s(a) + si(x, o)", own, family, design=DESIGN)
        for own in (study, study.assign(pw=study.pw / 777))
    )
    assert_allclose(other.smooth_table, res.smooth_table, 1e-5)
    assert res.edf.max() < 8 and res.smooth_table["pvalue"].max() < 0.05
    changes = res.predict(study.assign(x=1)) - res.predict(study.assign(x=0))
    for data in (None, study):
        assert res.effect("x", 1, 0, which="mean", data=data)["estimate"].iloc[0] == pytest.approx(
            np.average(changes, weights=study.pw)
        )
    res.save(tmp_path / "model")
    assert str(load(tmp_path / "model").summary()) == str(res.summary())


def test_replicates_with_smooths_agree_with_linearization(study):
    ours, theirs = (gam("y ~ x + s(a)", study, design=own) for own in (DESIGN, CASES["JKn"][2]))
    assert_allclose(ours.bse["x"], theirs.bse["x"], 0.01)


def test_refusals_and_the_note_on_raw_weights(study):
    with pytest.raises(GPLSIAMError, match="only one cluster"):
        gam("y ~ x", study, design=SurveyDesign("pw", "stratum", "lone"))
    with pytest.raises(GPLSIAMError, match="leave out cov_type"):
        gam("y ~ x", study, design=DESIGN, cov_type="HC1")
    assert "design=" in " ".join(gam("case ~ x", study, "binomial", weights="pw").notes)
    assert "design=" not in " ".join(gam("case ~ x", study, "binomial", weights="w").notes)


def imputed(study, formula):
    return [gam(formula, study.assign(x=study[f"x{j}"])) for j in range(1, 5)]


def test_pooling_equals_mice(study, in_r):
    res, theirs = pool(imputed(study, "y ~ x + g")), in_r["mice"]
    assert_allclose(
        [res.params, res.bse, res.pvalues, res.missing_information],
        [theirs[n] for n in ("coef", "se", "p", "fmi")],
        1e-6,
    )
    assert res.effect("x", 1, 0)["se"].iloc[0] == pytest.approx(res.bse["x"])
    assert "fmi" in str(res.summary())


def test_pooling_aligns_mirrored_indices(study):
    fits = [gam("y ~ s(a) + si(o, x)", study.assign(o=sign * study.o)) for sign in (1, -1, 1)]
    assert len({np.sign(each.index_coefs["coef"].iloc[1]) for each in fits}) == 2
    res = pool(fits)
    assert abs(res.index_coefs["coef"].iloc[1]) > 0.9
    curve, first = res.smooth_estimates("si(o, x)"), fits[0].smooth_estimates("si(o, x)")
    assert_allclose(curve["fit"], np.interp(curve["x"], first["x"], first["fit"]), atol=0.03)
    assert res.smooth_table["pvalue"].max() < 1e-4 and len(res.plot().axes) == 2
    assert (
        len(res.effect("a")) > 5
        and len(res.index_effect(step="sd")) == 1
        and "si(o, x)" in str(res.summary())
    )
    plt.close("all")


def test_pooling_says_when_directions_differ_or_models_do(make):
    data = make(400)
    with pytest.warns(GPLSIAMWarning, match="different directions"):
        pool([gam("y ~ si(a, b, c)", own) for own in (data, data.assign(b=data.c, c=data.b))])
    with pytest.raises(GPLSIAMError, match="differ in their formula"):
        pool([gam("y ~ a", data), gam("y ~ b", data)])


def test_rs_transforms(study, in_r):
    res = gam("y ~ ns(a, 4) + cut(x, c(-Inf, -0.5, 1, Inf)) + relevel(factor(g), 'r')", study)
    assert_allclose(
        [res.params, res.bse], [in_r["transforms"]["coef"], in_r["transforms"]["se"]], 1e-6
    )
    assert_allclose(
        res.predict({"a": [-3, 3], "x": [0, 0], "g": ["p", "r"]}),
        in_r["transforms"]["beyond"],
        1e-6,
    )
    names = gam("y ~ 0 + cut(a, 3)", study).params.index
    assert [name[len("cut(a, 3)[") : -1] for name in names] == in_r["transforms"]["labels"]
