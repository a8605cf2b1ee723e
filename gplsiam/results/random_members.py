"""The variances, correlations and levels of random effects."""

from typing import Any

import numpy as np
import pandas as pd

from gplsiam.inference.answers import Answer
from gplsiam.inference.covariance import random_tables
from gplsiam.results.joining import answered, joined_by, mean
from gplsiam.results.state import Fitted


class RandomEffects(Fitted):
    @property
    @joined_by(mean)
    def random_variances(self) -> pd.Series:
        """The variance of each random effect."""
        matrix = random_tables.covariances(self._tabled)
        return pd.Series(np.diag(matrix), matrix.index, float, "variance")

    @property
    @joined_by(mean)
    def random_correlations(self) -> pd.DataFrame:
        """The correlation of each pair of random effects. It is 0 between separate terms."""
        return random_tables.correlations(self._tabled)

    @property
    @answered
    def random_effects(self) -> Any:
        """The posterior mean of each level's effects: `estimate`, `se`, `lower` and `upper`."""
        return random_tables.effects(self._tabled)

    @answered
    def random_table(self, alpha: float = 0.05) -> Answer:
        """Return the variances and correlations of the random effects, with intervals.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        DataFrame
            `kind` (`"variance"` or `"correlation"`), `estimate`, `se`, `lower` and `upper`.
        """
        return random_tables.parameters(self._tabled, alpha)
