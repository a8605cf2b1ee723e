"""The distribution of each row's response, whatever the family and its number of predictors."""

from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.errors import GPLSIAMError

FARTHEST = 7.5  # normal scores beyond have no probability that a double can tell from 0 or 1


def no_categories(family: Any) -> GPLSIAMError:
    return GPLSIAMError(
        "which='probability' needs the ordinal family or the whole of a multinomial fit; this one "
        f"is {family.name}."
    )


@frozen
class Distribution:
    """That of a `family` at the predictors `etas`, of shape (predictors, rows).

    `sizes` are the rows' trials or precisions. What a family does not define is refused by name.
    """

    family: Any
    etas: Array
    sizes: Array
    scale: float

    def _refuse(self, needed: str) -> NoReturn:
        raise GPLSIAMError(
            f"The {self.family.name} family has no distribution, and so no {needed}."
        )

    def moved(self, change: Array) -> Self:
        """Return the distribution at other predictors."""
        return replace(self, etas=self.family.link.moved(self.etas, change))

    def mean(self) -> Array:
        """Return the mean of y, or what the only predictor gives."""
        with np.errstate(all="ignore"):
            return np.asarray(self.family.mean(self.etas[0]))

    def quantile(self, level: Array | float) -> Array:
        self._refuse("quantiles")

    def survival(self, y: Array | float) -> Array:
        """Return P(Y > y)."""
        self._refuse("probabilities")

    def chance_of(self, y: Array) -> Array:
        """Return P(Y = y), for counts."""
        self._refuse("probabilities")

    def probabilities(self) -> dict[Any, Array]:
        """Return that of each category, by its label."""
        raise no_categories(self.family)

    def draw(self, random: np.random.Generator) -> Array:
        return self.quantile(random.random(self.etas.shape[1]))

    def at_score(self, scores: Array | float) -> Array:
        """Return the quantile at some normal scores."""
        return self.quantile(scipy.special.ndtr(np.clip(scores, -FARTHEST, FARTHEST)))

    def deviation(self) -> Array:
        """Return the standard deviation, or for tails that may have none what stands for it."""
        return np.asarray((self.at_score(2.0) - self.at_score(-2.0)) / 4)

    def score_of(self, y: Array) -> Array:
        """Return the normal score of a response; of a count, that at the middle of its step."""
        self._refuse("normal scores")

    def random_scores(self, rows: Frame, random: np.random.Generator, count: int) -> Array:
        """Return `count` randomized quantile residuals of each row, as columns."""
        self._refuse("quantile residuals")
