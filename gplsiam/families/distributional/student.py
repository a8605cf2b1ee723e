"""Student's t: y = μ + σ t(ν). Its information is from Lange, Little and Taylor (1989)."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.families.distributional.distributional import (
    Distributional,
    centre_and_spread,
    diagonal,
)

_FIRST_DF = 4.0


@frozen
class StudentT(Distributional):
    """The location, which is its "mean" even if ν ≤ 1, with the logs of σ and ν as constants."""

    name = "t"
    is_robust = True
    predictor_bounds: ClassVar[Sequence[tuple[int, float]]] = ((2, 18.0),)

    @property
    def constants(self) -> Sequence[tuple[str, str]]:
        return (("sigma", "log"), ("df", "log"))[len(self.further_predictors) :]

    def log_density(self, rows: Frame, etas: Array) -> Array:
        z, df = (rows["y"] - etas[0]) * np.exp(-etas[1]), np.exp(etas[2])
        return np.asarray(
            -scipy.special.betaln(0.5, df / 2)
            - etas[2] / 2
            - etas[1]
            - (df + 1) / 2 * np.log1p(z**2 / df)
        )

    def scores(self, rows: Frame, etas: Array) -> Array:
        precision, df = np.exp(-etas[1]), np.exp(etas[2])
        z = (rows["y"] - etas[0]) * precision
        pull = (df + 1) * z / (df + z**2)
        in_df = (
            df
            * (
                scipy.special.digamma((df + 1) / 2)
                - scipy.special.digamma(df / 2)
                - np.log1p(z**2 / df)
            )
            + pull * z
            - 1
        )
        return np.array([pull * precision, pull * z - 1, in_df / 2])

    def information(self, rows: Frame, etas: Array) -> Array:
        distinct, places = np.unique(etas[2], return_inverse=True)
        df = np.exp(distinct)
        in_df = df**2 * (scipy.special.zeta(2, df / 2) - scipy.special.zeta(2, (df + 1) / 2)) / 4
        in_df = np.maximum(in_df - df * (df + 5) / (2 * (df + 1) * (df + 3)), 0)[places]
        df = df[places]
        blocks = diagonal((df + 1) / (df + 3) * np.exp(-2 * etas[1]), 2 * df / (df + 3), in_df)
        blocks[1, 2] = blocks[2, 1] = -2 * df / ((df + 1) * (df + 3))
        return blocks

    def distribution(self, etas: Array) -> Any:
        distribution = scipy.stats.t(np.exp(etas[2]), etas[0], np.exp(etas[1]))
        distribution.mean = lambda: etas[0]
        return distribution

    def rough(self, rows: Frame) -> Sequence[float]:
        return *centre_and_spread(rows["y"]), np.log(_FIRST_DF)


@frozen
class StudentTLS(StudentT):
    name = "t with dispersion"
    further_predictors = (("scale", "log"),)
