"""All that files of older formats need: each document is taken to the next format."""

import ast
import re
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.expressions.evaluation import REPEAT
from gplsiam.data.expressions.rewriting import rewritten
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.fitting.estimate import Estimate
from gplsiam.formula.spelling import R_FUNCTIONS, syntax_tree
from gplsiam.inference.predictor import evaluate_blocks
from gplsiam.storage.record import Record

Document = dict[str, Any]

# Format 1 named each record after a class of version 0.1.0.
_KINDS_OF_1 = {
    "Record": "fit",
    "Statistics": "statistics",
    "Likelihood": "likelihood",
    "Response": "response",
    "Estimate": "estimate",
    "Link": "link",
    "Encoder": "encoding",
    "Reader": "expressions",
    "Variable": "variable",
    "MemorySource": "rows",
    "Frame": "columns",
    "LinearTerm": "linear",
    "Block": "block",
    "Coding": "coding",
    "Group": "group",
    "Basis": "bsplines",
    "Axis": "axis",
    "SplineTerm": "smooth:s",
    "RandomEffect": "smooth:s:re",
    "IndexTerm": "smooth:si",
    "TensorTerm": "smooth:te",
    "PaperIndex": "paper_index",
    "Gaussian": "family:gaussian",
    "Binomial": "family:binomial",
    "Poisson": "family:poisson",
    "Gamma": "family:gamma",
    "InverseGaussian": "family:inverse_gaussian",
    "QuasiPoisson": "family:quasipoisson",
    "QuasiBinomial": "family:quasibinomial",
    "NegativeBinomial": "family:negative_binomial",
    "Tweedie": "family:tweedie",
    "Beta": "family:beta",
}


def _from_1(document: Document) -> Document:
    _, fit, statistics, rows = _node_from_1(document["model"])
    return {"fit": fit, "statistics": statistics, "rows": rows}


def _node_from_1(node: Any) -> Any:
    match node:
        case ["object", name, fields]:
            migrated = {field: _node_from_1(value) for field, value in fields.items()}
            return {"kind": _KINDS_OF_1[name]} | (
                _reader_from_1(migrated) if name == "Reader" else migrated
            )
        case ["dict", *pairs]:
            return ["dict", *([_node_from_1(key), _node_from_1(value)] for key, value in pairs)]
        case ["objects", shape, *items]:
            return ["objects", shape, *map(_node_from_1, items)]
        case ["index", ["tuple", *parts]]:
            return _index_from_1([_node_from_1(part) for part in parts])
        case ["series", values, index]:
            return ["Series", _node_from_1(values), _node_from_1(index), None]
        case ["timestamp", text]:
            return ["Timestamp", text, None]
        case ["timedelta", text]:
            return ["Timedelta", text]
        case [kind, *parts]:
            return [kind, *map(_node_from_1, parts)]
    return node


def _reader_from_1(fields: Document) -> Document:
    """Gather what was held about each expression into one record, as format 2 did."""
    states = dict(fields["states"][1:])
    readings = [
        [
            source,
            {
                "kind": "expression",
                "source": source,
                "columns": columns,
                "state": states.get(source, ["dict"]),
                "portable": source not in fields["unportable"][1:],
                "dialect": 1,
            },
        ]
        for source, columns in fields["columns"][1:]
    ]
    return {"readings": ["dict", *readings], "scope": fields["scope"], "kinds": fields["kinds"]}


def _index_from_1(parts: list[Any]) -> list[Any]:
    match parts:
        case ["multi", names, levels, codes]:
            return ["MultiIndex", levels, codes, names]
        case ["range", name, start, stop, step]:
            return ["RangeIndex", start, stop, step, name]
        case ["categorical", name, codes, categories, ordered]:
            return ["Index", ["Categorical", codes, categories, ordered], name, None]
        case ["interval", name, left, right, closed]:
            return ["Index", ["intervals", left, right, closed], name, None]
        case ["period", name, ordinals, frequency]:
            return ["Index", ["periods", ordinals, frequency], name, None]
        case ["dates", name, values, zone, frequency]:
            # Format 1 wrote a dateutil zone as its repr, which holds the path of its file.
            if zone and zone.startswith("tzfile("):
                zone = "dateutil/" + zone.split("'")[1].rpartition("zoneinfo/")[2]
            # It wrote a frequency as text, which leaves out holidays, working hours and the like.
            frequency = None if re.match(r"-?\d*(?:C|c?bh|<)", frequency or "") else frequency
            return ["Index", ["zoned", values, zone] if zone else values, name, frequency]
    _, name, values, dtype = parts
    return ["Index", ["typed", values, dtype], name, None]


# Format 2 held these fields of an index in its term.
_OF_INDEX = ("mean", "whitening", "sd", "structure", "cuts", "runs")


def _from_2(node: Any) -> Any:
    if isinstance(node, list):
        return [_from_2(part) for part in node]
    if not isinstance(node, dict):
        return node
    node = {field: _from_2(value) for field, value in node.items()}
    if "whitening" in node:
        of_index = {field: node.pop(field) for field in _OF_INDEX if field in node}
        node["index"] = {"kind": "index", "covariates": node["variables"]} | of_index
    if node.get("kind") == "fit" and node.get("rho"):
        # The correlation was held by the rows, and that of the squared residuals is its square.
        node["estimate"]["rho"] = node["rho"]
        if node.get("dispersion"):
            node["dispersion"]["estimate"]["rho"] = node["rho"] ** 2
    return node


def _from_3(node: Any) -> Any:
    if isinstance(node, list):
        return [_from_3(part) for part in node]
    if not isinstance(node, dict):
        return node
    if node.get("kind") != "expressions":
        return _term_from_3({field: _from_3(value) for field, value in node.items()})
    dates = [name for name, kind in node["kinds"][1:] if kind == "date"]
    supplied = [name for name, _ in node["scope"][1:]]
    pairs = (
        [source, _reading_from_3(each, dates, supplied)] for source, each in node["readings"][1:]
    )
    return node | {"readings": ["dict", *pairs]}


def _term_from_3(node: Document) -> Document:
    """Format 3 had a kind of term for each use of a learnt variable."""
    if node.get("kind") == "smooth:ewma":
        of_ewma = {
            "origin": node.pop("centre"),
            "spread": node.pop("spread"),
            "name": node.pop("name"),
        }
        index = {"kind": "ewma", "covariates": node["variables"]} | of_ewma
        return node | {"kind": "smooth:si", "index": index}
    if node.get("kind") not in ("smooth:index_te", "smooth:index_by"):
        return node
    form, kind = ("te", "learnt") if node["kind"] == "smooth:index_te" else ("s", "straight")
    learnt = {"kind": f"margin:{kind}", "index": node.pop("index"), "splines": node.pop("splines")}
    given = {"kind": "margin:given", "variable": node.pop("other"), "axis": node.pop("axis")}
    del node["pivots"], node["ends"]
    return node | {
        "kind": "smooth:learnt_surface",
        "margins": ["tuple", learnt, given],
        "form": form,
    }


def _reading_from_3(node: Document, dates: Collection[str], supplied: Collection[str]) -> Document:
    """Return an expression that gives the values to which the coefficients belong."""
    states = node["state"][1:]
    if re.search(r"\b(?:for|lambda)\b", node["source"]) and all(n < REPEAT for n, _ in states):
        # The calls in a loop shared one state. There are fewer of them than characters.
        turns = range(len(node["source"]))
        node["state"] = ["dict", *([n + REPEAT * j, state] for j in turns for n, state in states)]
    if node.pop("dialect", 2) == 1:
        # Format 1 saw numbers as floats and dates in UTC, and lost each row that lacked a column.
        node |= {"plain": not node["source"].startswith(("C(", "factor(")), "keeps_gaps": True}
        return _rewritten(node, _AsInFormat1(node["columns"][1:], dates, supplied))
    return node if node.get("keeps_gaps") else _rewritten(node, _GapsAsFalse())


def _rewritten(reading: Document, transformer: ast.NodeTransformer) -> Document:
    source, states = reading["source"], reading["state"][1:]
    if reading["columns"][1:] == [source]:
        return reading
    new, numbers = rewritten(source, [number for number, _ in states], transformer)
    state = ["dict", *([number, of_call] for number, (_, of_call) in zip(numbers, states))]
    return reading if new == source else reading | {"rewritten": new, "state": state}


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(syntax_tree(function), list(arguments), [])


class _AsInFormat1(ast.NodeTransformer):
    """Spell out what had NumPy's meaning, and now has R's."""

    def __init__(self, columns: Collection[str], dates: Collection[str], supplied: Collection[str]):
        self._columns, self._dates, self._supplied = columns, dates, supplied

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._columns and node.id in self._dates:
            return syntax_tree(f"pd.to_datetime({node.id}, utc=True).dt.tz_localize(None)")
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        sides = [
            {getattr(each, "id", None) for each in ast.walk(s)} for s in (node.left, node.right)
        ]
        is_of_columns = all(side.intersection(self._columns) for side in sides)
        # The sum of two flags was their "or".
        is_sum = isinstance(node.op, ast.Add) and is_of_columns
        return _call("np.add", node.left, node.right) if is_sum else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        name = ast.unparse(node.func)
        if name == "exp10" and name not in self._supplied:
            return ast.BinOp(node.args[0], ast.Pow(), ast.Constant(10))
        function = getattr(np, name.removeprefix("np."), None)
        if isinstance(function, np.ufunc) and name not in self._supplied:
            node.args = node.args[: function.nin]  # any other was overwritten
        return node


class _GapsAsFalse(ast.NodeTransformer):
    """Outside R's own functions, a comparison with a missing value was false, and `!=` true."""

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        is_of_values = not isinstance(node.ops[0], ast.In | ast.NotIn | ast.Is | ast.IsNot)
        return self._filled(node, isinstance(node.ops[0], ast.NotEq)) if is_of_values else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if ast.unparse(node.func) in ("ifelse", "factor", "as_numeric"):
            return node
        self.generic_visit(node)
        method = getattr(node.func, "attr", None)
        is_test = method in ("between", "eq", "ne", "lt", "le", "gt", "ge")
        is_test |= bool(
            re.search(r"\.str\.(?:contains|\w+with|\w*match|is\w+)$", ast.unparse(node.func))
        )
        return self._filled(node, method == "ne") if is_test else node

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        return node

    def visit_IfExp(self, node: ast.IfExp) -> ast.AST:
        return node

    @staticmethod
    def _filled(node: ast.expr, value: bool) -> ast.expr:
        found = _call(R_FUNCTIONS["is.element"], node, ast.Constant(not value))
        return ast.UnaryOp(ast.Invert(), found) if value else found


def with_scores(record: Record, rows: Source | None) -> Record:
    """Add the total score, which formats 1 and 2 lack. Without rows, it balances the penalty."""
    estimate = record.estimate
    if estimate.score is not None and len(estimate.score):
        return record
    if rows is None:
        score = -estimate.gradient(np.zeros(estimate.design.n_free), estimate.penalty)
    else:
        score = estimate.to_free(rows.reduce(partial(_raw_score, estimate)))
    dispersion = record.dispersion and with_scores(record.dispersion, None)
    return replace(record, estimate=replace(estimate, score=score), dispersion=dispersion)


def _raw_score(estimate: Estimate, frame: Frame, _: int) -> Array:
    score = np.zeros(estimate.design.width)
    for each in evaluate_blocks(estimate, frame.counted()):
        score[each.chunk.columns] += each.matrix @ each.working.scores
    return score


# By the version that each one reads.
MIGRATIONS: dict[int, Callable[[Document], Document]] = {1: _from_1, 2: _from_2, 3: _from_3}
