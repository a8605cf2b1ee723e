import ast
import inspect
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import gplsiam
from gplsiam import demo

ROOT = Path(gplsiam.__file__).parent
# Each may import only from those before it.
LAYERS = """_typing _version errors linalg formula data families terms fitting inference plots
    record nesting notes summary storage results model api datasets __init__ sklearn demo""".split()  # noqa: SIM905


def test_import_stays_light():
    heavy = "{'matplotlib', 'sklearn', 'dask', 'statsmodels.api'}"
    code = f"import sys, gplsiam; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_imports_run_one_way():
    for path in ROOT.rglob("*.py"):
        own = LAYERS.index(path.relative_to(ROOT).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gplsiam"):
                for name in node.names:
                    layer = f"{node.module}.{name.name}".split(".")[1]
                    assert LAYERS.index(layer if layer in LAYERS else "__init__") <= own, path


@pytest.mark.parametrize(
    "owner", [gplsiam, gplsiam.datasets, gplsiam.GPLSIAM, gplsiam.GPLSIAMResults]
)
def test_public_names_have_docstrings(owner):
    for name in getattr(owner, "__all__", vars(owner)):
        if not name.startswith("_") and name != "SCENARIOS":
            assert inspect.getdoc(getattr(owner, name)), name


def test_demo(tmp_path, capsys):
    demo.main([str(tmp_path / "figures")])
    assert "si(LOWINC, PCTAF, PCTYRRND)" in capsys.readouterr().out
    assert len(list((tmp_path / "figures").glob("*.png"))) == 3


def test_threads_leave_the_warning_filters_alone(data):
    def fit(power):
        return gplsiam.gam(f"y ~ I(x**{power}) + a:b + scale(c) + s(o)", data).nobs

    fit(1)
    before, errors = list(warnings.filters), np.geterr()
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(fit, range(2, 40))) == {300}
    assert warnings.filters == before and np.geterr() == errors
