"""`s(M, by=L)` with matrices: Σⱼ Lᵢⱼ f(Mᵢⱼ), one smooth summed over their columns."""

from dataclasses import replace
from typing import Self

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.frame import Frame
from gplsiam.formula.parse import SmoothCall
from gplsiam.formula.spelling import display
from gplsiam.terms.call_options import Options
from gplsiam.terms.moments import moments_by_group
from gplsiam.terms.product.margin_options import ProductOptions, read_product
from gplsiam.terms.product.product import ProductTerm
from gplsiam.terms.smooth import Setting


@frozen(kw_only=True)
class SummedTerm(ProductTerm):
    """`variables` holds the `count` columns of each matrix in `names`, and then any of L.

    `lags` are those of the columns, if the matrix `of_lags` holds one whole number down each.
    Data with one row for each name stand for f itself, as on a grid.
    """

    names: tuple[str, ...] = ()
    count: int = 1
    lags: tuple[int, ...] = ()
    of_lags: int = 0

    @classmethod
    def check(cls, call: SmoothCall) -> Options:
        return read_product(replace(call, variables=call.written))

    @classmethod
    def size(cls, setting: Setting) -> int:
        return ProductTerm.size(_of_entries(setting))

    @classmethod
    def factors(cls, setting: Setting) -> list[Variable]:
        return []

    @classmethod
    def build(cls, setting: Setting) -> Self:
        call = _call(setting)
        count = call.runs[0].size
        entries = _of_entries(setting)
        # If each row's factors have one sum, a constant in f is the intercept over again.
        sums = setting.moments.sample[len(call.written) * count :].sum(axis=0)
        if not np.allclose(sums, sums[0], rtol=1e-9, atol=0) or (sums[0] == 0 and call.runs[1:]):
            entries = replace(entries, multiplier="the sums")
        names = tuple(map(display, call.written))
        term = super().build(entries)
        low, high = (ends.reshape(-1, count) for ends in (setting.pooled.low, setting.pooled.high))
        is_lags = (low == high).all(axis=1) & (low % 1 == 0).all(axis=1) & (np.ptp(low, axis=1) > 0)
        term = replace(term, variables=setting.variables, multiplier=None, names=names, count=count)
        for j in np.flatnonzero(is_lags[: len(names)])[:1].tolist():
            term = replace(term, lags=tuple(map(int, low[j])), of_lags=j)
        return term

    @property
    def matrices(self) -> dict[str, dict[str, int | None]]:
        """The names of each matrix's columns, with their lags."""
        columns, lags = iter(self.variables), self.lags or [None] * self.count
        return {name: {next(columns).name: lag for lag in lags} for name in self.names}

    @property
    def summands(self) -> list[tuple[Variable, ...]]:
        return [self.variables[j :: self.count] for j in range(self.count)]

    @property
    def exposures(self) -> list[tuple[Variable, ...]]:
        starts = (j * self.count for j in range(len(self.names)) if j != self.of_lags)
        return [self.variables[j : j + self.count] for j in starts] if self.lags else []

    @property
    def n_coordinates(self) -> int:
        return len(self.names)

    def open_margins(self, setting: Setting) -> list[tuple[int, ...]]:
        return super().open_margins(_of_entries(setting))

    def places(self, setting: Setting) -> Array:
        return _of_entries(setting).span.sample

    def with_sizes(self, setting: Setting, sizes: tuple[int, ...]) -> Setting:
        return replace(setting, options=super().with_sizes(_of_entries(setting), sizes).options)

    def on_grid(self, data: Array, theta: Array) -> None:
        return None

    def _entries(self, data: Array) -> Array:
        """Return the matrices' entries, of shape (count, names, rows)."""
        d = len(self.names)
        return (
            data[None]
            if len(data) == d
            else data[: d * self.count].reshape(d, self.count, -1).swapaxes(0, 1)
        )

    def fill(self, data: Array, theta: Array, out: Array, inside: bool = False) -> None:
        factors = data[len(self.names) * self.count :]
        for j, entries in enumerate(self._entries(data)):
            summand = np.zeros(out.shape)
            super().fill(entries, theta, summand)
            out += summand * factors[j] if len(factors) else summand

    def overshoot(self, data: Array, theta: Array) -> Array:
        return np.asarray(
            np.max([ProductTerm.overshoot(self, x, theta) for x in self._entries(data)], 0)
        )

    def clamped(self, data: Array, theta: Array) -> Array:
        entries = np.stack([ProductTerm.clamped(self, x, theta) for x in self._entries(data)], 1)
        return np.vstack([*entries, data[len(self.names) * self.count :]])

    def axis_names(self, theta: Array) -> list[str]:
        return list(self.names)

    def coordinates(self, data: Array, theta: Array) -> Array:
        return np.asarray(self._entries(data).mean(axis=0))


def _call(setting: Setting) -> SmoothCall:
    assert isinstance(setting.options, ProductOptions)
    call: SmoothCall = setting.options.call
    return call


def _of_entries(setting: Setting) -> Setting:
    """Return the setting of f, in which each entry of the matrices is a row."""
    call = _call(setting)
    count = call.runs[0].size
    stacks = setting.moments.sample[: len(call.written) * count].reshape(len(call.written), -1)
    frame = Frame(stacks.shape[1], dict(zip(call.written, stacks)))
    moments = replace(moments_by_group(frame, call.written, None)[0], n=setting.moments.n)
    variables = tuple(
        replace(v, source=s) for v, s in zip(setting.variables[::count], call.written)
    )
    return replace(setting, variables=variables, moments=moments, pooled=moments)
