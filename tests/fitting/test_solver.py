import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gplsiam import GPLSIAMError, GPLSIAMWarning, datasets, gam
from gplsiam.data.sources import memory, threads
from gplsiam.fitting.passes import rows
from gplsiam.fitting.passes.progress import progress_bar


@pytest.mark.parametrize("method", ["scoring", "paper"])
def test_no_convergence_is_said_once(data, method):
    with pytest.warns(GPLSIAMWarning, match="did not converge") as caught:
        res = gam("count ~ s(x) + si(a, b)", data, "poisson", method=method, maxiter=1)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert not res.converged and "did not converge" in str(res.summary())
    assert "did NOT converge" in repr(res.check())


@pytest.mark.parametrize("scenario", ["poisson1", "gamma"])
def test_the_published_method_finds_the_truth(scenario):
    data, truth = datasets.simulate(scenario, 800)
    res = gam(truth.formula, data, truth.family, method="paper")
    assert res.converged
    assert_allclose(res.index_coefs["coef"], np.concatenate(list(truth.alpha.values())), atol=0.08)


def test_the_published_method_restarts_when_the_first_weight_vanishes(data):
    with pytest.warns(GPLSIAMWarning, match="did not converge"):
        res = gam(
            "y ~ si(c, x)", data.assign(y=data["x"] + 0.01 * data["a"]), method="paper", maxiter=60
        )
    assert res.n_iter == 60 and res.index_coefs["coef"].iloc[0] >= 0.05


def test_the_published_method_has_no_extra_parameters(data):
    with pytest.raises(GPLSIAMError, match="default method"):
        gam("count ~ si(a, b)", data, "nb", method="paper")


def test_an_exact_fit(data):
    res = gam("y ~ x + si(a, b)", data.assign(y=data["x"] + data["a"] - data["b"]))
    assert res.converged and res.resid_response.abs().max() < 1e-6


def test_sums_do_not_depend_on_threads(make, monkeypatch):
    data, fits = make(70_000), []
    for cores in (1, 3):
        monkeypatch.setattr(threads, "_cores", lambda cores=cores: cores)
        fits.append(gam("count ~ s(x) + si(a, b)", data, "poisson").params)
    assert_array_equal(*fits)


def test_threads_and_long_chunks_change_nothing_but_rounding(make, monkeypatch):
    data = make(3000).assign(w=lambda d: d.w - 1)

    def numbers():
        res = gam("count ~ s(x, by=g) + si(a, b) + offset(o)", data, "poisson", weights="w")
        return [*res.params, *res.bse, res.llf, res.null_deviance]

    whole = numbers()
    monkeypatch.setattr(memory, "_PART_ROWS", 500)
    for name in ("_MOST_CACHED_CELLS", "_FEWEST_THREADED_ROWS", "_LEAST_THREADED_CHUNK"):
        monkeypatch.setattr(rows, name, 0)
    monkeypatch.setattr(rows, "_FEWEST_IN_LONG_CHUNKS", 0)
    assert_allclose(numbers(), whole, rtol=1e-6, atol=1e-8)


def test_blas_has_one_thread_in_overlapping_fits_and_is_restored():
    # This process may have started with one thread, which would hide both faults.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}
    script = Path(__file__).with_name("overlapping_fits.py")
    before, *within, after = json.loads(
        subprocess.check_output([sys.executable, script], env=environment)
    )
    if before != [2]:
        pytest.skip("this BLAS cannot run on two threads")
    assert within == [[1]] * 4
    assert after == [2]


@pytest.mark.parametrize(
    ("progress", "terminal", "quiet_for", "shown"),
    [
        (None, True, 1e6, False),
        (None, True, 0, True),
        (None, False, 0, False),
        (True, False, 1e6, True),
        (False, True, 0, False),
    ],
)
def test_progress(data, capsys, monkeypatch, progress, terminal, quiet_for, shown):
    monkeypatch.setattr("gplsiam.fitting.passes.progress._QUIET_SECONDS", quiet_for)
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    gam("y ~ s(x)", data, progress=progress)
    assert ("Fitting" in capsys.readouterr().err) == shown


def test_progress_shows_before_a_long_pass_ends(capsys, monkeypatch):
    monkeypatch.setattr("gplsiam.fitting.passes.progress._QUIET_SECONDS", 0.01)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    printed = ""
    with progress_bar(None):
        for _ in range(3000):
            time.sleep(0.01)
            if printed := capsys.readouterr().err:
                break
    assert "Fitting: 0 passes" in printed


@pytest.mark.parametrize(("progress", "shown"), [(None, True), (False, False)])
def test_a_long_summary_shows_progress(data, capsys, monkeypatch, progress, shown):
    monkeypatch.setattr("gplsiam.fitting.passes.progress._QUIET_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    gam("y ~ s(x)", data, progress=progress).summary()
    assert ("Summarising" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newton"}, "method must be one of 'scoring', 'paper'"),
        ({"maxiter": 0}, "maxiter"),
        ({"tol": -1}, "tol"),
        ({"seed": "a"}, "seed"),
        ({"cov_type": "HC3"}, "cov_type"),
        ({"cov_type": "cluster"}, "groups="),
        ({"groups": "g"}, "groups="),
        ({"cov_type": "cluster", "groups": np.zeros(300)}, "single cluster"),
        ({"cov_type": "cluster", "groups": np.full(300, np.nan)}, "missing in 300 rows"),
        ({"maxitr": 5}, "Did you mean 'maxiter'"),
        ({"missing": "none"}, "missing must be"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(GPLSIAMError, match=message):
        gam("y ~ s(x)", data, **options)
