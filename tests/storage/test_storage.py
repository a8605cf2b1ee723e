import json
import os
import pickle
import runpy
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, gam, load
from gplsiam.storage.archive import FORMAT_VERSION

FORMULA = "count ~ C(g) + center(c) + np.log(o) + s(x, by=w) + si(a, b, by=g)"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.gplsiam"


@pytest.mark.parametrize("include_data", [True, False])
def test_a_new_process_gives_the_same(data, path, include_data):
    res = gam(FORMULA, data, "poisson")
    res.save(path, include_data)
    code = (
        "import pickle, sys, gplsiam; res = gplsiam.load(sys.argv[1]);"
        "table = res.get_prediction(pickle.load(sys.stdin.buffer)).summary_frame();"
        "pickle.dump((str(res.summary()), table), sys.stdout.buffer)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, path], input=pickle.dumps(data))
    summary, table = pickle.loads(printed)
    assert summary == str(res.summary())
    assert_allclose(table, res.get_prediction(data).summary_frame(), rtol=1e-12)


@pytest.mark.filterwarnings("ignore:.*NaN in")  # the first rows of a series have no history
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_released_format_opens(reference, version):
    folder = Path(__file__).parent / f"version{version}"
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        res = load(folder / f"{name}.gplsiam")
        rows = reference.assign(day=reference.groupby("g").cumcount())[:5]
        assert_allclose(res.get_prediction(rows).summary_frame(), expected["prediction"])
        assert res.params.to_dict() == pytest.approx(expected["params"])
        assert_allclose(
            [res.aic, *res.smooth_table["pvalue"]], [expected["aic"], *expected["pvalues"]]
        )
        if expected["residuals"]:
            assert_allclose(res.resid_deviance[:5], expected["residuals"])
        assert res.family in str(res.summary()) and res.check().converged


@pytest.mark.parametrize("version", [1, 2, 3])
def test_old_expressions_keep_their_values(version, path):
    folder = Path(__file__).parent / f"version{version}"
    made = runpy.run_path(folder.parent / "make_expressions.py")
    needs = {"loop": {"trusted": True}, "own": {"context": {"quantile": made["quantile"]}}}
    for name, expected in json.loads((folder / "expressions.json").read_text()).items():
        old = folder / f"expression_{name}.gplsiam"
        load(old, **needs.get(name, {})).save(path)
        for each in (old, path):
            res = load(each, data=made["rows"](), **needs.get(name, {}))
            assert_allclose(res.predict(made["rows"]()), np.array(expected, float))
        if name in needs:
            with pytest.raises(GPLSIAMError, match=r"context=.*trusted=True"):
                load(old)


INDEXES = {
    "text": lambda n: pd.Index([f"r{i % 9}" for i in range(n)], name="who"),
    "dates": lambda n: pd.date_range("2020-03-01", periods=n, tz="Europe/Oslo"),
    "periods": lambda n: pd.period_range("2020-01", periods=n, freq="M"),
    "durations": lambda n: pd.to_timedelta(np.arange(n), "h"),
    "levels": lambda n: pd.MultiIndex.from_arrays([np.arange(n) % 3, list("ab") * (n // 2)]),
    "categories": lambda n: pd.CategoricalIndex(pd.cut(np.arange(n), 4)),
    "mixed": lambda n: pd.Index([1, "a", (1, 2), None] * (n // 4)),
    "nullable": lambda n: pd.Index([1, None] * (n // 2), dtype="Int64"),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_rows_keep_their_index(data, path, kind):
    res = gam("y ~ s(x)", data.set_axis(INDEXES[kind](len(data))))
    res.save(path, include_data=True)
    pd.testing.assert_series_equal(load(path).resid_pearson, res.resid_pearson)


def test_without_rows(fit, path):
    fit.save(path, include_data=False)
    res = load(path)
    with pytest.raises(GPLSIAMError, match="saved without its training rows"):
        res.resid_quantile()
    assert res.smooth_estimates("s(x)").equals(fit.smooth_estimates("s(x)"))
    res.save(path)
    assert str(load(path).summary()) == str(fit.summary())


@pytest.mark.parametrize("method", ["scoring", "paper"])
def test_equal_indices_without_rows(make, path, method):
    res = gam("y ~ s(x) + si(a, b, c, by=g, k=8)", make(900), method=method)
    res.save(path, include_data=False)
    assert 0.01 < load(path).test_equal_indices().pvalue == res.test_equal_indices().pvalue


def test_the_callers_functions_and_values(data, path):
    context = {"squash": lambda x: np.tanh(x), "cuts": [0.0, 1.0], "erf": np.arctan}
    res = gam("y ~ s(squash(x)) + np.digitize(a, cuts) + erf(b)", data, context=context)
    res.save(path)
    assert_allclose(load(path, context={"squash": np.tanh}).predict(data), res.fittedvalues)
    with pytest.raises(GPLSIAMError, match=r"does not hold 'squash'.*context="):
        load(path).predict(data)


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["model.json"] = change(members["model.json"])
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:-50]), "truncated or damaged"),
        (lambda p: p.write_bytes(p.read_bytes()[:300] + b"????" + p.read_bytes()[304:]), "damaged"),
        (lambda p: p.write_bytes(b""), "not a saved gplsiam model"),
        (lambda p: p.write_bytes(pickle.dumps({})), "not a saved gplsiam model"),
        (lambda p: rewrite(p, lambda _: b"{}"), "not a saved gplsiam model"),
        (
            lambda p: rewrite(p, lambda t: t.replace(b'"kind": "estimate"', b'"kind": "Popen"')),
            "damaged",
        ),
        (lambda p: rewrite(p, lambda t: t.replace(b'"version": ', b'"version": 9')), "Upgrade"),
    ],
)
def test_bad_files(fit, path, damage, message):
    fit.save(path)
    damage(path)
    with pytest.raises(GPLSIAMError, match=message):
        load(path)


def test_a_failed_save_leaves_the_old_file(fit, path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert path.read_bytes() == b"old" and list(path.parent.iterdir()) == [path]


def test_results_pickle(data):
    res = gam(FORMULA, data, "poisson")
    copy = pickle.loads(pickle.dumps(res))
    assert copy.predict(data).equals(res.predict(data)) and str(copy.summary()) == str(
        res.summary()
    )


def test_bounds_that_narrow_intervals_leave_a_saved_summary_as_it_was(data, tmp_path):
    res = gam("y ~ g + s(x, shape='decreasing') + si(a, b, c, sign=1)", data)
    assert res._widened.covariance is not res._estimate.covariance
    res.save(tmp_path / "model")
    loaded = load(tmp_path / "model", data=data)
    assert str(loaded.summary()) == str(res.summary())
    pd.testing.assert_series_equal(loaded.bse, res.bse)
    pd.testing.assert_frame_equal(loaded.index_effect(), res.index_effect())
