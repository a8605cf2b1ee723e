import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import gplsiam
from gplsiam import demo

ROOT = Path(gplsiam.__file__).parent
# Each may import only from those before it.
LAYERS = """_typing _version errors linalg formula sources families terms fitting inference plots
    record notes summary storage results model api datasets __init__ sklearn demo""".split()  # noqa: SIM905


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
