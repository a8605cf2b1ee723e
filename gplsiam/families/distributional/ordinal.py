"""Ordered categories: P(y ≤ j) = F(cⱼ - η), with the cut points c as constants (McCullagh 1980)."""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError, listing
from gplsiam.families.distributional.distributional import Distributional
from gplsiam.families.distributional.latent import FAR, STANDARDS, chained, log_probability
from gplsiam.likelihoods.likelihood import Likelihood, Prepared, Start
from gplsiam.likelihoods.working import Coupled, Working

_MOST_CATEGORIES = 30


@frozen
class Ordinal(Distributional):
    """`values` are the responses as they are held, in order, and `labels` what users call them.

    `ranks` number text labels among all declared categories, also those that have no rows.
    """

    R: float | None = None
    values: tuple[float, ...] = ()
    labels: tuple[Any, ...] = ()
    ranks: tuple[int, ...] = ()

    name = "ordinal"
    links = ("logit", "probit", "cloglog")
    settings = ("R",)
    quantity = "category"
    has_intercept = False
    takes_labels = True

    @property
    def constants(self) -> Sequence[tuple[str, str]]:
        return [(f"{low}|{high}", "identity") for low, high in pairwise(self.labels)]

    @property
    def categories(self) -> Sequence[Any]:
        return self.labels

    def prepared(self, source: Source, variable: Variable) -> Prepared:
        values = np.unique(source.reduce(lambda frame, _: list(np.unique(frame.counted()["y"]))))
        if (values % 1).any() or len(values) > _MOST_CATEGORIES:
            raise GPLSIAMError(
                "An ordinal response takes whole numbers or ordered labels, at most "
                f"{_MOST_CATEGORIES} "
                f"different ones; {variable.name} has {len(values):,} values. Use cut()."
            )
        if variable.levels and not variable.is_ordered and len(values) > 2:
            raise GPLSIAMError(
                f"The labels of {variable.name} have no order. Give it one with "
                "pd.Categorical(values, categories, ordered=True)."
            )
        labels = [variable.levels[int(v)] if variable.levels else int(v) for v in values]
        if self.R is not None and len(values) != self.R:
            raise GPLSIAMError(
                f"R={self.R:g}, but {variable.name} has {len(values)} categories with rows: "
                f"{listing(labels)}. An empty category has no cut point; leave out R=."
            )
        notes = [
            f"The categories are {' < '.join(map(str, labels))}. Any category without rows is "
            "left out."
        ]
        ranks = tuple(variable.ranks[int(v)] for v in values) if variable.ranks else ()
        family = replace(self, values=tuple(values.tolist()), labels=tuple(labels), ranks=ranks)
        return Distributional.prepared(family, source, variable)._replace(notes=tuple(notes))

    def at_ends(self, rows: Frame) -> list[Array]:
        return [rows["y"] == self.values[end] for end in (0, -1)]

    def _codes(self, rows: Frame) -> Array:
        return np.searchsorted(self.values, rows["y"])

    def _ends(self, rows: Frame, etas: Array) -> Array:
        cuts = np.pad(etas[1:] - etas[0], ((1, 1), (0, 0)), constant_values=(-FAR, FAR))
        return np.take_along_axis(cuts, self._codes(rows) + np.array([[0], [1]]), axis=0)

    def log_density(self, rows: Frame, etas: Array) -> Array:
        return log_probability(STANDARDS[self.link.name], self._ends(rows, etas))

    def derivatives(self, rows: Frame, etas: Array) -> tuple[Array, Array]:
        bounds = self._codes(rows) + np.array([[0], [1]])
        slopes = 1.0 * (bounds[:, None] == np.arange(len(etas))[:, None])
        slopes[:, 0] = -1
        return chained(STANDARDS[self.link.name], self._ends(rows, etas), slopes)

    def scores(self, rows: Frame, etas: Array) -> Array:
        return self.derivatives(rows, etas)[0]

    def innovations(self, block: Frame, eta: Array) -> tuple[Array, Array]:
        return self._with_mean_information(block, eta)

    def observed_at(self, block: Frame, eta: Array) -> None:
        return None

    # Only the gaps between η and the cut points count, so a constant in η is aliased with them.
    # The information must show that from the start.

    def at_start(self, block: Frame, start: Start, mean: float) -> Working:
        return Likelihood.at_start(self, block, start, mean)

    def plain(self, block: Frame) -> Working:
        count = len(self.values)
        gaps = np.eye(count)[1:] - np.eye(count)[0]
        ones = np.ones((count, block.n // count))
        return Coupled(ones, (gaps.T @ gaps)[:, :, None] * ones)

    @property
    def _numbers(self) -> Array:
        is_numbered = all(isinstance(label, numbers.Real) for label in self.labels)
        shown = self.labels if is_numbered else self.ranks or range(1, len(self.labels) + 1)
        return np.array(shown, float)

    def numbered(self, y: Array) -> Array:
        return np.where(np.isin(y, self.values), np.interp(y, self.values, self._numbers), np.nan)

    def distribution(self, etas: Array) -> "Categories":
        below = np.exp(STANDARDS[self.link.name].log_cdf(etas[1:] - etas[0]))
        return Categories(self._numbers, np.pad(below, ((1, 1), (0, 0)), constant_values=(0, 1)))

    def outcome(self, rows: Frame, random: np.random.Generator) -> Array:
        low, high = np.exp(STANDARDS[self.link.name].log_cdf(self._ends(rows, rows["etas"].T)))
        return np.asarray(random.uniform(low, high))

    def rough(self, rows: Frame) -> Sequence[float]:
        counts = np.bincount(self._codes(rows), minlength=len(self.values)) + 0.5
        return 0.0, *self.link(counts.cumsum()[:-1] / counts.sum())


class Categories(NamedTuple):
    """Numbered categories, with the probability `below` each one's edges. Labels count from 1."""

    numbers: Array
    below: Array

    @property
    def probabilities(self) -> Array:
        return np.diff(self.below, axis=0)

    def mean(self) -> Array:
        return np.asarray(self.numbers @ self.probabilities)

    def ppf(self, level: Array) -> Array:
        return np.asarray(self.numbers[(self.below[1:-1] < level).sum(axis=0)])
