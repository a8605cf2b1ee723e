"""Unordered classes: log P(y = j) / P(y = 0) = ηⱼ, with a predictor for each class but the first.

The score of ηⱼ is 1{y = j} - pⱼ, and the information is diag(p) - pp' (Agresti 2013, chapter 8).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError, listing
from gplsiam.families.distributional.distributional import Distributional, OfPredictors
from gplsiam.likelihoods.likelihood import Likelihood, Parameter, Prepared, Start
from gplsiam.likelihoods.working import Working

_MOST_CLASSES = 30  # each row's information has the square of this many entries


@frozen
class Multinomial(Distributional):
    """`values` are the responses as they are held, in order, and `labels` what users call them.

    `K` is mgcv's count of the predictors, which is only checked.
    """

    K: float | None = None
    values: tuple[float, ...] = ()
    labels: tuple[Any, ...] = ()

    name = "multinomial"
    links = ("logit",)
    settings = ("K",)
    quantity = "odds"
    takes_labels = True
    is_nominal = True

    @property
    def further_predictors(self) -> tuple[tuple[str, str], ...]:  # type: ignore[override]
        return tuple((str(label), "logit") for label in self.labels[2:])

    @property
    def categories(self) -> Sequence[Any]:
        return self.labels

    @property
    def as_asked(self) -> tuple[object, ...]:
        return self.name, self.labels[:1]

    def of_predictor(self, number: int) -> Likelihood:
        return LogOdds(self.link) if number else self

    def prepared(self, source: Source, variable: Variable) -> Prepared:
        values = np.unique(source.reduce(lambda frame, _: list(np.unique(frame.counted()["y"]))))
        if (values % 1).any() or len(values) > _MOST_CLASSES:
            raise GPLSIAMError(
                f"A multinomial response takes labels or whole numbers, at most {_MOST_CLASSES} "
                f"different ones; {variable.name} has {len(values):,} values. Merge rare classes, "
                "or use cut()."
            )
        as_label = bool if variable.is_flag else int
        labels = [variable.levels[int(v)] if variable.levels else as_label(v) for v in values]
        if self.K is not None and len(values) != self.K + 1:
            raise GPLSIAMError(
                f"K={self.K:g} is for {self.K + 1:g} classes, but {variable.name} has "
                f"{len(values)} with rows: {listing(labels)}. Leave out K=."
            )
        note = (
            f"Each predictor is the log odds of a class against {variable.name} = {labels[0]!r}. "
            "Any class without rows is left out."
        )
        family = replace(self, values=tuple(values.tolist()), labels=tuple(labels))
        return Distributional.prepared(family, source, variable)._replace(notes=(note,))

    def at_ends(self, rows: Frame) -> list[Array]:
        return list(self.indicators(rows["y"]))

    def indicators(self, y: Array) -> Array:
        return np.asarray(np.equal.outer(self.values, y))

    def log_density(self, rows: Frame, etas: Array) -> Array:
        return np.asarray(_log_chances(etas).sum(axis=0, where=self.indicators(rows["y"])))

    def derivatives(self, rows: Frame, etas: Array) -> tuple[Array, Array]:
        logs = _log_chances(etas)[1:]
        chances, others = np.exp(logs), -np.expm1(logs)
        information = -chances[:, None] * chances
        information[np.diag_indices(len(etas))] = chances * others
        return np.where(self.indicators(rows["y"])[1:], others, -chances), information

    def scores(self, rows: Frame, etas: Array) -> Array:
        return self.derivatives(rows, etas)[0]

    def observed_at(self, block: Frame, eta: Array) -> None:
        """The link is canonical, so the observed information is the expected one."""

    def first_eta(self, block: Frame, start: Start, mean: float) -> Array:
        """Go halfway to each row's own class. From the shares, a rare one's step overshoots."""
        if start == "mean":
            return super().first_eta(block, start, mean)
        shares = np.exp(_log_chances(np.array(self.start)[:, None]))
        logs = np.log(shares + self.indicators(self.unit.rows(block)["y"]))
        return np.ravel(logs[1:] - logs[0])

    def at_start(self, block: Frame, start: Start, mean: float) -> Working:
        return Likelihood.at_start(self, block, start, mean)

    def rough(self, rows: Frame) -> Sequence[float]:
        counts = self.indicators(rows["y"]) @ (rows.weights / rows.weights.mean()) + 0.5
        return list(np.log(counts[1:] / counts[0]))

    def mean(self, eta: Array) -> Array:
        _refuse("mean")

    def fitted(self, etas: Array, sizes: Array, scale: float) -> "OfClasses":
        return OfClasses(self, etas, sizes, scale)

    def distribution(self, etas: Array) -> "Classes":
        if len(etas) < len(self.classes):
            _refuse_part()
        return Classes(np.exp(_log_chances(etas)))

    def outcome(self, rows: Frame, random: np.random.Generator) -> Array:
        """In any one order of the classes, this is uniform if the model is right."""
        chances, is_own = np.exp(_log_chances(rows["etas"].T)), self.indicators(rows["y"])
        levels = chances.cumsum(axis=0) - random.random(rows.n) * chances
        return np.asarray(levels.sum(axis=0, where=is_own))


@frozen
class LogOdds(Parameter):
    """The predictor of one class, which alone gives no probability."""

    name = "log odds"
    quantity = "odds"

    def mean(self, eta: Array) -> Array:
        _refuse_part()


@frozen
class OfClasses(OfPredictors):
    def draw(self, random: np.random.Generator) -> Array:
        """Return the place of a class among the labels."""
        below = self._whole.probabilities.cumsum(axis=0)[:-1]
        return np.asarray((below < random.random(below.shape[1])).sum(axis=0), float)


class Classes(NamedTuple):
    """The `probabilities` of all classes, as rows."""

    probabilities: Array

    def mean(self) -> NoReturn:
        _refuse("mean")

    def ppf(self, level: Array) -> NoReturn:
        _refuse("quantiles")


def _log_chances(etas: Array) -> Array:
    return np.asarray(scipy.special.log_softmax(np.pad(etas, ((1, 0), (0, 0))), axis=0))


def _refuse_part() -> NoReturn:
    raise GPLSIAMError(
        "One class of a multinomial fit has only its log odds, which='linear'. Ask the whole model "
        "for probabilities and residuals."
    )


def _refuse(needed: str) -> NoReturn:
    raise GPLSIAMError(
        f"The classes of a multinomial response have no order, and so no {needed}. Use predict(), "
        "or which='probability' with category=."
    )
