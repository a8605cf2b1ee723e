import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from gplsiam import GPLSIAMError, gam, load
from gplsiam.fitting.passes import rows

FORMULA = "count ~ g + scale(c) + poly(o, 2) + s(x) + si(a, b, by=g) + offset(log(w))"


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def uneven(make):
    """Rows sorted so that no partition has all levels or the overall mean, with one all missing."""
    data = make(3000).sort_values(["g", "c"]).reset_index(drop=True)
    data.loc[[*range(600, 1200), 2000], "x"] = np.nan
    return data


def assert_same_fit(ours, theirs):
    assert ours.converged and list(ours.params.index) == list(theirs.params.index)
    assert ((ours.params - theirs.params).abs() / theirs.bse).max() < 0.01
    assert_allclose(ours.bse, theirs.bse, rtol=0.01)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"family": "poisson"}),
        ("positive ~ x + s(x) + te(a, b) + s(g, bs='re')", {"family": "tweedie", "weights": "w"}),
        ("y ~ x + si(a, b)", {"cov_type": "cluster", "groups": "count"}),
    ],
)
def test_equals_the_fit_in_memory(uneven, formula, options):
    ours, theirs = (gam(formula, d, **options) for d in (dd.from_pandas(uneven, 5), uneven))
    assert_same_fit(ours, theirs)
    assert ours.notes == theirs.notes
    assert_allclose([ours.llf, ours.null_deviance], [theirs.llf, theirs.null_deviance], rtol=1e-4)
    assert_allclose(ours.smooth_table["statistic"], theirs.smooth_table["statistic"], rtol=0.01)


def test_rowwise_outputs_stay_lazy(uneven, tmp_path):
    parts = dd.from_pandas(uneven, 5)
    ours, theirs = (gam("event ~ g + s(x) + si(a, b)", d, "binomial") for d in (parts, uneven))
    for ask in (
        lambda res, _: res.fittedvalues,
        lambda res, _: res.resid_deviance,
        lambda res, d: res.predict(d, "terms"),
        lambda res, d: res.get_prediction(d).summary_frame(),
        lambda res, d: res.smooth_estimates("s(x)", d),
    ):
        lazy, expected = ask(ours, parts), ask(theirs, uneven)
        assert lazy.npartitions == 5 and lazy.compute().index.equals(expected.index)
        assert_allclose(lazy.compute(), expected, atol=2e-3)
    assert ours.roc().auc == pytest.approx(theirs.roc().auc, abs=1e-4)
    assert len(ours.diagnostics(replicates=1)) == len(ours.resid_quantile()) == ours.nobs
    ours.save(tmp_path / "model")
    assert_allclose(load(tmp_path / "model").predict(uneven), ours.predict(uneven))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(xx)", {}, "Did you mean 'x'"),
        ("y ~ x", {"weights": np.ones(3000)}, "must name a column"),
        ("y ~ I(x - x.mean())", {}, "depends on the other rows"),
        ("y ~ log(event)", {}, "infinite"),
    ],
)
def test_errors(uneven, formula, options, message):
    with pytest.raises(GPLSIAMError, match=message):
        gam(formula, dd.from_pandas(uneven, 5), **options)


def test_a_cluster_that_loses_a_worker(make, tmp_path, monkeypatch):
    data = make(60_000)
    dd.from_pandas(data, 6).to_parquet(tmp_path / "rows")
    formula = "count ~ g + scale(c) + s(x, k=10) + si(a, b, k=10)"
    expected = gam(formula, pd.read_parquet(tmp_path / "rows"), "poisson")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        victim, settle, killed = cluster.workers[0], rows.Rows.settle, []

        def settle_and_kill(self, *arguments):
            if self.source.frame is None and not killed:
                killed.append(victim.pid)
                victim.process.process._process.kill()
            return settle(self, *arguments)

        monkeypatch.setattr(rows.Rows, "settle", settle_and_kill)
        res = gam(formula, dd.read_parquet(tmp_path / "rows"), "poisson")
        assert killed and victim.pid != killed[0]
    assert_same_fit(res, expected)
