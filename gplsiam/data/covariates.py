"""Spell out the covariates of an index that are given as a list, as a matrix or as lags."""

import ast
import itertools
import numbers
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gplsiam.data.expressions.evaluation import captured, compiled, evaluate_option
from gplsiam.data.expressions.gaps import minds_gaps
from gplsiam.data.series.lags import HALF_LIFE_NODES, Lag, half_life_at
from gplsiam.data.table import Table, matrix_columns
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.grammar import Product
from gplsiam.formula.indices import USAGE, WEIGHT_OPTIONS, index_call, is_call, label_of
from gplsiam.formula.limits import MAX_COEFFICIENTS
from gplsiam.formula.parse import Formula, Run, SmoothCall
from gplsiam.formula.spelling import alias, canonical, display, syntax_tree

_LEARNT = ("index", "ewma")


def spell_out(
    formula: Formula, table: Table, scope: Mapping[str, Any]
) -> tuple[Formula, Table, tuple[Lag, ...]]:
    """Return the formula with one expression for each covariate, the data, and its lags."""
    if not formula.smooths and "lags(" not in formula.text.replace(" ", ""):
        return formula, table, ()
    speller = _Speller(table, scope, formula)
    linear = dict.fromkeys(
        spelt for product in formula.linear for spelt in speller.products(product)
    )
    formula = replace(
        formula, linear=tuple(linear), smooths=tuple(map(speller.call, formula.smooths))
    )
    table = table.with_columns(speller.added) if speller.added else table
    return formula, table, tuple(speller.lags)


def _may_hold_several(call: SmoothCall) -> bool:
    return (
        call.function in ("si", "ridge")
        or "index" in call.options
        or any(each.startswith("*") for each in call.variables)
    )


class _Speller:
    """Collects the columns that must be `added` to the data, and the `lags` to compute."""

    def __init__(self, table: Table, scope: Mapping[str, Any], formula: Formula) -> None:
        self._formula = formula
        self._table = table
        self._scope = scope
        self.added: dict[str, Any] = {}
        self.lags: dict[Lag, None] = {}

    def products(self, product: Product) -> list[Product]:
        """Return a linear term, or one for each of its lags."""
        choices = [
            self._lagged(syntax_tree(s)) if self._is_lags(s) else [self._averaged(s)]
            for s in product.factors
        ]
        return [replace(product, factors=factors) for factors in itertools.product(*choices)]

    def _is_lags(self, source: str) -> bool:
        return source.startswith("lags(") and not callable(self._scope.get("lags"))

    def _averaged(self, source: str) -> str:
        """Write out `mean(lags(x, n))`."""
        inside = re.fullmatch(r"(?:mean|rowMeans)\((lags\(.*\))\)", source)
        if not inside or not self._is_lags(inside[1]):
            return source
        parts = self._lagged(syntax_tree(inside[1]))
        return canonical(f"({' + '.join(f'({part})' for part in parts)}) / {len(parts)}")

    def _is(self, source: str, *functions: str) -> bool:
        """Tell a call of one of our functions, unless the caller has one of that name."""
        return any(
            is_call(source, function) and not callable(self._scope.get(function))
            for function in functions
        )

    def call(self, call: SmoothCall) -> SmoothCall:
        """Return a call with one expression for each covariate."""
        if "index" in call.options:
            raise call.error("unknown option index=. To share weights, write s(index(a, b)).")
        has_slope = bool(call.by and self._is(call.by, *_LEARNT))
        is_product = call.function in ("te", "ti")
        special = (*_LEARNT, "lags") if is_product else _LEARNT
        if not has_slope and not any(self._is(source, *special) for source in call.variables):
            return self._spelt(call)
        parts = [self._part(source, call) for source in [*call.variables, *[call.by] * has_slope]]
        learnt = [part for part in parts if part.function != "column"]
        is_curve = call.function == "s" and len(call.variables) == 1 and not parts[0].lags
        if not (is_product and not has_slope) and not (is_curve and len(learnt) == 1):
            raise call.error(USAGE)
        options = {"name": repr(label_of(call, parts, has_slope))} | call.options
        if is_curve and not has_slope:
            return replace(
                parts[0],
                text=call.text,
                function="si",
                by=call.by,
                options=parts[0].options | options,
            )
        _check_parts(call, parts, learnt)
        first = [source for part in learnt for source in part.variables]
        read = (s for part in parts for copy in part.copies or [part.variables] for s in copy)
        return replace(
            call,
            variables=(*first, *(source for source in read if source not in first)),
            by=None if has_slope else call.by,
            options=options,
            written=call.variables,
            parts=tuple(parts),
        )

    def _part(self, source: Any, call: SmoothCall) -> SmoothCall:
        """Return one argument of a smooth as a call of its own."""
        if self._is(source, "lags"):
            inner, span, by = self._lags_of(syntax_tree(source))
            part = self._part(inner, call)
            if part.function == "ewma" or part.lags:
                raise call.error(USAGE)
            if span[0] < 0:
                raise call.error(
                    "a surface is smooth along the lag, so it would spread an effect to the leads. "
                    "Add those as linear terms, as in lags(x, (-2, -1))."
                )
            copies = zip(*(self._copies(each, span, by) for each in part.variables))
            return replace(part, lags=tuple(span), copies=tuple(copies))
        if self._is(source, "ewma"):
            return self._smoothed(source, call)
        if not self._is(source, "index"):
            return SmoothCall(display(source), "column", (self._averaged(source),), None, {})
        part = self._spelt(index_call(source, call))
        if len(part.variables) < 2:
            raise call.error("index() needs two or more covariates.")
        return part

    def _smoothed(self, source: str, call: SmoothCall) -> SmoothCall:
        """Return `ewma(x, by=g)` as a call of the means at some half-lives."""
        node: Any = syntax_tree(source)
        given = {k.arg: k.value for k in node.keywords}
        names = [ast.unparse(each) for each in node.args]
        if len(names) != 1 or not names[0].isidentifier() or given.keys() - {"by"}:
            raise call.error("write ewma(x) or ewma(x, by=g), for a column x.")
        for option in {"shape", "id", *WEIGHT_OPTIONS}.intersection(call.options):
            raise call.error(f"a smooth of ewma() takes no {option}=.")
        if not self._is_column(names[0]):
            raise self._table.not_found(display(names[0]))
        by = self._groups(given.get("by"))
        means = [
            Lag(display(names[0]), 0, by, float(half_life))
            for half_life in half_life_at(HALF_LIFE_NODES)
        ]
        self.lags |= dict.fromkeys(means)
        # A curve has a rate for each of its groups, unless a surface reads the same mean.
        readers = [s for s in self._formula.smooths if source in (*s.variables, s.by)]
        is_shared = any(s.function != "s" or s.by == source for s in readers)
        return SmoothCall(
            display(source),
            "ewma",
            tuple(alias(each.name) for each in means),
            None,
            {"index": repr(display(source))} if is_shared else {},
            (source,),
            (Run("ewma", len(means)),),
        )

    def _spelt(self, call: SmoothCall) -> SmoothCall:
        if not _may_hold_several(call):
            variables = tuple(map(self._averaged, call.variables))
            if variables != call.variables:
                return replace(call, variables=variables, written=call.variables)
        if not _may_hold_several(call):
            return self._summed(call)
        sources: list[str] = []
        runs: list[Run] = []
        for written in call.variables:
            try:
                kind, columns = self._argument(written)
            except GPLSIAMError as error:
                raise call.error(str(error)) from None
            sources += columns
            if kind == "single" and runs and runs[-1].kind == "single":
                runs[-1] = Run(kind, runs[-1].size + 1)
            else:
                runs.append(Run(kind, len(columns)))
        if len(set(sources)) < len(sources):
            twice = next(each for each in sources if sources.count(each) > 1)
            raise call.error(f"{display(twice)} is given twice; remove one.")
        return replace(call, variables=tuple(sources), written=call.variables, runs=tuple(runs))

    def _summed(self, call: SmoothCall) -> SmoothCall:
        """Spell out the matrices of a smooth that is summed over their columns, and of its by=."""
        written = [*call.variables, *([call.by] if call.by else [])]
        if any(self._is(source, "lags") for source in call.variables):
            raise call.error(
                "for a surface over a variable and its lags, write te(lags(x, 21)); for one curve "
                "of their weighted sum, si(lags(x, 21))."
            )
        if any(source.startswith("lags(") for source in written):
            return call
        try:
            arguments = [self._argument(source) for source in written]
        except GPLSIAMError as error:
            raise call.error(str(error)) from None
        if all(kind == "single" for kind, _ in arguments):
            return call
        if len({len(columns) for _, columns in arguments}) > 1:
            raise call.error("if one argument is a matrix, all must be, with as many columns.")
        sources = tuple(source for _, columns in arguments for source in columns)
        runs = (Run("summed", len(arguments[0][1])),) * (1 + bool(call.by))
        name = f"{call.function}({', '.join(map(display, call.variables))})"
        name += f":{display(call.by)}" if call.by else ""
        options = {"name": repr(name)} | call.options
        return replace(
            call, variables=sources, by=None, options=options, written=call.variables, runs=runs
        )

    def _argument(self, source: str) -> tuple[Any, list[str]]:
        if display(source) in self._table.names:
            return "single", [source]
        if source.startswith("*"):
            source = source[1:]
            if (sources := self._several(source, evaluate_option(source, self._scope))) is None:
                raise GPLSIAMError(f"*{display(source)} must be a list of column names.")
            return "list", sources
        if self._is_lags(source):
            return "lags", self._lagged(syntax_tree(source))
        if (averaged := self._averaged(source)) != source:
            return "single", [averaged]
        if columns := [
            name for name in self._table.names if name.startswith(f"{display(source)}[")
        ]:
            return "list", list(map(alias, columns))
        sources = self._several(source, self._callers_value(source))
        return ("single", [source]) if sources is None else ("list", sources)

    def _callers_value(self, source: str) -> Any:
        """Return the value of an expression that reads no column, or None."""
        if any(display(name) in self._table.names for name in compiled(source).values):
            return None
        try:
            return evaluate_option(source, self._scope)
        except GPLSIAMError:
            return None  # the reader words this better

    def _several(self, source: str, value: Any) -> list[str] | None:
        """Return the columns that a matrix or a list of names stands for, or None for neither."""
        if isinstance(value, np.ndarray | pd.DataFrame) and value.ndim == 2:
            names = self._matrix(display(source), value)
        elif np.iterable(value) and not isinstance(value, str):
            names = list(value)
            if not all(isinstance(name, str) for name in names) or isinstance(value, pd.Series):
                return None
            if len(names) == len(self._table) and not self._table.names.keys() >= set(names):
                return None  # a label for each row
            for name in names:
                self._table.column(name)
        else:
            return None
        if not names:
            raise GPLSIAMError(f"{display(source)} is empty.")
        return [alias(str(name)) for name in names]

    def _matrix(self, name: str, matrix: Any) -> list[str]:
        if matrix.shape[1] > MAX_COEFFICIENTS:
            raise GPLSIAMError(f"{name} has more than the limit of {MAX_COEFFICIENTS:,} columns.")
        columns = {
            key: self._aligned(name, column) for key, column in matrix_columns(name, matrix).items()
        }
        # A frame's columns keep their names, unless the data has other values under those.
        if isinstance(matrix, pd.DataFrame) and not isinstance(matrix.columns, pd.RangeIndex):
            plain = dict(zip(map(str, matrix.columns), columns.values()))
            if all(self._is_free_for(*pair) for pair in plain.items()):
                columns = plain
        self.added |= {
            key: column.array for key, column in columns.items() if key not in self._table.names
        }
        return list(columns)

    def _is_free_for(self, name: str, values: pd.Series) -> bool:
        if name in self.added:
            return bool(values.array.equals(self.added[name]))
        return name not in self._table.names or values.equals(self._table.column(name))

    def _aligned(self, name: str, values: Any) -> pd.Series:
        if self._table.is_lazy:
            raise GPLSIAMError(
                f"With a Dask DataFrame, {name} cannot be matched to the rows. Make it columns of "
                "the data, and list their names: si(*names)."
            )
        return self._table.aligned(values, f"Each column of {name}")

    def _lagged(self, call: ast.expr) -> list[str]:
        """Return the expression of `lags(x, n, by=)` once for each lag of its columns."""
        source, span, by = self._lags_of(call)
        if self._is(source, *_LEARNT):
            raise GPLSIAMError(USAGE)
        return self._copies(source, span, by)

    def _lags_of(self, call: ast.expr) -> tuple[str, range, tuple[str, ...]]:
        usage = "Write lags(x, n) for lags 0 to n of x, or lags(x, n, by=g) within groups."
        if not isinstance(call, ast.Call) or ast.unparse(call.func) != "lags":
            raise GPLSIAMError(f"lags() cannot be part of an expression. {usage}")
        given = dict(zip(("x", "n", "by"), call.args)) | {k.arg: k.value for k in call.keywords}
        is_plain = len(given) == len(call.args) + len(call.keywords)
        if not is_plain or not {"x", "n"} <= given.keys() <= {"x", "n", "by"}:
            raise GPLSIAMError(usage)
        span = _span(evaluate_option(ast.unparse(given["n"]), self._scope))
        return ast.unparse(given["x"]), span, self._groups(given.get("by"))

    def _copies(self, source: str, span: range, by: tuple[str, ...]) -> list[str]:
        columns = [name for name in compiled(source).values if self._is_column(name)]
        if not columns:
            raise self._table.not_found(display(source))
        # An expression that fills missing values must not fill the time before a series.
        may_fill = minds_gaps(source) or any(
            map(callable, captured(source, self._scope, {}).values())
        )
        sources = []
        for steps in span:
            lags = {name: Lag(display(name), steps, by) for name in columns}
            self.lags |= dict.fromkeys(lags.values())
            if may_fill:
                self.lags[replace(lags[columns[0]], is_mark=True)] = None
            sources.append(_renamed(source, {name: alias(lag.name) for name, lag in lags.items()}))
        return sources

    def _groups(self, node: ast.expr | None) -> tuple[str, ...]:
        if node is None or ast.unparse(node) == "None":
            return ()
        is_wrapped = isinstance(node, ast.Call) and ast.unparse(node.func) in ("c", "C", "factor")
        names = [
            ast.unparse(each) for each in getattr(node, "args" if is_wrapped else "elts", [node])
        ]
        for name in names:
            if not name.isidentifier():
                raise GPLSIAMError(
                    f"by= in lags() takes columns without quotes, not {display(name)}."
                )
            if not self._is_column(name):
                raise self._table.not_found(display(name))
        return tuple(map(display, names))

    def _is_column(self, identifier: str) -> bool:
        """Tell a column of the data, or make one of the caller's vector."""
        name = display(identifier)
        value: Any = self._scope.get(identifier)
        is_vector = isinstance(value, np.ndarray | pd.Series | list) and np.ndim(value) == 1
        if name not in self._table.names and is_vector and len(value) == len(self._table):
            self.added[name] = self._aligned(name, value).array
        return name in self._table.names or name in self.added


def _check_parts(call: SmoothCall, parts: list[SmoothCall], learnt: list[SmoothCall]) -> None:
    if len(learnt) > 2 or sum(bool(part.lags) for part in parts) > 1:
        raise call.error("a surface takes at most two learnt variables, and lags() once.")
    if len(parts) == 1 and not parts[0].lags:
        raise call.error(f"for one variable, write s({parts[0].text}).")
    for ours, theirs in itertools.permutations(learnt if call.function == "te" else (), 2):
        if set(ours.variables) <= set(theirs.variables) and ours.lags == theirs.lags:
            raise call.error(
                f"any mixture of the two indices gives the same surface, since {theirs.text} holds "
                f"all covariates of {ours.text}. Add a curve of each instead, with or without ti()."
            )


def _renamed(source: str, names: Mapping[str, str]) -> str:
    tree = syntax_tree(source)
    functions = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and id(node) not in functions:
            node.id = names.get(node.id, node.id)
    return ast.unparse(tree)


def _span(given: Any) -> range:
    """Return the lags from 0 to a number, or from the first of a pair to the second."""
    is_pair = np.ndim(given) == 1 and len(given) == 2
    first, last = given if is_pair else (0, given)
    is_whole = all(
        isinstance(end, numbers.Real)
        and not isinstance(end, bool)
        and abs(float(end)) <= MAX_COEFFICIENTS
        and not end % 1
        for end in (first, last)
    )
    if not is_whole or last < first + (not is_pair):
        raise GPLSIAMError(
            f"the longest lag must be a whole number from 1 to {MAX_COEFFICIENTS:,}, not "
            f"{given!r}. For a range of lags give its ends in order, as in (-2, 3)."
        )
    return range(int(first), int(last) + 1)
