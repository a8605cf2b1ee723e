"""The receiver operating characteristic of a binary fit."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.predictor import mean


@dataclass(frozen=True)
class ROC:
    """What `roc()` found.

    Attributes
    ----------
    auc : float
        The area under the curve.
    threshold, sensitivity, specificity : float
        The cut in the fitted probability that maximises sensitivity + specificity, and those two.
    curve : DataFrame
        The same three for every cut.
    """

    auc: float
    threshold: float
    sensitivity: float
    specificity: float
    curve: pd.DataFrame = field(repr=False)


@dataclass(frozen=True)
class _Counts:
    """Columns of probability, events and other outcomes, by distinct probability. They add up."""

    table: Array

    def __add__(self, other: "_Counts") -> "_Counts":
        return _Counts(np.hstack([self.table, other.table]))

    def merged(self) -> "_Counts":
        values, codes = np.unique(self.table[0], return_inverse=True)
        return _Counts(np.array([values, *(np.bincount(codes, row) for row in self.table[1:])]))


def roc(estimate: Estimate, source: Source) -> ROC:
    """Compute the curve. On partitions, probabilities are rounded so that little need be sent."""
    decimals = 4 if source.frame is None else 15
    values, events, others = source.reduce(partial(_count, estimate, decimals)).merged().table
    thresholds = np.concatenate([[0.0], (values[1:] + values[:-1]) / 2, [1.0]])
    sensitivity = 1 - np.append(0, events.cumsum()) / events.sum()
    specificity = np.append(0, others.cumsum()) / others.sum()
    curve = pd.DataFrame(
        {"threshold": thresholds, "sensitivity": sensitivity, "specificity": specificity}
    )
    best = curve.to_numpy()[(sensitivity + specificity).argmax()].tolist()
    return ROC(float(np.trapezoid(sensitivity, specificity)), best[0], best[1], best[2], curve)


def _count(estimate: Estimate, decimals: int, frame: Frame, _: int) -> _Counts:
    frame = frame.counted()
    events = frame.weights * frame["y"]
    probabilities = mean(estimate, frame).round(decimals)
    return _Counts(np.array([probabilities, events, frame.weights - events])).merged()
