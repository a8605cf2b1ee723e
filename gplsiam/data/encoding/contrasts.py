"""Expand linear terms into named blocks of columns, with formulaic's contrasts and rank rules."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.encoding.variables import Variable, key, named_level
from gplsiam.data.frame import Frame
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.grammar import Product
from gplsiam.formula.limits import check_coefficients


@frozen
class Coding:
    """One factor's columns: numbers as they are, or a contrast of level codes.

    Dummies are held as `dummies`, the level that each column marks, and any other contrast as
    `matrix`, with a row for each column.
    """

    key: str
    names: tuple[str, ...]
    dummies: Array | None = None
    matrix: Array | None = None

    def columns(self, frame: Frame, chosen: Array) -> Array:
        """Return some columns as the rows of an array of shape (len(chosen), n)."""
        values = frame[self.key]
        if self.dummies is not None:
            return self.dummies[chosen, None] == values
        if self.matrix is not None:
            return self.matrix[chosen][:, values]
        return values[None] if values.ndim == 1 else values.T[chosen]

    def entries(self, frame: Frame) -> tuple[Array, Array]:
        """Return each row's columns that may be non-zero and their values, as (entries, n)."""
        if self.dummies is None:
            chosen = np.arange(len(self.names))
            return np.repeat(chosen[:, None], frame.n, axis=1), self.columns(frame, chosen)
        codes = self._codes(frame)
        places = np.full(max(self.dummies.max(initial=0), codes.max(initial=0)) + 2, -1)
        places[self.dummies] = np.arange(len(self.dummies))
        which = places[codes][None]
        return np.maximum(which, 0), 1.0 * (which >= 0)

    def present(self, frame: Frame) -> Array:
        """Return the columns that may be non-zero on these rows."""
        if self.dummies is None:
            return np.arange(len(self.names))
        seen = np.bincount(self._codes(frame), minlength=self.dummies.max(initial=0) + 1)
        return np.flatnonzero(seen[self.dummies])

    def _codes(self, frame: Frame) -> Array:
        """Flags are held as floats."""
        codes = frame[self.key]
        return codes.astype(np.intp) if codes.dtype.kind == "f" else codes


@frozen
class Block:
    """All products of the columns of some codings, the first varying fastest."""

    label: str
    codings: tuple[Coding, ...]
    multiplier: float = 1.0

    @property
    def width(self) -> int:
        return math.prod(len(coding.names) for coding in self.codings)

    def names(self) -> list[str]:
        """Return the column names as formulaic writes them."""
        products = itertools.product(*(coding.names for coding in reversed(self.codings)))
        return [":".join(reversed(names)) or "Intercept" for names in products]

    def columns(self, frame: Frame) -> tuple[Array, Array]:
        """Return the positions of the columns that may be non-zero, and their values as rows."""
        positions = np.zeros(1, np.intp)
        values = np.full((1, frame.n), self.multiplier)
        stride = 1
        for coding in self.codings:
            chosen = coding.present(frame)
            positions = (chosen[:, None] * stride + positions).ravel()
            values = (coding.columns(frame, chosen)[:, None] * values).reshape(-1, frame.n)
            stride *= len(coding.names)
        return positions, values

    def entries(self, frame: Frame) -> tuple[Array, Array]:
        """Return the same for each row alone, as `Coding.entries` does."""
        which = np.zeros((1, frame.n), np.intp)
        values = np.full((1, frame.n), self.multiplier)
        stride = 1
        for coding in self.codings:
            chosen, entries = coding.entries(frame)
            shape = (len(chosen) * len(which), frame.n)
            which = (chosen[:, None] * stride + which).reshape(shape)
            values = (entries[:, None] * values).reshape(shape)
            stride *= len(coding.names)
        return which, values


def expand(
    products: Sequence[Product], variables: Mapping[str, Variable], contrasts: Mapping[str, Any]
) -> list[Block]:
    """Return the blocks of the linear terms. `contrasts` holds what each `C()` asked for."""
    read = {source: variables[key("linear", source)] for p in products for source in p.factors}
    blocks = []
    for product, scopes in zip(products, _scopes(products, read)):
        label = ":".join(read[source].name for source in product.factors) or "Intercept"
        for scope in scopes:
            codings = [
                coding(read[source], read[source].name, reduced, contrasts.get(source))
                for source, reduced in scope
            ]
            blocks.append(Block(label, tuple(codings), product.multiplier))
    if blocks:
        widest = max(blocks, key=lambda block: block.width)
        check_coefficients(sum(block.width for block in blocks), widest.label)
    return blocks


def _scopes(
    products: Sequence[Product], read: Mapping[str, Variable]
) -> list[list[list[tuple[str, bool]]]]:
    """For each term and each of its blocks, list the factors and whether each loses a level."""
    has_intercept = any(not product.factors for product in products)
    factors = {
        source
        for source, variable in read.items()
        if variable.levels is not None or variable.is_flag
    }
    if all(
        not factors.intersection(p.factors) or (has_intercept and len(p.factors) == 1)
        for p in products
    ):
        return [[[(source, source in factors) for source in p.factors]] for p in products]
    for product in products:
        # With the terms inside it, an interaction spans a column for each cell.
        variables = [read[source] for source in product.factors]
        sizes = [
            max(len(each.levels), 2) if each.levels else len(each.fields) or 1 + each.is_flag
            for each in variables
        ]
        check_coefficients(math.prod(sizes), ":".join(each.name for each in variables))
    # Which level to drop in an interaction is formulaic's decision; two rows are enough to ask.
    toy = pd.DataFrame({s: pd.Categorical([0, 1]) if s in factors else [0.0, 1.0] for s in read})
    terms = [
        Term(
            [Factor(s, eval_method="lookup") for s in p.factors]
            or [Factor("1", eval_method="literal")]
        )
        for p in products
    ]
    spec: Any = formulaic.model_matrix(formulaic.Formula(terms, _ordering="none"), toy).model_spec
    return [
        [[(part.factor.expr, part.reduced) for part in scoped.factors] for scoped in scopes]
        for _, scopes, _ in spec.structure
    ]


def coding(variable: Variable, name: str, reduced: bool, contrasts: Any = None) -> Coding:
    """Code one variable, under `name`."""
    if variable.is_flag and not reduced:
        return Coding(variable.key, (f"{name}[False]", f"{name}[True]"), np.arange(2))
    if variable.levels is None:
        names = tuple(f"{name}[{field}]" for field in variable.fields)
        return Coding(variable.key, names or (name,))
    levels = list(variable.levels)
    base = contrasts.base if isinstance(contrasts, TreatmentContrasts) else None
    if "contr.treatment" in name and isinstance(base, int | float | str):
        contrasts = TreatmentContrasts(named_level(name, variable.levels, base, "base"))
    try:
        if isinstance(contrasts, type):
            contrasts = contrasts()
        if contrasts is None:
            contrasts = TreatmentContrasts()
        elif not isinstance(contrasts, Contrasts):
            contrasts = CustomContrasts(contrasts)
        fields = contrasts.get_coding_column_names(levels, reduced_rank=reduced)
        template = contrasts.get_factor_format(levels, reduced_rank=reduced)
        names = tuple(template.format(name=name, field=field) for field in fields)
        if isinstance(contrasts, TreatmentContrasts):
            position = {level: code for code, level in enumerate(levels)}
            return Coding(variable.key, names, np.array([position[f] for f in fields], np.intp))
        matrix = np.asarray(contrasts.get_coding_matrix(levels, reduced_rank=reduced), float)
        return Coding(variable.key, names, matrix=matrix.reshape(len(levels), len(names)).T.copy())
    except Exception as error:
        raise GPLSIAMError(f"Cannot apply the contrasts in {name}: {error}") from error
