"""The scenarios of the paper's simulation study, and others that are harder, rough or weak."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.errors import check_choice, check_whole

Draw = Callable[[np.random.Generator, tuple[int, int]], Array]


@frozen
class Truth:
    """What generated a simulated data set.

    Attributes
    ----------
    formula, family : str
        The model to fit.
    alpha : dict
        By label, the unit-norm weights of each index, with the first non-zero one positive.
    index, curves : DataFrame
        By label, each index and its centred curve at each row.
    mean : Series
        The mean of y.
    """

    formula: str
    family: str
    alpha: dict[str, Array]
    index: pd.DataFrame
    curves: pd.DataFrame
    mean: pd.Series


@frozen
class _Scenario:
    """Each index is (weights, curve). The paper's scenarios have a `slope` for a covariate x.

    `exposure` is the mean and sd of an offset. `typo` overwrites one value once y is drawn.
    """

    n: int
    family: str
    draw: Draw
    indices: Sequence[tuple[Sequence[float], Callable[[Array], Array]]]
    intercept: float = 0.0
    slope: float | None = None
    noise: float = 0.0
    shared: bool = False
    exposure: tuple[float, float] | None = None
    typo: float | None = None


def _std(u: Array) -> Array:
    return (u - u.mean(axis=0)) / u.std(axis=0, ddof=1)


def _correlated(rho: float) -> Draw:
    def draw(random: np.random.Generator, shape: tuple[int, int]) -> Array:
        lags = np.abs(np.subtract.outer(np.arange(shape[1]), np.arange(shape[1])))
        return random.standard_normal(shape) @ np.linalg.cholesky(rho**lags).T

    return draw


def _uniform(random: np.random.Generator, shape: tuple[int, int]) -> Array:
    return random.random(shape)


def _softplus(u: Array) -> Array:
    return np.logaddexp(0, 2 * _std(u))


def _standardised(random: np.random.Generator, shape: tuple[int, int]) -> Array:
    return _std(random.random(shape))


def _cubic(t: Array) -> Array:
    return (1.8 * t) ** 3 - np.sin(t)


def _bumps(t: Array) -> Array:
    return (0.2 * t**11 * (10 * (1 - t)) ** 6 + 10 * (10 * t) ** 3 * (1 - t) ** 10) / 8


def _wave(t: Array) -> Array:
    return np.sin(4 * t) - np.cos(4 * t)


_ROOT12 = 12**0.5
_SCENARIOS = {
    "poisson1": _Scenario(
        800,
        "poisson",
        _standardised,
        [
            ((1, -1.4), lambda u: np.sin(4 * (u / _ROOT12 - 0.11))),
            ((1, 1.7, -0.8), lambda u: _wave(u / _ROOT12 + 0.45)),
        ],
        intercept=2,
        slope=0.7,
    ),
    "gamma": _Scenario(
        800,
        "gamma",
        _uniform,
        [
            ((1, -1.4), _cubic),
            ((1, 1.7, -0.8), lambda u: np.exp(u) - 3 * u**3),
            ((1, 3.4, -0.5, -1.6), lambda u: u**2 / 6 - np.cos(np.pi * u)),
        ],
        intercept=2,
        slope=-1.8,
        noise=1 / 3,
    ),
    "poisson2": _Scenario(
        800,
        "poisson",
        _standardised,
        [
            ((1, -1.4), lambda u: _cubic(u / _ROOT12 - 0.11)),
            ((1, -1, 0.5), lambda u: _bumps((u / _ROOT12 + 0.57) / 1.4)),
        ],
        intercept=2,
        slope=0.7,
    ),
    "wide": _Scenario(
        1000,
        "gaussian",
        _correlated(0.5),
        [((0, 1, -1, 0.5, 0, 0, 2, 0, -1, 0, 0, 0.5), lambda u: 2 * np.exp(-(_std(u) ** 2)))],
        noise=0.5,
    ),
    "wave": _Scenario(
        500,
        "gaussian",
        lambda random, shape: random.uniform(-1, 1, shape),
        [((1, 2, -1, 0.5, -1.5), lambda u: np.sin(4 * _std(u)))],
        noise=0.4,
    ),
    "shared": _Scenario(
        1000,
        "gaussian",
        _correlated(0.3),
        [
            ((1, 1, 0, -1), lambda u: 2 * np.tanh(2 * _std(u))),
            ((1, -1, 2, 0), lambda u: np.cos(1.5 * _std(u))),
        ],
        noise=0.4,
        shared=True,
    ),
    "binary": _Scenario(
        1000,
        "binomial",
        _correlated(0.0),
        [((1, -1, 1, 2), lambda u: 2 * np.cos(1.5 * u)), ((2, 1, -2), lambda u: 1.5 * np.tanh(u))],
    ),
    "skewed": _Scenario(
        600,
        "poisson",
        lambda random, shape: np.exp(0.7 * _correlated(0.6)(random, shape)),
        [((1, 0.5, 0, -1, 1, -0.5), lambda u: 1.5 * np.exp(-(_std(u) ** 2)))],
        intercept=2,
    ),
    "outlier": _Scenario(
        400, "gaussian", _uniform, [((3, 4), lambda u: np.sin(4 * u))], noise=0.2, typo=9999.0
    ),
    "lognormal": _Scenario(
        500,
        "gaussian",
        lambda random, shape: np.exp(2 * random.standard_normal(shape)),
        [((15, 16, 12), lambda u: 3 * u / (2 + u))],
        noise=0.2,
    ),
    "exposure": _Scenario(
        400, "poisson", _uniform, [((3, 4, 0), lambda u: np.sin(4 * u))], exposure=(-4, 4)
    ),
    "weak": _Scenario(
        400,
        "gaussian",
        _correlated(0.3),
        [((2, 1, 1, 0), lambda u: 0.45 * np.tanh(_std(u)))],
        noise=1,
    ),
    "bowl": _Scenario(
        400, "gaussian", _correlated(0.3), [((2, 1, 1, 0), lambda u: 0.2 * _std(u) ** 2)], noise=1
    ),
    "mixture": _Scenario(
        500,
        "gaussian",
        _correlated(0.7),
        [((3, 2, 0, 0, 1, 1, 0, 0, 0, 0), lambda u: 0.4 * _softplus(u))],
        noise=1,
    ),
    "rare": _Scenario(
        1500,
        "binomial",
        _correlated(0.3),
        [((2, 1, 1, 0), lambda u: 0.5 * _softplus(u))],
        intercept=-3.3,
    ),
}
SCENARIOS = tuple(_SCENARIOS)
"""The names that `simulate` takes; the first three are the paper's."""
_PAPER_NAMES = {"poissoni": "poisson1", "poissonii": "poisson2"}


def simulate(scenario: str, n: int | None = None, seed: int = 0) -> tuple[pd.DataFrame, Truth]:
    """Simulate one data set.

    Parameters
    ----------
    scenario : str
        The paper's `poisson1`, `gamma` or `poisson2`; the harder `wide`, `wave`, `shared`,
        `binary` or `skewed`; the rough `outlier`, `lognormal` or `exposure`; or, with a weak
        signal, `weak`, `bowl`, `mixture` or `rare`.
    n : int, optional
        The number of rows; by default the scenario's own.
    seed : int
        In the paper's scenarios, as in the paper, the covariates depend on `n` alone and the seed
        draws the response. In the others it draws both.

    Returns
    -------
    data : DataFrame
        `y`, the covariates `z1`, `z2`, ... and, in the paper's scenarios, `x`. `exposure` has
        the offset `log_exposure`. In `outlier`, one `z1` is mistyped; `truth` has its real value.
    truth : Truth

    Examples
    --------
    >>> from gplsiam.datasets import simulate
    >>> data, truth = simulate("poisson1", n=200, seed=0)
    >>> truth.formula
    'y ~ x + si(z1, z2, k=10) + si(z3, z4, z5, k=10)'
    """
    name = re.sub(r"[\s_-]", "", str(scenario).lower())
    check_choice("scenario", name := _PAPER_NAMES.get(name, name), SCENARIOS)
    spec = _SCENARIOS[name]
    n = spec.n if n is None else n
    check_whole("n", n, 2)
    check_whole("seed", seed, 0)
    random = np.random.default_rng([seed, n, 1])
    layout = random if spec.slope is None else np.random.default_rng([n])
    columns = {} if spec.slope is None else {"x": layout.random(n)}
    eta = spec.intercept + (spec.slope or 0) * columns.get("x", np.zeros(n))
    terms = list(columns)
    alphas = {}
    indices = {}
    curves = {}
    names = list[str]()
    for number, (weights, curve) in enumerate(spec.indices, 1):
        if not (spec.shared and names):
            first = sum(name != "x" for name in columns) + 1
            names = [f"z{first + j}" for j in range(len(weights))]
            z = spec.draw(layout, (n, len(weights)))
            columns |= dict(zip(names, z.T))
        label = f"index{number}" if spec.shared else f"si({', '.join(names)})"
        options = [f"name='{label}'"] * spec.shared + ["k=10"] * (spec.slope is not None)
        terms.append(f"si({', '.join(names + options)})")
        alphas[label] = np.array(weights) / np.linalg.norm(weights)
        indices[label] = z @ alphas[label]
        values = curve(indices[label])
        curves[label] = values - values.mean()
        eta += values if spec.family == "gaussian" else curves[label]
    if spec.exposure:
        columns["log_exposure"] = random.normal(*spec.exposure, n)
        eta += columns["log_exposure"]
        terms.append("offset(log_exposure)")
    mean, y = _respond(spec, eta, random)
    if spec.typo:
        columns["z1"][random.integers(n)] = spec.typo
    formula = "y ~ " + " + ".join(terms)
    truth = Truth(
        formula, spec.family, alphas, pd.DataFrame(indices), pd.DataFrame(curves), pd.Series(mean)
    )
    return pd.DataFrame({"y": y, **columns}), truth


def _respond(spec: _Scenario, eta: Array, random: np.random.Generator) -> tuple[Array, Array]:
    if spec.family == "gaussian":
        return eta, random.normal(eta, spec.noise)
    if spec.family == "binomial":
        return scipy.special.expit(eta), random.binomial(1, scipy.special.expit(eta))
    mean = np.exp(eta)
    if spec.family == "gamma":
        return mean, random.gamma(spec.noise**-2, mean * spec.noise**2)
    return mean, random.poisson(mean)
