"""A file or a pickle holds no row unasked, takes back only the fitted ones, and runs no code."""

import copy
import io
import json
import os
import pickle
import zipfile
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, GPLSIAMWarning, SurveyDesign, discover, gam, load, pool
from gplsiam.sklearn import GPLSIAMRegressor

MARK = "SECRET"
MODELS = {
    "curves": ("y ~ g + s(x, by=g) + si(a, b)", {}),
    "maps": ("y ~ s(a, b) + s(x, bs='gp', k=8)", {"weights": "w"}),
    "a frame's mean": ("I(y - d.y.mean()) ~ I(x - d.x.mean()) + scale(a * d['a'].std())", {}),
    "a part of a setting": ("y ~ I(x > setting['cut']) + np.digitize(a, setting['bins'])", {}),
    "a labelled grid": ("y ~ np.interp(x, grid, grid**2) + w.isin(grid.round())", {}),
    "a column of a frame": ("y ~ s(d.x)", {}),
    "unused categories": ("y ~ C(kind) + I(kind == 'q'):x + tag.str[-1] + kind.isin(chosen):a", {}),
    "own function": ("y ~ ends(who) + ends(tag):x + ends(home)", {}),
    "subset": ("y ~ x", {"subset": "~who.isin(left_out) & (x > least)"}),
    "clusters": ("count ~ s(x) + cluster(home) + cluster(day)", {"family": "nb"}),
    "matched": ("event ~ s(x, k=5) + strata(home)", {"family": "binomial"}),
    "cox": ("Surv(positive, event) ~ x + strata(ward)", {"family": "cox"}),
    "survey": ("y ~ s(x)", {"design": SurveyDesign("w", "ward", "home")}),
    "series": ("y ~ lags(x, 2) + lag(a)", {"time": "day", "series": "ward", "rho": "estimate"}),
    "running mean": ("y ~ s(ewma(x))", {"series": "ward", "cov_type": "HAC"}),
    "scale": ("y ~ s(x)", {"dispersion": "~ s(a, k=5) + offset(o)"}),
    "predictors": (["count ~ s(x)", "~ a + offset(o)"], {"family": "zip"}),
    "quantile": ("y ~ s(x)", {"family": "quantile(0.8)"}),
    "t": ("y ~ x", {"family": "t", "subset": "day != 0"}),
    "few clusters": ("y ~ a + s(x) + cluster(home)", {}),
    "ordinal": ("w ~ s(x)", {"family": "ordinal"}),
    "trials": ("cbind(count, w) ~ s(x)", {"family": "binomial", "method": "paper"}),
}


def ends(labels):
    return labels.str[-1].astype(int)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.gplsiam"


@pytest.fixture
def marked(data):
    number = data.index.to_series()
    return data.assign(
        who=f"{MARK} person " + number.astype(str),
        tag=(f"{MARK} tag " + number.astype(str)).astype("category"),
        home=f"{MARK} home " + (number // 5).astype(str),
        ward=f"{MARK} ward " + (number // 100).astype(str),
        kind=pd.Categorical(data["g"], [MARK, "p", "q", "r"]),
        day=number % 100,
        unused=MARK,
    ).set_axis(f"{MARK} row " + number.astype(str))


def variables(marked):
    return {
        "d": marked,
        "setting": {"cut": 0.5, "bins": [-1, 1], "owner": MARK},
        "grid": pd.Series(np.linspace(-4, 4, 9), [f"{MARK}{j}" for j in range(9)], name=MARK),
        "left_out": list(marked["who"][:9]),
        "chosen": ["p"],
        "least": -2,
        "ends": ends,
        "idle": MARK,
    }


def contents(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def assert_holds_no_rows(content, marked):
    assert MARK.encode() not in content and MARK.encode("utf-32-le") not in content
    for name in ("y", "positive"):
        for value in marked[name].tolist():
            forms = (
                repr(value).encode(),
                np.float64(value).tobytes(),
                np.array(value, ">f8").tobytes(),
            )
            assert not any(form in content for form in forms)
    # A curve keeps the two ends of its range.
    assert sum(value.tobytes() in content for value in marked[["x", "a", "b"]].values.flat) <= 3


@pytest.mark.parametrize("name", MODELS)
def test_no_marker_is_saved_and_the_rows_come_back(marked, path, name):
    formula, options = MODELS[name]
    context = variables(marked)
    res = gam(formula, marked, context=context, **options)
    res.save(path)
    assert_holds_no_rows(b"".join(contents(path).values()), marked)
    assert_holds_no_rows(pickle.dumps(res), marked)
    for each in (load(path, context={"ends": ends}), pickle.loads(pickle.dumps(res))):
        assert str(each.summary()) == str(res.summary())
        if name != "a column of a frame":
            assert_allclose(each.predict(marked), res.predict(marked))
    again = load(path, data=marked, context=context)
    pd.testing.assert_series_equal(again.fittedvalues, res.fittedvalues)
    pd.testing.assert_frame_equal(again.check().table, res.check().table)
    with pytest.raises(GPLSIAMError, match="not what the model was fitted to"):
        load(
            path,
            data=marked.assign(x=marked["x"].to_numpy()[::-1], y=marked["y"] + 1),
            context=context,
        )


def test_other_results_pickle_without_rows(marked):
    fitted = GPLSIAMRegressor("s(a - d.a.mean(), k=K)", context={"K": 5, "d": marked})
    fitted.fit(marked.drop(columns="y"), marked["y"])
    two = gam(["y ~ s(x)", "~ a"], marked, "gaulss")
    found = discover("y ~ x + a", marked)
    for each in (fitted, two.predictors[1], found, pool([two, two])):
        assert_holds_no_rows(pickle.dumps(each), marked)
    assert pickle.loads(pickle.dumps(found)).selection.equals(found.selection)
    assert pickle.loads(pickle.dumps(two.predictors[1])).params.equals(two.predictors[1].params)


def test_few_clusters_keep_their_limits_and_not_their_covariates(marked, path):
    marked["age"] = np.repeat(np.random.default_rng(0).uniform(20, 90, 12), 25)
    res = gam("y ~ age + s(x) + cluster(unit)", marked.assign(unit=marked["age"]))
    res.save(path)
    arrays = [np.load(io.BytesIO(own)) for name, own in contents(path).items() if "npy" in name]
    assert all(12 not in each.shape for each in arrays)
    loaded = load(path)
    assert_allclose(loaded.conf_int(), res.conf_int())
    assert_allclose(loaded.effect("age", 50, 40), res.effect("age", 50, 40))
    ours, theirs = (each.effect("x", 1, 0).eval("upper - lower") for each in (loaded, res))
    assert_allclose(ours, theirs, 0.15)
    again = loaded.with_data(marked.assign(unit=marked["age"]))
    assert_allclose(again.effect("x", 1, 0), res.effect("x", 1, 0))


def test_a_lookup_table_of_the_rows_is_passed_again(marked, path):
    table = pd.Series(marked["a"].to_numpy(), marked["who"])
    for context in ({"table": table}, {"table": table.to_dict()}):
        res = gam("y ~ who.map(table)", marked, context=context)
        with pytest.warns(GPLSIAMWarning, match="'table' holds a table"):
            res.save(path)
        assert_holds_no_rows(b"".join(contents(path).values()), marked)
        assert_allclose(load(path, context=context).predict(marked), res.fittedvalues)


def test_a_running_mean_confirms_no_guess_of_a_short_series(marked, path):
    res = gam("y ~ s(ewma(w))", marked, series="home")
    res.save(path)
    with pytest.warns(GPLSIAMWarning, match="steps before a row"):
        assert load(path).predict(marked).groupby(marked["home"]).nth(0).isna().all()
    assert_allclose(load(path, data=marked).predict(marked), res.fittedvalues)


def standardised(values, reference):
    return (values - reference["x"].mean()) / reference["x"].std()


def test_no_frame_is_stored_however_it_is_passed(marked, path):
    few = marked[:20]
    context = {
        "d": marked,
        "f": standardised,
        "few": few,
        "bound": partial(standardised, reference=few),
    }
    for term in ("f(x, few)", "bound(x)", "np.searchsorted(np.sort(d.x), x)"):
        res = gam(f"y ~ {term}", marked, context=context)
        with pytest.warns(GPLSIAMWarning, match="holds a table"):
            res.save(path)
            assert_holds_no_rows(pickle.dumps(res) + b"".join(contents(path).values()), marked)
        assert_allclose(load(path, context=context).predict(marked), res.fittedvalues)


def test_swapped_strata_and_reversed_time_are_other_rows(data, path):
    gam("Surv(positive, event) ~ x + strata(w)", data, "cox").save(path)
    assert load(path, data=data.astype({"w": float})[::-1]).concordance > 0
    with pytest.raises(GPLSIAMError, match="labels of its strata"):
        load(path, data=data.assign(w=4 - data["w"]))
    gam("y ~ x + cluster(w)", data).save(path)
    with pytest.raises(GPLSIAMError, match="or clusters"):
        load(path, data=data.assign(w=data.index % 3))
    gam("y ~ x", data.assign(t=data.index), time="t", rho=0.5).save(path)
    with pytest.raises(GPLSIAMError, match="direction of its time"):
        load(path, data=data.assign(t=-data.index))


def test_copies_and_parallel_refits_keep_their_rows(fit, data):
    for each in (copy.deepcopy(fit), *fit.refit([data, data], n_jobs=2)):
        assert_allclose(each.resid_pearson, fit.resid_pearson, atol=1e-3)
    again = pickle.loads(pickle.dumps(fit)).with_data(data)
    assert_allclose(again.effect("a", 1, 0), fit.effect("a", 1, 0))


@pytest.mark.parametrize("n", [40, 300])
def test_a_map_holds_no_address(data, path, n):
    homes = data[["a", "b"]].to_numpy()[np.arange(300) % n]
    gam("y ~ s(a, b)", data.assign(a=homes[:, 0], b=homes[:, 1])).save(path)
    members, records = contents(path), []
    json.loads(members["model.json"], object_hook=lambda node: records.append(node) or node)
    (basis,) = (each for each in records if each.get("kind") == "radial")
    centres, origin = (
        np.load(io.BytesIO(members[f"arrays/{basis[key][1]}.npy"])) for key in ("centres", "origin")
    )
    assert scipy.spatial.distance.cdist(homes, origin.T + basis["unit"] * centres).min() > 1e-3


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d[1:],
        lambda d: d.assign(y=d["y"].to_numpy()[::-1]),
        lambda d: d.assign(a=d["a"] * 1.001),
        lambda d: d.assign(w=d["w"] + 1),
        lambda d: d.sample(frac=1, random_state=0),
    ],
)
def test_other_rows_are_refused(data, path, change):
    gam("y ~ si(a, b)", data, weights="w", rho=0.4).save(path)
    with pytest.raises(GPLSIAMError, match="not what the model was fitted to"):
        load(path, data=change(data))


def test_arrays_are_passed_again(data, path):
    arrays = {
        "weights": data["w"].to_numpy(),
        "offset": data["o"].to_numpy(),
        "subset": data["x"] > -1,
        "groups": data.index // 10,
        "ar_start": data.index % 50 == 0,
    }
    res = gam("y ~ s(x)", data, rho=0.3, cov_type="cluster", **arrays)
    res.save(path)
    assert_allclose(load(path, data=data, **arrays).influence(), res.influence())
    for name in arrays.keys() - {"subset"}:
        with pytest.raises(GPLSIAMError, match=f"does not hold its {name}="):
            load(path, data=data, **{key: own for key, own in arrays.items() if key != name})


def test_the_rows_may_come_back_on_dask_or_as_a_history(marked, path):
    res = gam("y ~ lags(x, 1)", marked[:90], time="day", rho=0.5)
    res.save(path)
    assert_allclose(
        load(path, data=marked[:90]).forecast(marked[90:99]), res.forecast(marked[90:99])
    )
    lazy = load(path, data=dd.from_pandas(marked[:90], 3, sort=False))
    assert_allclose(lazy.resid_pearson.compute(), res.resid_pearson)


@pytest.mark.parametrize(
    "term",
    [
        *("np.log1p(o)", "sp.expit(x)", "erf(x)", "pd.cut(x, [-9, 0, 9])", "C(g, contr.sum)"),
        *(
            "g.str.upper().isin(['P'])",
            "x.clip(0, 1).astype(float)",
            "g.map({'p': 1, 'q': 2, 'r': 4})",
        ),
    ],
)
def test_the_formula_language_needs_no_trust(data, path, term):
    res = gam(
        f"y ~ {term}", data, context={"sp": scipy.special, "erf": scipy.special.erf, "np": np}
    )
    res.save(path)
    assert_allclose(load(path).predict(data), res.fittedvalues)


@pytest.mark.parametrize(
    ("term", "supplied"),
    [
        ("I(x + 0 * len(os.getcwd()))", {"os": os}),
        ("cdf(x)", {"cdf": scipy.stats.norm.cdf}),
        ("ends(g.str.len().astype(str) + w.astype(str))", {"ends": ends}),
        ("np.unwrap(o)", {"np": np}),
        ("x.map(lambda v: v**2)", None),
        ("x.apply('abs')", None),
        ("x.__abs__()", None),
        ("I(x * np.prod([v for v in (1, 2)]))", None),
    ],
)
def test_other_code_needs_context_or_trust(data, path, term, supplied):
    res = gam(f"y ~ {term}", data, context=supplied or {})
    res.save(path)
    with pytest.raises(GPLSIAMError, match=r"context=.*trusted=True"):
        load(path)
    assert_allclose(load(path, trusted=True, context=supplied).predict(data), res.fittedvalues)
    if supplied:
        assert_allclose(load(path, context=supplied).predict(data), res.fittedvalues)


def test_a_supplied_frame_lends_only_its_columns(data, path):
    res = gam("y ~ np.interp(x, d.sort_values('x').x, d.a)", data, context={"d": data})
    with pytest.warns(GPLSIAMWarning, match="holds a table"):
        res.save(path)
    with pytest.raises(GPLSIAMError, match="beyond the formula language"):
        load(path, context={"d": data})
    assert_allclose(load(path, context={"d": data}, trusted=True).predict(data), res.fittedvalues)


def test_code_outside_the_terms_is_not_run_either(data, path):
    target = str(path.with_name("written"))
    gam(f"I(y + 0 * len([y.to_csv({target!r})])) ~ x", data).save(path)
    os.remove(target)
    res = load(path)
    assert res.predict(data).notna().all()
    with pytest.raises(GPLSIAMError, match="trusted=True"):
        res.with_data(data)
    assert not os.path.exists(target)
