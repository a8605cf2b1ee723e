"""What an effect changes: columns, a matrix or an index, at every lag or at some."""

import copy
import numbers
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.encoding.changes import Change
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.frame import Frame
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.estimate import Estimate
from gplsiam.formula.spelling import display
from gplsiam.inference.predictor import index_terms, keys_of_terms, smooths
from gplsiam.terms.product.summed import SummedTerm
from gplsiam.terms.surfaces.lag_margin import Lagged


def change_of(estimate: Estimate, encoder: Encoder, names: Sequence[str]) -> Change:
    """Return the change of some columns, of matrices that a smooth sums over, or of one index."""
    wanted = str(names[0]).replace(" ", "")
    terms = index_terms(estimate).items()
    readers = [i for i, term in terms if term.index_label.replace(" ", "") == wanted]
    if readers and len(names) == 1 and names[0] not in encoder.columns():
        return IndexChange(estimate, encoder, names[0], readers)
    summed = (term for term in smooths(estimate).values() if isinstance(term, SummedTerm))
    matrices = {name: own for term in summed for name, own in term.matrices.items()}
    return Change(encoder, names, matrices)


def lags_asked(change: Change, lag: Any) -> dict[int | None, Change]:
    """Return the changes that `lag=` stands for, each under its label if they are many."""
    if lag is None:
        return {None: change}
    known = change.lags()
    if isinstance(lag, str) and lag in ("each", "cumulative"):
        firsts = known if lag == "each" else [known[0]] * len(known)
        return {last: change.at_lags(range(first, last + 1)) for first, last in zip(firsts, known)}
    given = list(lag) if isinstance(lag, tuple | list | np.ndarray) else [lag]
    is_whole = all(
        isinstance(own, numbers.Real) and not isinstance(own, bool) and float(own).is_integer()
        for own in given
    )
    is_range = isinstance(lag, tuple)
    if not (given and is_whole) or (len(given) == 2) != is_range or given != sorted(given):
        raise GPLSIAMError(
            "lag= takes one lag, a tuple such as (0, 3) for the sum over a range, a rising list "
            f"of three or more single lags, 'each' or 'cumulative'; it is {lag!r}."
        )
    given = list(map(int, given))
    if given[0] < known[0] or given[-1] > known[-1] or not (is_range or set(given) <= set(known)):
        raise GPLSIAMError(
            f"lag={lag!r} is not among the model's lags of {', '.join(change.names)}, which run "
            f"from {known[0]} to {known[-1]}."
        )
    if len(given) > 2:
        return {own: change.at_lags([own]) for own in given}
    return {None: change.at_lags(range(given[0], given[-1] + 1))}


class IndexChange(Change):
    """An index is set to a value by giving its covariates their average at that value."""

    def __init__(self, estimate: Estimate, encoder: Encoder, name: str, readers: list[int]) -> None:
        terms = [estimate.design.moving[i] for i in readers]
        self._encoder, self.names, self.others = encoder, [name], []
        self._index = terms[0].index
        self._a = estimate.own(readers[0])[terms[0].line][:-1]
        if self._index.cuts:
            raise GPLSIAMError(f"{name} is an index of quantile groups. Use index_effect().")
        self._by_lag = {self._index.covariates: 0}
        for margin in (own for term in terms for own in getattr(term, "margins", ())):
            if isinstance(margin, Lagged) and margin.inner.reads == self._index.covariates:
                self._by_lag |= dict(zip(margin.copies, margin.lags))
        self.variables = {each.key: each for own in self._by_lag for each in own}
        self._require_no_other_reader(estimate, {i % len(estimate.terms) for i in readers})

    def _require_no_other_reader(self, estimate: Estimate, readers: Collection[int]) -> None:
        reader = self._encoder.reader

        def columns(variables: Collection[Variable]) -> set[str]:
            read = reader.columns(each.source for each in variables)
            return {reader.origin(display(each)) for each in read}

        known = self._encoder.variables
        keys = {key for i, own in keys_of_terms(estimate) if i not in readers for key in own}
        keys |= known.keys() - self.variables.keys()
        others = [*(known[key] for key in keys if key in known), *self._encoder.offsets]
        for term in (
            estimate.design.moving[key] for i in readers for key in estimate.design.keys[i]
        ):
            others += term.variables if term.variables != self._index.covariates else ()
        if shared := columns(others) & columns(self._index.covariates):
            raise GPLSIAMError(
                f"{min(shared)} enters the model beside {self.names[0]} too, so a value of that "
                "index has no one effect. Use effect() on its covariates, or index_effect()."
            )

    def lags(self) -> list[int]:
        return sorted(set(self._by_lag.values()))

    def at_lags(self, lags: Collection[int]) -> Self:
        changed = copy.copy(self)
        changed._by_lag = {own: lag for own, lag in self._by_lag.items() if lag in lags}
        changed.variables = {each.key: each for own in changed._by_lag for each in own}
        return changed

    def plain(self, name: str) -> None:
        return None

    def is_discrete(self, name: str) -> bool:
        return False

    def present(self, frame: Frame, name: str) -> pd.Series:
        return self._values(frame, self._index.covariates)

    def _values(self, frame: Frame, variables: Sequence[Variable]) -> pd.Series:
        return pd.Series(self._index.weights(self._a)[0] @ [frame[each.key] for each in variables])

    def applied(self, frame: Frame, values: Mapping[str, Any]) -> Frame:
        (value,), columns = values.values(), {}
        for own in self._by_lag:
            before = self._values(frame, own)
            after = np.broadcast_to(value(before) if callable(value) else value, frame.n)
            for variable, moved in zip(own, self._covariates_at(after)):
                is_kept = callable(value) and after == before
                columns[variable.key] = np.where(is_kept, frame[variable.key], moved)
        return Frame(frame.n, frame.columns | columns)

    def scenarios(self, points: Sequence[Mapping[str, Any]]) -> list[Callable[[Frame], Frame]]:
        return [partial(self.applied, values=point) for point in points]

    def _covariates_at(self, values: Array) -> Array:
        z = self._index.data_at(self._a, values)[:-1]
        return np.asarray(self._index.mean[:, None] + self._index.axes() @ z)
