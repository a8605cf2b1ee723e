import ast
import graphlib
import inspect
import json
import pkgutil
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
LAYERS = """_typing _frozen _version errors kernels linalg formula data terms likelihoods families
    fitting mixed sizing search paper inference noise specification storage report results model
    api discovery datasets __init__ sklearn demo""".split()  # noqa: SIM905
# What 0.1.0 made public, with the arguments of each function in their order.
RELEASED = json.loads((Path(__file__).parent / "released_names.json").read_text())


def test_import_stays_light():
    heavy = "{'matplotlib', 'sklearn', 'dask', 'statsmodels', 'scipy.stats', 'scipy.special'}"
    later = "{'gplsiam.storage.archive', 'gplsiam.discovery', 'gplsiam.report.summary'}"
    code = f"import sys, gplsiam; print(({heavy} | {later}) & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_imports_run_one_way():
    for path in ROOT.rglob("*.py"):
        own = LAYERS.index(path.relative_to(ROOT).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gplsiam"):
                for name in node.names:
                    layer = f"{node.module}.{name.name}".split(".")[1]
                    assert LAYERS.index(layer if layer in LAYERS else "__init__") <= own, path


def test_no_modules_import_each_other_in_a_circle():
    modules = {
        ".".join(("gplsiam", *path.relative_to(ROOT).with_suffix("").parts)): path
        for path in ROOT.rglob("*.py")
    }
    graph = {
        module: {
            name
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
            for name in {node.module, f"{node.module}.{alias.name}"} & modules.keys()
        }
        for module, path in modules.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)


def test_file_names_do_not_repeat():
    names = [path.name for path in ROOT.rglob("*.py")]
    assert {name for name in names if names.count(name) > 1} == {"__init__.py", "registry.py"}


@pytest.mark.parametrize(
    "owner", [gplsiam, gplsiam.datasets, gplsiam.GPLSIAM, gplsiam.GPLSIAMResults]
)
def test_public_names_have_docstrings(owner):
    for name in getattr(owner, "__all__", dir(owner)):
        if not name.startswith("_") and name != "SCENARIOS":
            assert inspect.getdoc(getattr(owner, name)), name


@pytest.mark.parametrize("name", RELEASED)
def test_released_names_keep_their_arguments_and_defaults(name):
    member = pkgutil.resolve_name(name)
    if RELEASED[name] is None:
        return
    parameters = inspect.signature(member).parameters.values()
    now = [[each.name, each.kind.name, repr(each.default)] for each in parameters]
    by_position = [each for each in RELEASED[name] if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(by_position)] == by_position
    assert all(each in now for each in RELEASED[name])


def test_a_formula_never_sees_a_row():
    for path in (ROOT / "formula").glob("*.py"):
        assert "pandas" not in {
            (getattr(node, "module", None) or node.names[0].name).partition(".")[0]
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.Import | ast.ImportFrom)
        }, path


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


def test_every_public_name_is_there_and_listed():
    assert all(hasattr(gplsiam, name) and name in dir(gplsiam) for name in gplsiam.__all__)
    assert not hasattr(gplsiam, "gamm")
