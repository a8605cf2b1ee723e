"""Censored regression: h(y) = η + σz, for h the identity or the log (Kalbfleisch and Prentice
2002).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.expressions.surv import ALWAYS, BELOW, FIELDS, FROM_LEFT, event_code
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError, count_rows
from gplsiam.families.distributional.distributional import Distributional
from gplsiam.families.distributional.latent import FAR, STANDARDS, chained, log_probability
from gplsiam.likelihoods.likelihood import Prepared


@frozen
class CensoredGaussian(Distributional):
    """The location, with the log of σ as a constant. `event` is the status of an exact value."""

    event: int = 1

    name = "censored gaussian"
    quantity = "location"
    response_columns = len(FIELDS)
    standard: ClassVar[str] = "probit"

    @property
    def constants(self) -> Sequence[tuple[str, str]]:
        return (("scale", "log"),)

    def outside(self, y: Array) -> Array:
        return y < self.bounds[0]

    def prepared(self, source: Source, variable: Variable) -> Prepared:
        family = replace(self, event=event_code(source, variable.name, variable.statuses))
        late, impossible = source.reduce(family._faults)
        if late:
            raise GPLSIAMError(f"The {self.name} family takes no late entry. Use family='cox'.")
        if impossible:
            raise GPLSIAMError(
                f"For the {self.name} family {variable.name} must be positive, but is 0 in "
                f"{count_rows(impossible)}."
            )
        return Distributional.prepared(family, source, variable)

    def _faults(self, frame: Frame, _: int) -> tuple[int, int]:
        entry, upper, _status, _time = frame.counted()["response"].T
        return int((entry > ALWAYS).sum()), int((upper <= self.bounds[0]).sum())

    def _limits(self, rows: Frame) -> Array:
        """Return the interval of h(y)."""
        entry, upper, status, time = rows["response"].T
        is_censored = (status >= 0) & (status != self.event)
        is_below = (status == BELOW) | (is_censored & (entry == FROM_LEFT))
        with np.errstate(divide="ignore"):
            limits = np.maximum(self.link(np.array([time, upper])), -FAR)
        return np.where([is_below, is_censored & ~is_below], [[-FAR], [FAR]], limits)

    def _ends(self, rows: Frame, etas: Array) -> Array:
        limits = self._limits(rows)
        return np.where(np.abs(limits) < FAR, (limits - etas[0]) * np.exp(-etas[1]), limits)

    def log_density(self, rows: Frame, etas: Array) -> Array:
        ends = self._ends(rows, etas)
        stretch = etas[1] + (self._limits(rows)[0] if self.link.name == "log" else 0)
        return np.asarray(
            log_probability(STANDARDS[self.standard], ends)
            - np.where(ends[0] == ends[1], stretch, 0)
        )

    def derivatives(self, rows: Frame, etas: Array) -> tuple[Array, Array]:
        ends = self._ends(rows, etas)
        slopes = -np.stack(
            np.broadcast_arrays(np.exp(-etas[1]), np.where(np.abs(ends) < FAR, ends, 0)), 1
        )
        scores, information = chained(STANDARDS[self.standard], ends, slopes)
        # An exact value's -log σ is concave in 1 / σ, in which the ends are linear.
        scores[1] -= ends[0] == ends[1]
        information[1, 1] += ends[0] == ends[1]
        return scores, information

    def scores(self, rows: Frame, etas: Array) -> Array:
        return self.derivatives(rows, etas)[0]

    def innovations(self, block: Frame, eta: Array) -> tuple[Array, Array]:
        return self._with_mean_information(block, eta)

    def at_ends(self, rows: Frame) -> list[Array]:
        low, high = self._limits(rows)
        return [low <= -FAR, high >= FAR]

    def distribution(self, etas: Array) -> Any:
        return scipy.stats.norm(etas[0], np.exp(etas[1]))

    def outcome(self, rows: Frame, random: np.random.Generator) -> Array:
        low, high = np.exp(STANDARDS[self.standard].log_cdf(self._ends(rows, rows["etas"].T)))
        return np.asarray(random.uniform(low, high))

    def rough(self, rows: Frame) -> Sequence[float]:
        limits = self._limits(rows)
        known = limits[np.abs(limits) < FAR]
        return known.mean(), np.log(known.std() or 1.0)


@frozen
class LogNormal(CensoredGaussian):
    name = "lognormal"
    links = ("log",)
    quantity = "median"
    bounds = (0.0, np.inf)
    support = "positive"

    def distribution(self, etas: Array) -> Any:
        return scipy.stats.lognorm(np.exp(etas[1]), scale=np.exp(etas[0]))


@frozen
class Weibull(LogNormal):
    name = "weibull"
    standard = "cloglog"

    def distribution(self, etas: Array) -> Any:
        return scipy.stats.weibull_min(np.exp(-etas[1]), scale=np.exp(etas[0]))
