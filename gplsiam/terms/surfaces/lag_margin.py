"""`lags(x, n)` as a margin: the cross-basis of Gasparrini, Armstrong and Kenward (2010).

With the functions Bⱼ of any variable x and the functions Cₖ of the lag, its functions are

    Σₗ Bⱼ(x at lag l) Cₖ(l).

There are two penalties (Gasparrini and others 2017): on bends in x, and on bends along the lag.
An effect changes fast over the first days and then fades, so the second are measured along the log
of the lag, by a matrix D, and the first have a weight R that grows with the lag. The Cₖ are the
smoothest solutions of D'D c = d R c, in which both penalties are diagonal.
"""

from dataclasses import replace
from typing import Self

import numpy as np
from scipy import linalg

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.frame import Frame
from gplsiam.terms.surfaces.variable_margins import Functions, Learnt, VariableMargin
from gplsiam.terms.variables.index import Index

_ORIGIN = 2  # added to the lag. The roots of R go as that sum, and D follows its log.
_PROBED = 3  # functions of the lag


def lag_functions(lags: tuple[int, ...], count: int) -> tuple[Array, Array]:
    """Return the smoothest functions of the lag as rows, the constant first, and their bends."""
    steps = np.array(lags, float) + _ORIGIN
    t = np.log(steps)
    gaps = np.diff(t) / np.ptp(t)
    slopes = np.diff(np.eye(len(t)), axis=0) / gaps[:, None]
    bends = np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)[:, None]
    roots = steps / np.linalg.norm(steps)
    # In these coordinates R is the identity. The first two columns are the constant and the line.
    axes = np.linalg.qr((roots * [np.ones(len(t)), t]).T, mode="complete")[0]
    axes[:, :2] *= np.sign([axes[0, 0], axes[-1, 1]])
    singular = np.zeros(len(t))
    if len(t) > 2:
        _, singular[2:], turn = linalg.svd(bends / roots @ axes[:, 2:])
        axes[:, 2:], singular[2:] = axes[:, 2:] @ turn[::-1].T, singular[:1:-1] / singular[-1]
    return (axes.T / roots)[:count], singular[:count] ** 2


@frozen
class Lagged(VariableMargin):
    """`copies` holds the variables that `inner` reads, at each of the `lags`.

    Its data are those of `inner`, lag by lag within each of their rows. A coordinate stands for a
    series that has had that value all along, so the margin is drawn as the overall curve.
    """

    inner: VariableMargin
    lags: tuple[int, ...]
    copies: tuple[tuple[Variable, ...], ...]
    functions: Array
    bends: Array
    name: str

    @property
    def learnt(self) -> Learnt | None:
        return self.inner.learnt

    def on(self, index: Index) -> Self:
        return replace(self, inner=self.inner.on(index))

    @property
    def reads(self) -> tuple[Variable, ...]:
        return (*self.inner.reads, *(each for copy in self.copies for each in copy))

    @property
    def summands(self) -> list[tuple[Variable, ...]]:
        return [*self.copies, self.inner.reads]

    @property
    def height(self) -> int:
        return self.inner.height * len(self.lags)

    @property
    def sizes(self) -> tuple[int, ...]:
        return (*self.inner.sizes, len(self.functions))

    @property
    def _raw(self) -> Array:
        """The same functions, combined so that they add up to one as B-splines do."""
        return np.vstack([1 - self.functions[1:].sum(axis=0), self.functions[1:]])

    def eigenbasis(self) -> tuple[Array, Array]:
        """What is constant in the variable has the same sum in every row, so one such is kept."""
        vectors, (across,) = self.inner.eigenbasis()
        along = np.eye(len(self.bends))
        along[:, 0] = 1
        vectors = np.kron(vectors[:, 1:], along)
        ones = np.ones(len(across) - 1), np.ones(len(along))
        penalties = [np.kron(across[1:], ones[1]), np.kron(ones[0], self.bends)]
        constant = np.full((len(vectors), 1), 1 / len(self.lags))
        return np.hstack([constant, vectors]), np.pad(penalties, ((0, 0), (1, 0)))

    def bind(self, frame: Frame) -> Array:
        pairs = zip(self.inner.reads, zip(*self.copies))
        columns = {lags.key: np.concatenate([frame[v.key] for v in each]) for lags, each in pairs}
        data = self.inner.bind(Frame(frame.n * len(self.lags), columns))
        return data.reshape(self.height, frame.n)

    def entries(self, data: Array) -> Array:
        return data.reshape(self.inner.height, -1)

    def _by_lag(self, values: Array) -> Array:
        return values.reshape(len(values), len(self.lags), -1)

    def typical(self, data: Array) -> Array:
        """Return a mean in which the latest lags count most."""
        weights = 1 / (1 + np.array(self.lags))
        return np.asarray(weights @ self._by_lag(self.entries(data)) / weights.sum())

    def at(self, data: Array, line: Array) -> Functions:
        found, raw, n = self.inner.at(self.entries(data), line), self._raw, data.shape[1]

        def pull(coefficients: Array) -> Array:
            assert found.pull is not None
            by_lag = raw.T @ coefficients.reshape(len(found.values), len(raw), n)
            return np.asarray(self._by_lag(found.pull(by_lag.reshape(len(by_lag), -1))).sum(axis=1))

        values = raw @ self._by_lag(found.values)
        return Functions(values.reshape(len(values) * len(raw), n), found.pull and pull)

    def probes(self, data: Array, bends: bool = False) -> Array:
        by_lag = self._by_lag(self.inner.probes(self.entries(data), bends))
        return np.concatenate(self.functions[:_PROBED] @ by_lag)

    def title(self, line: Array) -> str:
        inner = self.inner.title(line) if self.learnt else self.name
        return f"{inner}, at lags {self.lags[0]} to {self.lags[-1]}"

    def coordinate(self, data: Array, line: Array) -> Array:
        return self.inner.coordinate(self.typical(data), line)

    def data_at(self, line: Array, values: Array) -> Array:
        return np.repeat(self.inner.data_at(line, values), len(self.lags), axis=0)

    def grid(self, line: Array, n: int) -> Array:
        return self.inner.grid(line, n)

    def overshoot(self, data: Array, line: Array) -> Array:
        beyond = self.inner.overshoot(self.entries(data), line)
        return np.asarray(beyond.reshape(len(self.lags), -1).max(axis=0))

    def clamped(self, data: Array, line: Array) -> Array:
        return self.inner.clamped(self.entries(data), line).reshape(data.shape)
