"""The kinds of model: a family, a source of error, and data whose truth is known from SciPy.

Rows depend on each other through a normal copula, which leaves each row's distribution as it is.
So one truth serves every source of error. Subjects add their effect `own` to the predictor.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, special, stats

from gplsiam import SurveyDesign, gam, pool

TERMS = "x + g + year + s(z, k=5) + si(a, b)"
NULL_TERM = " + h"
SURFACES = (
    "x + g + year + te(index(a, b), index(c, d), k=c(7, 4))"
    " + te(lags(index(hot, wet), 3, by=row), k=c(5, 4))"
)
LAG_WEIGHTS = np.array([0.15, 0.1, 0.04, 0.01])
LEAST = 0.2  # the index of the weather at which the risk is least
SLOPE = 0.5
CLUSTERS = 60
IMPUTATIONS = 5
SUBJECT_SD = 0.7
CUTS = np.array([-1.0, 0.3, 1.5])
ROW = pd.DataFrame(
    {"x": 0.5, "z": 0.5, "h": "l", "a": 0.4, "b": 0.2, "g": "q", "year": 2012, "set": 0}, [0]
).assign(v=0.0)
HORIZON = 0.3


def eta_of(rows: pd.DataFrame) -> np.ndarray:
    linear = SLOPE * rows["x"] + 0.4 * (rows["g"] == "q") + 0.03 * (rows["year"] - 2010)
    linear += rows.get("own", 0) + rows.get("surfaces", 0)
    return np.asarray(linear + 1.2 * np.tanh(0.8 * rows["a"] + 0.6 * rows["b"]))


def rival_hazard(rows: pd.DataFrame) -> np.ndarray:
    """That of the cause which competes with the one of `eta_of`; or the odds of such a class."""
    return np.asarray(np.exp(0.4 * rows["a"] - 0.3 * rows["x"] - 0.5))


class Changing(NamedTuple):
    """Times whose log hazard is η + v (0.5 - 0.8 t)."""

    eta: np.ndarray
    v: np.ndarray

    def sf(self, t):
        return np.exp(-np.exp(self.eta + 0.5 * self.v) * t * special.exprel(-0.8 * self.v * t))

    def ppf(self, level):
        total = -np.log1p(-level) * np.exp(-self.eta - 0.5 * self.v)
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(1 - 0.8 * self.v * total, 0)) / (-0.8 * self.v)


class Categories(NamedTuple):
    """The numbers 1 to 4, under proportional odds."""

    eta: np.ndarray

    def cdf(self, y):
        return special.expit(np.r_[-np.inf, CUTS, np.inf][y] - self.eta)

    def mean(self):
        return 4 - sum(self.cdf(y) for y in (1, 2, 3))

    def ppf(self, level):
        return 1 + sum(self.cdf(y) < level for y in (1, 2, 3))


class Classes(NamedTuple):
    """The classes 0 to 2, whose log odds against the first are η and `rival`."""

    eta: np.ndarray
    rival: np.ndarray

    def pmf(self, y):
        return special.softmax([0 * self.eta, self.eta, self.rival], axis=0)[y]

    def ppf(self, level):
        return 1 * (self.pmf(0) < level) + (1 - self.pmf(2) < level)


class Inflated(NamedTuple):
    """Poisson counts, of which a quarter are set to zero."""

    rate: np.ndarray

    def mean(self):
        return 0.75 * self.rate

    def ppf(self, level):
        return np.where(level > 0.25, stats.poisson(self.rate).ppf((level - 0.25) / 0.75), 0)


class Response(NamedTuple):
    """`law` gives the distribution from η, and from the row's spread where a model allows that."""

    family: str
    law: Callable[[np.ndarray, np.ndarray], Any]
    later: str = ""
    is_censored: bool = False
    more: str = ""


RESPONSES = {
    "gaussian": Response("gaussian", lambda eta, sd: stats.norm(eta, sd)),
    "poisson": Response("poisson", lambda eta, sd: stats.poisson(np.exp(eta))),
    "binomial": Response("binomial", lambda eta, sd: stats.bernoulli(special.expit(eta))),
    "gamma": Response("gamma", lambda eta, sd: stats.gamma(2, scale=np.exp(eta) / 2)),
    "nb": Response("nb", lambda eta, sd: stats.nbinom(3, 3 / (3 + np.exp(eta + 1)))),
    "t": Response("t", lambda eta, sd: stats.t(4, eta)),
    "ordinal": Response("ordinal", lambda eta, sd: Categories(eta)),
    "multinomial": Response("multinomial", Classes, "~ a + x"),
    "quantile": Response("quantile(0.75)", lambda eta, sd: stats.norm(eta - 0.67449 * sd, sd)),
    "gaulss": Response("gaulss", lambda eta, sd: stats.norm(eta, sd), "~ g"),
    "zip": Response("zip", lambda eta, sd: Inflated(np.exp(eta + 1)), "~ 1"),
    "weibull": Response(
        "weibull", lambda eta, sd: stats.weibull_min(1.3, 0, np.exp(eta)), "", True
    ),
    "cox": Response("cox", lambda eta, sd: stats.expon(0, np.exp(-eta)), "", True),
    "competing": Response("cox", lambda eta, sd: stats.expon(0, np.exp(-eta)), "~ a + x", True),
    "varying": Response("cox", Changing, "", True, " + s(y, by=v, k=5)"),
    "matched": Response(
        "poisson", lambda eta, sd: stats.poisson(np.exp(eta)), more=" + strata(set)"
    ),
}
MODEL_BASED = ("model", "imputations", "subjects")
REPLICATES = [f"r{j}" for j in range(CLUSTERS)]
SOURCES = {
    "model": {},
    "HC": {"cov_type": "HC0"},
    "clusters": {"cov_type": "cluster", "groups": "cluster"},
    "HAC": {"cov_type": "HAC"},
    "design": {"design": SurveyDesign("w", "stratum", "cluster", lonely="adjust")},
    "replicates": {"design": SurveyDesign("w", replicates=REPLICATES, method="JK1")},
    "imputations": {},
    "subjects": {},
}


def _normal(random, source: str, n: int, share: float) -> np.ndarray:
    """Return standard normal values, of which a `share` of the variance is dependent."""
    if source == "HAC":
        return signal.lfilter([(1 - share**2) ** 0.5], [1, -share], random.normal(size=n))
    if source not in ("clusters", "design", "replicates"):
        return random.normal(size=n)
    common = np.repeat(random.normal(size=CLUSTERS), n // CLUSTERS)
    return share**0.5 * common + (1 - share) ** 0.5 * random.normal(size=n)


def covariates(random, source: str, n: int) -> pd.DataFrame:
    """`z` and `h` have no effect, and `v` is as good as independent. The level r of `g` is rare."""
    x, z, h = (_normal(random, source, n, 0.5) for _ in range(3))
    return pd.DataFrame(
        {
            "x": x,
            "z": special.ndtr(z),
            "h": np.array(list("klm"))[np.digitize(h, [-0.4, 0.4])],
            "a": random.normal(size=n),
            "b": random.normal(size=n),
            "g": random.choice(list("pqr"), n, p=[0.55, 0.35, 0.1]),
            "year": random.integers(2000, 2020, n),
            "cluster": np.arange(n) // (n // CLUSTERS),
            "set": np.arange(n) // 5,
        }
    ).assign(v=lambda rows: np.sin(1_000 * rows["a"]))


@cache
def _everyone() -> pd.DataFrame:
    return covariates(np.random.default_rng(0), "model", 6_000 * CLUSTERS)


@dataclass(frozen=True)
class Study:
    """One sample of about `n` rows, and its fits."""

    response: str
    source: str
    seed: int
    n: int = 900

    @property
    def is_survey(self) -> bool:
        return "design" in SOURCES[self.source]

    def law(self, rows: pd.DataFrame) -> Any:
        is_even = self.response == "gaussian" and self.source in MODEL_BASED
        spread = np.where(rows["g"] == "q", 1.0 if is_even else 2.5, 1.0)
        spread = rows["v"].to_numpy() if self.response == "varying" else spread
        spread = np.log(rival_hazard(rows)) if self.response == "multinomial" else spread
        return RESPONSES[self.response].law(eta_of(rows), spread)

    def free(self, rows: pd.DataFrame, time: float) -> np.ndarray:
        """Return the chance of no event by a time."""
        rival = rival_hazard(rows) * (self.response == "competing")
        return self.law(rows).sf(time) * np.exp(-rival * time)

    def risk(self, rows: pd.DataFrame) -> np.ndarray:
        """Return the chance of an event of the first cause by the `HORIZON`."""
        hazard = np.exp(eta_of(rows))
        share = hazard / (hazard + rival_hazard(rows) * (self.response == "competing"))
        return share * (1 - self.free(rows, HORIZON))

    @property
    def everyone(self) -> pd.DataFrame:
        """The population that the subjects were drawn from, which a risk is about."""
        rows = _everyone()
        effects = np.random.default_rng(1).normal(0, SUBJECT_SD, len(rows))
        return rows.assign(own=effects * (self.source == "subjects"))

    def _covariates(self, random, n: int) -> pd.DataFrame:
        return covariates(random, self.source, n)

    def _table(self, rows: pd.DataFrame) -> pd.DataFrame:
        return rows

    def drawn(self, n: int, stream: int) -> pd.DataFrame:
        """Return rows with their response, and its probability as `level`."""
        random = np.random.default_rng([self.seed, stream])
        rows = self._covariates(random, n)
        if self.source == "subjects":
            rows["set"] += stream * self.n
            rows["own"] = random.normal(0, SUBJECT_SD, n // 5).repeat(5)
        rows["level"] = special.ndtr(_normal(random, self.source, n, 0.3))
        return rows.assign(y=self.law(rows).ppf(rows["level"].to_numpy()))

    @cached_property
    def data(self) -> pd.DataFrame:
        random = np.random.default_rng([self.seed, 1])
        rows = self.drawn(self.n * (1 + self.is_survey), 0)
        if RESPONSES[self.response].is_censored:
            end = random.uniform(0.5, 6, len(rows))
            ends = [end, rows["y"]]
            if self.response == "competing":
                ends.append(random.exponential(1 / rival_hazard(rows)))
            status = np.argmin(ends, axis=0)
            event = pd.Categorical(status) if self.response == "competing" else status > 0
            rows = rows.assign(y=np.ceil(500 * np.min(ends, axis=0)) / 500, e=event)
        if not self.is_survey:
            return rows
        # The chance of being drawn follows the response itself, or in matched sets a covariate.
        if self.response == "matched":
            chance = 0.25 + 0.5 * special.ndtr(rows.groupby("set")["x"].transform("mean"))
            is_drawn = random.random(len(rows))[rows["set"]] < chance
        else:
            chance = 0.25 + 0.5 * rows["level"]
            is_drawn = random.random(len(rows)) < chance
        rows = rows.assign(w=100 / chance, stratum=rows["cluster"] // 3)[is_drawn]
        left_in = rows["cluster"].to_numpy()[:, None] != np.arange(CLUSTERS)
        replicates = rows[["w"]].to_numpy() * left_in * CLUSTERS / (CLUSTERS - 1)
        return rows.join(pd.DataFrame(replicates, rows.index, REPLICATES))

    @property
    def population(self) -> pd.DataFrame:
        """The rows that an average is about: everyone under a design, and else the sample."""
        if self.source == "subjects":
            effects = SUBJECT_SD * stats.norm.ppf(np.linspace(0, 1, 201)[1::2])
            effects *= SUBJECT_SD / effects.std()
            return self.data.drop(columns="own").merge(pd.DataFrame({"own": effects}), "cross")
        return _everyone() if self.is_survey else self.data

    @property
    def row(self) -> pd.DataFrame:
        """One to predict, of the first subject."""
        return ROW.assign(y=HORIZON, own=self.data["own"][0] if self.source == "subjects" else 0.0)

    @property
    def size(self) -> int:
        """How many people the sample stands for."""
        return 200 * self.n if self.is_survey else self.n

    @cached_property
    def _completed(self) -> list[pd.DataFrame]:
        """A fifth of the sets is lost, and imputed by the approximate Bayesian bootstrap."""
        random, count = np.random.default_rng([self.seed, 2]), self.n // 5
        seen, frames = np.arange(count * 4 // 5), []
        for _ in range(IMPUTATIONS):
            sets = np.r_[seen, random.choice(random.choice(seen, len(seen)), count - len(seen))]
            rows = self.data.iloc[(5 * sets[:, None] + np.arange(5)).ravel()]
            frames.append(rows.reset_index(drop=True).assign(set=self.data["set"]))
        return frames

    def _fit(self, terms: str) -> Any:
        response = RESPONSES[self.response]
        formula = f"{'Surv(y, e)' if response.is_censored else 'y'} ~ {terms}{response.more}"
        formula += " + (1 | set)" * (self.source == "subjects")
        formulas = [formula, response.later] if response.later else formula
        if self.source != "imputations":
            return gam(formulas, self._table(self.data), response.family, **SOURCES[self.source])
        tables = list(map(self._table, self._completed))
        first = gam(formulas, tables[0], response.family)
        return pool([first, *first.refit(tables[1:])])

    @cached_property
    def res(self) -> Any:
        return self._fit(TERMS + NULL_TERM)

    @property
    def first(self) -> Any:
        """The results of the predictor that is `eta_of`."""
        return self.res.predictors[0]

    @cached_property
    def smaller(self) -> Any:
        return self._fit(TERMS)

    @cached_property
    def with_surfaces(self) -> "SurfaceStudy":
        return SurfaceStudy(self.response, self.source, self.seed, self.n)


class SurfaceStudy(Study):
    """Two indices interact, and an index of the weather acts over each row's own four days."""

    def _covariates(self, random, n: int) -> pd.DataFrame:
        rows = covariates(random, self.source, n)
        rows[["c", "d"]] = random.normal(size=(n, 2))
        modified = 1 + np.tanh(0.8 * rows["a"] + 0.6 * rows["b"]) / 2
        rows["surfaces"] = 0.5 * modified * (0.6 * rows["c"] - 0.8 * rows["d"])
        for lag, weight in enumerate(LAG_WEIGHTS):
            hot, wet = rows[f"hot{lag}"], rows[f"wet{lag}"] = random.uniform(-2, 2, (2, n))
            rows["surfaces"] += weight * ((0.8 * hot + 0.6 * wet - LEAST) ** 2 - 1)
        return rows

    def _table(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The earlier days have no response."""
        days = (
            rows.assign(
                row=range(len(rows)),
                hot=rows[f"hot{lag}"],
                wet=rows[f"wet{lag}"],
                y=np.nan if lag else rows["y"],
            )
            for lag in (3, 2, 1, 0)
        )
        return pd.concat(days, ignore_index=True)

    @cached_property
    def res(self) -> Any:
        return self._fit(SURFACES)
