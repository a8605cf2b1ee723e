"""The distribution of each row's response, whatever the family and its number of predictors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.errors import GPLSIAMError
from gplsiam.families.base import Family, rowwise
from gplsiam.families.distributional.distributional import Distributional
from gplsiam.families.distributional.ordinal import Ordinal
from gplsiam.families.quantile import Quantile
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.predictor import linear_predictor
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.likelihoods.units import Predictors, Unit

_MARGIN = 1e-12
_LARGEST_MEAN = 1e15  # beyond, whole numbers are no longer exact


@dataclass(frozen=True)
class Law:
    """That of some `rows` at the predictors `etas`, of shape (predictors, rows)."""

    family: Likelihood
    rows: Frame
    etas: Array
    scale: float

    @cached_property
    def _whole(self) -> Any:
        return (
            self.family.distribution(self.etas) if isinstance(self.family, Distributional) else None
        )

    def _of_mean(self, needed: str) -> tuple[Family, tuple[Array, Array, float]]:
        if not self.family.has_distribution:
            raise GPLSIAMError(
                f"The {self.family.name} family has no distribution, and so no {needed}."
            )
        family = rowwise(self.family, needed)
        return family, (inside_bounds(family, self.mean()), self.rows.sizes, self.scale)

    def mean(self) -> Array:
        """Return the mean of y, or what the only predictor gives."""
        with np.errstate(all="ignore"):
            return np.asarray(
                self.family.mean(self.etas[0]) if self._whole is None else self._whole.mean()
            )

    def quantile(self, level: Any) -> Array:
        if self._whole is not None:
            return np.asarray(self._whole.ppf(level))
        if isinstance(self.family, Quantile) and np.all(level == self.family.tau):
            return self.mean()
        family, given = self._of_mean("quantiles")
        return family.quantile(np.broadcast_to(level, self.rows.n), *given)

    def draw(self, random: np.random.Generator) -> Array:
        if self._whole is not None:
            return self.quantile(random.random(self.rows.n))
        family, given = self._of_mean("responses to draw")
        return family.draw(random, *given)

    def chance_of(self, y: Array) -> Array:
        """Return P(Y = y), for counts."""
        if self._whole is not None:
            return np.asarray(self._whole.cdf(y) - self._whole.cdf(y - 1))
        family, given = self._of_mean("probabilities")
        return np.asarray(family.tails(y, *given)[1])

    def probabilities(self) -> Array:
        """Return that of each category, as rows."""
        category_names(self.family)
        return np.asarray(self._whole.probabilities)


def law_of(estimate: Estimate, frame: Frame) -> Law:
    """Return the fitted distribution of some rows."""
    return Law(estimate.family, frame, all_predictors(estimate, frame), estimate.noise_scale)


def all_predictors(estimate: Estimate, frame: Frame) -> Array:
    """Return each predictor, as rows."""
    unit = predictors_unit(estimate)
    return linear_predictor(estimate, unit.block(frame)).reshape(unit.runs, -1)


def predictors_unit(estimate: Estimate) -> Unit:
    """Return the unit with a slot for each predictor, and for nothing else."""
    count = len(estimate.design.linear)
    return Predictors(count) if count > 1 else Unit()


def category_names(family: Likelihood) -> Sequence[Any]:
    """Return the categories of an ordinal response."""
    if not isinstance(family, Ordinal):
        raise GPLSIAMError(
            f"which='probability' needs the ordinal family; this one is {family.name}."
        )
    return family.labels


def inside_bounds(family: Likelihood, mu: Array) -> Array:
    """Return means at which the family's distribution can be evaluated."""
    least, most = family.bounds
    return mu if least else np.clip(mu, _MARGIN, min(most - _MARGIN, _LARGEST_MEAN))
