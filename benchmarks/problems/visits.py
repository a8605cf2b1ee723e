"""Subjects with a few visits each, whose response follows a line, an index and their own level."""

import numpy as np
import pandas as pd
from scipy import special

WEIGHTS = np.array([0.8, 0.6, 0])
RESPONSES = {
    "gaussian": lambda eta, random: random.normal(eta),
    "binomial": lambda eta, random: 1 * (random.logistic(eta) > 0),
    "poisson": lambda eta, random: random.poisson(np.exp(eta - 1.5)),
    "nb": lambda eta, random: random.poisson(random.gamma(3, np.exp(eta) / 3)),
    "gamma": lambda eta, random: random.gamma(4, np.exp(eta) / 4),
    "beta": lambda eta, random: random.beta(30 * special.expit(eta), 30 * special.expit(-eta)).clip(
        1e-9, 1 - 1e-9
    ),
    "tweedie": lambda eta, random: random.gamma(
        random.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2) / 2
    ),
    "t": lambda eta, random: eta + random.standard_t(4, len(eta)),
    "ordinal": lambda eta, random: np.digitize(random.logistic(eta), [-1, 0.5, 2]),
    "zip": lambda eta, random: random.poisson(np.exp(eta + 0.5)) * (random.random(len(eta)) > 0.25),
    "gaulss": lambda eta, random: random.normal(eta),
    "weibull": lambda eta, random: np.exp(eta) * random.weibull(1.5, len(eta)),
    "cox": lambda eta, random: random.exponential(np.exp(-eta)),
}


def curve(u: np.ndarray) -> np.ndarray:
    return np.tanh(1.5 * u)


def simulate(family: str, subjects: int, visits: int, seed: int, sd: float = 1.0) -> pd.DataFrame:
    """The slope of `x` is 1. `arm` and `w` differ between subjects alone, and have no effect."""
    random = np.random.default_rng([seed, 39])
    who = np.repeat(np.arange(subjects), visits)
    data = pd.DataFrame(random.normal(size=(len(who), 4)), columns=list("xabc"))
    data = data.assign(id=who, t=np.arange(len(who)) % visits, arm=who % 2)
    data["w"], data["u"] = random.normal(size=subjects)[who], data[list("abc")] @ WEIGHTS
    eta = (data["x"] + curve(data["u"]) + random.normal(0, sd, subjects)[who]).to_numpy()
    return data.assign(y=RESPONSES[family](eta, random), event=True)


def response(family: str) -> str:
    return "Surv(y, event)" if family in ("cox", "weibull") else "y"
