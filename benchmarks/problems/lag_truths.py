"""Daily series whose deaths follow a known surface over the weather and its lags."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import signal

LAGS = np.arange(22)
WEATHER = ["temp", "damp", "wind"]


def _soft(x):
    return 2 * np.logaddexp(0, x / 2)


def _fading(days):
    return np.exp(-LAGS / days) / np.exp(-LAGS / days).sum()


def _peaked(day):
    weights = (LAGS + 0.3) ** 1.5 * np.exp(-1.5 * LAGS / day)
    return weights / weights.sum()


@dataclass(frozen=True)
class Truth:
    """Cold and heat each have a size at the ends of the range, and weights along the lag."""

    cold: np.ndarray
    heat: np.ndarray
    turn: float

    @classmethod
    def drawn(cls, kind: str, random) -> "Truth":
        cold, heat = random.uniform(0.15, 0.4, 2)
        slow, fast = _peaked(random.uniform(2, 6)), _fading(random.uniform(0.7, 2.5))
        if kind == "harvesting":
            fast = 1.4 * fast - 0.4 * _peaked(random.uniform(4, 7))
        if kind == "one span":
            fast = slow = _fading(random.uniform(2, 8))
        if kind == "late window":
            slow = np.exp(-(((LAGS - random.uniform(8, 16)) / 3) ** 2) / 2)
            slow /= slow.sum()
        return cls(cold * slow, heat * fast, random.uniform(14, 20))

    def surface(self, x) -> np.ndarray:
        """Return the log of the risk, with a column for each lag."""
        x = np.asarray(x, float)[:, None]
        return self.cold * _soft(self.turn - x) / 30 + self.heat * (_soft(x - self.turn) / 12) ** 2

    def overall(self, x) -> np.ndarray:
        return self.surface(x).sum(axis=1)

    def summed(self, x) -> np.ndarray:
        by_lag = self.surface(x)
        return sum(pd.Series(by_lag[:, lag]).shift(lag).bfill().to_numpy() for lag in LAGS)


KINDS = ("heat and cold", "harvesting", "one span", "late window")


def _spells(random, n: int, memory: float) -> np.ndarray:
    return signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], random.normal(size=n))


def city(truth: Truth, random, n: int = 3_650, weights=(1, 0, 0)) -> pd.DataFrame:
    """The surface is of `felt`, a weighted sum of the weather in degrees. A season acts too."""
    day = np.arange(n)
    winter = np.cos(2 * np.pi * (day - 20) / 365.25)
    anomaly = _spells(random, n, 0.7)
    data = pd.DataFrame(
        {
            "day": day,
            "temp": 11 - 12 * winter + (4.2 + winter) * anomaly,
            "damp": -3 * winter + 2 * anomaly + 4 * _spells(random, n, 0.5),
            "wind": winter + 2 * np.exp(0.5 * _spells(random, n, 0.3)) * 2 - 4.5,
        }
    )
    felt, temp = data[WEATHER] @ np.asarray(weights), data["temp"]
    data["felt"] = temp.mean() + (felt - felt.mean()) * temp.std() / felt.std()
    season = 0.08 * np.cos(2 * np.pi * (day - 35) / 365.25) - 0.1 * day / n
    rate = random.choice([30, 60, 120]) * np.exp(season + truth.summed(data["felt"]))
    return data.assign(deaths=random.poisson(rate))
