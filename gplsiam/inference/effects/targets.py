"""What an effect changes: columns, a matrix or an index, at every lag or at some."""

import copy
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.encoding.changes import Change
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.frame import Frame
from gplsiam.errors import GPLSIAMError, warn
from gplsiam.fitting.estimate import Estimate
from gplsiam.formula.spelling import display
from gplsiam.inference.predictor import index_terms, keys_of_terms, smooths
from gplsiam.linalg.sphere import unit
from gplsiam.terms.product.summed import SummedTerm
from gplsiam.terms.surfaces.lag_margin import Lagged

_ALIKE = 0.5  # the least correlation of two fits' indices at which their values can be compared


class Oriented(str):
    """The label of an index, with the `weights` whose sign it is to take in any fit.

    At the covariates' `means` it is to have the value that those weights give, too. Otherwise a
    covariate that lies far from zero would move the whole scale with each change in its weight.
    """

    weights: pd.Series
    means: pd.Series


def change_of(estimate: Estimate, encoder: Encoder, names: Sequence[str]) -> Change:
    """Return the change of some columns, of matrices that a smooth sums over, and of indices."""
    changes: list[Change] = []
    columns, terms = [], index_terms(estimate).items()
    for name in names:
        wanted = str(name).replace(" ", "")
        readers = [i for i, term in terms if term.index_label.replace(" ", "") == wanted]
        if readers and name not in encoder.columns():
            changes.append(IndexChange(estimate, encoder, name, readers))
        else:
            columns.append(name)
    summed = (term for term in smooths(estimate).values() if isinstance(term, SummedTerm))
    matrices = {name: matrix for term in summed for name, matrix in term.matrices.items()}
    changes += [Change(encoder, columns, matrices)] if columns else []
    return Several(changes, list(map(str, names))) if changes[1:] else changes[0]


def warn_of_matrices(estimate: Estimate, names: Sequence[str]) -> None:
    """Warn that one penalty for all lags flattens the first ones, where effects change fastest."""
    for term in smooths(estimate).values():
        if isinstance(term, SummedTerm) and term.matrices.keys() & names and any(estimate.sp):
            warn(
                f"{term.label} smooths all lags alike, so an effect at single lags is biased where "
                "it changes fast, and its interval too short. te(lags()) allows for that."
            )
            return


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
        isinstance(asked, numbers.Real)
        and not isinstance(asked, bool)
        and float(asked).is_integer()
        for asked in given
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
        return {asked: change.at_lags([asked]) for asked in given}
    return {None: change.at_lags(range(given[0], given[-1] + 1))}


class IndexChange(Change):
    """An index is set to a value by giving its covariates their average at that value."""

    def __init__(self, estimate: Estimate, encoder: Encoder, name: str, readers: list[int]) -> None:
        terms = [estimate.design.moving[i] for i in readers]
        self._encoder, self.names, self.others = encoder, [str(name)], []
        self._index = terms[0].index
        self._a = estimate.term_theta(readers[0])[terms[0].line][:-1]
        if self._index.cuts:
            raise GPLSIAMError(f"{name} is an index of quantile groups. Use index_effect().")
        covariates = [each.name for each in self._index.covariates]
        weights = pd.Series(self._index.weights(self._a)[0], covariates)
        self._sign = self._sign_of(weights, name)
        self._weights = self._sign * weights
        self._shift = 0.0
        if isinstance(name, Oriented):
            self._shift = (name.weights - self._weights) @ name.means
        self._by_lag = {self._index.covariates: 0}
        for margin in (candidate for term in terms for candidate in getattr(term, "margins", ())):
            if isinstance(margin, Lagged) and margin.inner.reads == self._index.covariates:
                self._by_lag |= dict(zip(margin.copies, margin.lags))
        self.variables = {each.key: each for copies in self._by_lag for each in copies}
        self._require_no_other_reader(estimate, {i % len(estimate.terms) for i in readers})

    def _sign_of(self, weights: pd.Series, name: str) -> float:
        """The sign of an index is arbitrary, so a fit may have the mirror image of another's."""
        if isinstance(name, Oriented):
            if set(name.weights.index) == set(weights.index):
                pair = np.array([weights, name.weights[weights.index]]) @ self._index.axes()
                if abs(correlation := np.prod(unit(pair), axis=0).sum()) > _ALIKE:
                    return float(np.sign(correlation))
            raise GPLSIAMError(
                f"The fits do not agree on what {name} is, so its values cannot be compared. Use "
                "the effects of its covariates, or give the weights a sign=."
            )
        return 1.0

    @property
    def settled(self) -> list[str]:
        name = Oriented(self.names[0])
        name.weights, name.means = self._weights, pd.Series(self._index.mean, self._weights.index)
        return [name]

    def _require_no_other_reader(self, estimate: Estimate, readers: Collection[int]) -> None:
        reader = self._encoder.reader

        def columns(variables: Collection[Variable]) -> set[str]:
            read = reader.columns(each.source for each in variables)
            return {reader.origin(display(each)) for each in read}

        known = self._encoder.variables
        keys = {
            key for i, term_keys in keys_of_terms(estimate) if i not in readers for key in term_keys
        }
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
        changed._by_lag = {copies: lag for copies, lag in self._by_lag.items() if lag in lags}
        changed.variables = {each.key: each for copies in changed._by_lag for each in copies}
        return changed

    def plain(self, name: str) -> None:
        return None

    def is_discrete(self, name: str) -> bool:
        return False

    def present(self, frame: Frame, name: str) -> pd.Series:
        return self._values(frame, self._index.covariates)

    def _values(self, frame: Frame, variables: Sequence[Variable]) -> pd.Series:
        values = self._weights.to_numpy() @ [frame[each.key] for each in variables]
        return pd.Series(values + self._shift)

    def applied(self, frame: Frame, values: Mapping[str, Any]) -> Frame:
        (value,), columns = values.values(), {}
        for copies in self._by_lag:
            before = self._values(frame, copies)
            after = np.broadcast_to(value(before) if callable(value) else value, frame.n)
            for variable, moved in zip(copies, self._covariates_at(after)):
                is_kept = callable(value) and after == before
                columns[variable.key] = np.where(is_kept, frame[variable.key], moved)
        return Frame(frame.n, frame.columns | columns)

    @property
    def _is_batched(self) -> bool:
        return False

    def _covariates_at(self, values: Array) -> Array:
        z = self._index.data_at(self._a, self._sign * (values - self._shift))[:-1]
        return np.asarray(self._index.mean[:, None] + self._index.axes() @ z)


class Several(Change):
    """Changes that share no variable, made together."""

    def __init__(self, changes: Sequence[Change], names: list[str]) -> None:
        self._changes, self.names = changes, names
        self._of = {name: each for each in changes for name in each.names}
        self.variables = {
            key: variable for each in changes for key, variable in each.variables.items()
        }
        self.others = [name for each in changes for name in each.others]
        if len(self.variables) < sum(len(each.variables) for each in changes):
            raise GPLSIAMError("An index and one of its covariates cannot both be set.")

    @property
    def settled(self) -> list[str]:
        found = {name: name for each in self._changes for name in each.settled}
        return [found[name] for name in self.names]

    def lags(self) -> list[int]:
        return sorted({lag for each in self._changes for lag in each.lags()})

    def at_lags(self, lags: Collection[int]) -> Self:
        return type(self)([each.at_lags(lags) for each in self._changes], self.names)

    def plain(self, name: str) -> Variable | None:
        return self._of[name].plain(name)

    def is_discrete(self, name: str) -> bool:
        return self._of[name].is_discrete(name)

    def present(self, frame: Frame, name: str) -> pd.Series:
        return self._of[name].present(frame, name)

    def applied(self, frame: Frame, values: Mapping[str, Any]) -> Frame:
        for each in self._changes:
            frame = each.applied(frame, {name: values[name] for name in each.names})
        return frame

    @property
    def _is_batched(self) -> bool:
        return False
