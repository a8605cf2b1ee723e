"""The variances and correlations of random effects, and each level's effects."""

import itertools

import numpy as np
import pandas as pd
import scipy

from gplsiam._typing import TINY, Array
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.answers import MOMENTS, Answer
from gplsiam.inference.covariance.reference import Reference
from gplsiam.inference.new_levels import covariance_of
from gplsiam.inference.predictor import class_prefix
from gplsiam.terms.random_effect import RandomEffect

_NEARLY_ONE = 1 - 1e-12


def random_terms(estimate: Estimate) -> dict[int, RandomEffect]:
    terms = enumerate(estimate.terms)
    return {i: t for i, t in terms if isinstance(t, RandomEffect) and t.is_random}


def _names(estimate: Estimate, i: int) -> list[str]:
    return [class_prefix(estimate, i) + name for name in random_terms(estimate)[i].effect_names]


def covariances(estimate: Estimate) -> pd.DataFrame:
    """Return those of all effects. One with no penalty has an infinite variance."""
    terms = random_terms(estimate)
    names = [name for i in terms for name in _names(estimate, i)]
    blocks = [covariance_of(estimate, i) if t.sp else [[np.inf]] for i, t in terms.items()]
    matrix = scipy.linalg.block_diag(*blocks) if blocks else np.zeros((0, 0))
    return pd.DataFrame(matrix, names, names)


def correlations(estimate: Estimate) -> pd.DataFrame:
    matrix = covariances(estimate)
    sds = np.sqrt(np.diag(matrix))
    with np.errstate(invalid="ignore"):
        return (matrix / np.outer(sds, sds)).clip(-1, 1).mask(np.eye(len(sds), dtype=bool), 1.0)


def parameters(estimate: Estimate, alpha: float) -> Answer:
    """Return each variance and correlation. If fixed, or of a quantile, they have no error."""
    errors, z = estimate.variance_errors, Reference().critical_value(alpha)
    rows = {}
    for i, term in random_terms(estimate).items():
        if not term.sp:
            continue
        matrix, names = covariance_of(estimate, i), _names(estimate, i)
        changes, floors, bias = (
            np.full((1, *matrix.shape), np.nan),
            np.zeros(len(matrix)),
            np.zeros(1),
        )
        if errors and i in errors.covariances and estimate.family.loss_unit is None:
            changes, floors, bias = errors.covariances[i], errors.floors[i], errors.bias
        for j, name in enumerate(names):
            rows[name, "variance"] = _variance(
                matrix[j, j], changes[:, j, j], floors[j], bias, alpha
            )
        for j, k in itertools.combinations(range(len(names)), 2):
            name = class_prefix(estimate, i) + term.name_of(j, k)
            rows[name, "correlation"] = _correlation(matrix, changes, [j, k], z)
    kinds = np.array([kind for _, kind in rows], str)
    value, se, lower, upper = np.reshape([*rows.values()], (-1, 4)).T
    columns = value, se, (upper - lower) / (2 * z), (upper + lower) / 2 - value, np.inf
    table = pd.DataFrame({"kind": kinds} | dict(zip(MOMENTS, columns)), [name for name, _ in rows])
    least, most = np.where(kinds == "variance", np.c_[[0, np.inf]], np.c_[[-1, 1]])
    return Answer(
        table, alpha, lambda values: np.vstack([values[:2], np.clip(values[2:], least, most)])
    )


def _variance(value: float, changes: Array, floor: float, bias: Array, alpha: float) -> list[float]:
    """With the `floor` it is that of a level's own estimate, which is about a multiple of χ²."""
    se, total = float(np.linalg.norm(changes)), value + floor
    growth = max(1 + bias @ changes / total, 1)
    df = 2 * (total / (se + TINY)) ** 2 / growth
    ends = total * growth * df / scipy.special.chdtri(df, [alpha / 2, 1 - alpha / 2]) - floor
    return [value, se, *ends]


def _correlation(matrix: Array, changes: Array, pair: list[int], z: float) -> list[float]:
    """The limits are on the scale of Fisher's z."""
    sds = np.sqrt(matrix.diagonal()[pair])
    value = np.clip(matrix[*pair] / sds.prod(), -_NEARLY_ONE, _NEARLY_ONE)
    parts = (
        changes[:, pair[0], pair[1]] / sds.prod()
        - value * (changes[:, pair, pair] / sds**2).sum(axis=1) / 2
    )
    se = float(np.linalg.norm(parts))
    return [value, se, *np.tanh(np.arctanh(value) + np.array([-z, z]) * se / (1 - value**2))]


def effects(estimate: Estimate) -> Answer:
    """Return each level's effects, whose errors allow for those of the other coefficients."""
    variances = estimate.raw_covariance.diagonal()
    names, levels, places = [], [], [np.zeros(0, np.intp)]
    for i, term in random_terms(estimate).items():
        block = np.r_[estimate.design.raw[i]].reshape(-1, len(term.axes))
        names += [name for name in _names(estimate, i) for _ in block]
        levels += term.levels * len(term.axes)
        places.append(block.T.ravel())
    used = np.concatenate(places)
    se = np.sqrt(np.maximum(variances[used], 0))
    index = pd.MultiIndex.from_arrays(
        [names, pd.Index(levels, dtype=object)], names=["effect", "level"]
    )
    return Answer(
        pd.DataFrame(dict(zip(MOMENTS, (estimate.theta[used], se, se, 0.0, estimate.df))), index)
    )
