"""Test a fit against a smaller one that it contains. The smaller one is the null."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.covariance.events import groups_without_events
from gplsiam.inference.covariance.meat import Sandwich
from gplsiam.inference.fit_totals import Totals
from gplsiam.inference.predictor import index_terms, linear_predictor, linear_term, smooths
from gplsiam.inference.testing.learnt_terms import learnt_scores
from gplsiam.inference.testing.score import Scores, join, score_tests
from gplsiam.inference.testing.smooth_tests import curve_test, plain_test
from gplsiam.linalg.penalties import roughness
from gplsiam.terms.linear import LinearTerm
from gplsiam.terms.moving import MovingTerm
from gplsiam.terms.random_effect import RandomEffect
from gplsiam.terms.smooth import Smooth
from gplsiam.terms.surfaces.surface import LearntSurface

# A curve whose Wald χ² exceeds this, for each covariate, is clear enough to show a small turn.
_CLEAR_SIGNAL = 25.0
_LONG_SHOT = 0.01  # the weight of a test that should count only when it is overwhelming
_SMOOTHEST = (3, 8)  # functions for each covariate of an added smooth: a bend, and a few waves
# p-values by deviance: no choice of λ explains one below these, and one above misleads nobody.
_DOUBTFUL = (1e-4, 0.1)
_REACH = 3.0  # standard deviations; powers of an index are held level beyond


@frozen
class Comparison:
    """The name of a test, its degrees of freedom, its statistic and its p-value."""

    test: str
    df: float
    statistic: float
    pvalue: float


def new_indices(small: Estimate, large: Estimate) -> list[int]:
    """Return the indices of the larger model that the smaller lacks."""
    old = {_identity(term) for term in index_terms(small).values()}
    return [i for i, term in index_terms(large).items() if i >= 0 and _identity(term) not in old]


def by_deviance(small: Estimate, large: Estimate, fits: tuple[Totals, Totals]) -> Comparison:
    """The likelihood-ratio test, or the F test if the scale is estimated."""
    df = float(large.test_edf.sum() - small.test_edf.sum())
    if len(large.family.free):
        # Deviances under different values of θ and the like cannot be subtracted.
        drop = 2 * (fits[1].llf - fits[0].llf)
    else:
        drop = (fits[0].deviance - fits[1].deviance) / large.scale
        drop += (fits[0].dependence - fits[1].dependence) / large.scale
    drop = max(drop, 0.0)
    # With a small fraction of a degree of freedom, any drop at all would look significant.
    rank = max(df, 1.0)
    if large.family.scale is None:
        pvalue = scipy.special.fdtrc(rank, max(large.df_resid, 0.5), drop / rank)
        return Comparison("F", df, drop / rank, float(pvalue))
    return Comparison("chi2", df, drop, float(scipy.special.chdtrc(rank, drop)))


def confirmed(
    test: Comparison, small: Estimate, large: Estimate, source: Source | None
) -> Comparison:
    """Return the test by deviance, unless an added curve makes it look significant and scores deny
    that.

    A curve's λ was chosen to fit, so its deviance falls by more than its degrees of freedom say.
    """
    old = {_identity(term) for term in smooths(small).values()}
    is_chosen = any(None in t.sp and _identity(t) not in old for t in smooths(large).values())
    if source is None or not is_chosen or not _DOUBTFUL[0] < test.pvalue < _DOUBTFUL[1]:
        return test
    statistic, pvalue = join(_other_additions(small, large, source, None))
    return Comparison("score", test.df, statistic, pvalue) if pvalue > test.pvalue else test


def by_scores(
    small: Estimate,
    large: Estimate,
    hosts: Mapping[str, str],
    source: Source | None,
    robust: Sandwich | None,
) -> Comparison:
    """Test at the smaller fit whether what the larger adds would improve it.

    `hosts` gives, for an index of the larger model, the smooth of the smaller that it takes over.
    """
    if new_indices(small, large) and any(isinstance(t, LearntSurface) for t in small.terms):
        raise GPLSIAMError(
            "anova cannot test an added index beside te(index()) or by=index(). See smooth_table, "
            "or aic."
        )
    if source is None:
        raise GPLSIAMError(
            "This test needs the training rows of both models, with rows and levels "
            "in the same order. Fit both to one table, and save them with include_data=True."
        )
    eventless = groups_without_events(large, source)
    calls: dict[str, list[MovingTerm]] = {}
    thetas = {}
    for i in new_indices(small, large):
        if i not in eventless:
            term = index_terms(large)[i]
            calls.setdefault(term.call_name, []).append(term)
            thetas[term.label] = large.term_theta(i)
    tests: list[Scores] = []
    shares: list[float] = []
    for name, terms in calls.items():
        inner = [i for i, term in smooths(small).items() if term.call_name == hosts.get(name)]
        is_curve = not isinstance(terms[0], LearntSurface)
        local = _local_tests(small, terms, inner, source, robust) if is_curve else []
        tests += local
        shares += [1.0] * len(local)
        # Where the smaller fit's curve is clear, a wholly new direction is a long shot.
        share = _LONG_SHOT if is_curve and inner and _is_clear(small, inner) else 1.0
        for term in terms:
            found, weights = learnt_scores(small, source, term, thetas[term.label], robust)
            tests += found
            shares += [share * weight / len(terms) for weight in weights]
    others = [each for each in _other_additions(small, large, source, robust) if len(each.df)]
    df = float(large.test_edf.sum() - small.test_edf.sum())
    if not tests and not others:
        raise GPLSIAMError(
            "Under robust errors anova tests added terms, and the larger fit adds none that the "
            "rows can measure."
        )
    statistic, pvalue = join(tests + others, shares + [1.0] * len(others))
    is_one_turn = not others and shares[:1] == [1.0] and max(shares[1:], default=1) <= _LONG_SHOT
    if is_one_turn and not robust and len(tests[0].df) and pvalue >= tests[0].pvalues[0]:
        return _as_comparison(tests[0], small)
    return Comparison("score", df, statistic, pvalue)


def _as_comparison(test: Scores, small: Estimate) -> Comparison:
    statistic = float(test.statistics[0])
    df = float(test.df[0])
    pvalue = float(test.pvalues[0])
    if small.family.scale is not None:
        return Comparison("chi2", df, statistic, pvalue)
    # The statistic is part of the sum of squares that estimates the scale.
    rest = max(small.df_resid - statistic, TINY) / (small.df_resid - df)
    return Comparison("F", df, statistic / df / rest, pvalue)


def _identity(term: Smooth) -> tuple[object, ...]:
    """A term is the same under another name or order of its covariates."""
    group = term.group and (term.group.key, term.label.rpartition("[")[2])
    if isinstance(term, RandomEffect):
        return frozenset(term.grouping), *term.column_names, group, term.multiplier
    return frozenset(term.reads), bool(term.n_angles), group, term.multiplier


def _is_clear(small: Estimate, positions: Sequence[int]) -> bool:
    return all(
        curve_test(small, i)[0] > _CLEAR_SIGNAL * (small.terms[i].n_angles + 1) for i in positions
    )


def _local_tests(
    small: Estimate,
    terms: Sequence[MovingTerm],
    inner: Sequence[int],
    source: Source,
    robust: Sandwich | None,
) -> list[Scores]:
    """Test the ways in which an index can leave the smaller fit by a little."""
    if inner:
        return score_tests(small, source, partial(_turns, small, terms, inner), None, robust, inner)
    lines = [_line_of_fit(small, term, source) for term in terms]
    if not any(line.any() for line in lines):
        return []
    return score_tests(small, source, partial(_bends, terms, lines), None, robust)


def _turns(
    small: Estimate, terms: Sequence[MovingTerm], inner: Sequence[int], frame: Frame
) -> list[Array]:
    """Return f'(u) z for each group, and other shapes of f if the groups are new."""
    curve = np.zeros(frame.n)
    slope = np.zeros(frame.n)
    position = np.zeros(frame.n)
    for i in inner:
        term = smooths(small)[i]
        theta = small.term_theta(i)
        data = term.bind(frame)[1]
        covered = term.covers(frame)
        coefficients = theta[: term.k]
        curve += covered * (coefficients @ term.matrix(data, theta)[: term.k])
        slope += covered * (coefficients @ term.matrix(data, theta, derivative=True)[: term.k])
        low, high = term.coordinates(term.grid(theta, 2), theta)[0]
        position += covered * (2 * (term.coordinates(data, theta)[0] - low) / (high - low) - 1)
    stacks = [_by_group(terms, frame, [slope * term.bind(frame)[1][:-1] for term in terms])]
    if len(terms) > len(inner):
        shapes = np.array([curve, position, position**2, position**3])
        stacks.append(_by_group(terms, frame, [shapes] * len(terms)))
    return stacks


def _line_of_fit(small: Estimate, term: MovingTerm, source: Source) -> Array:
    """Return the direction in which the smaller fit's linear terms rise, or zeros."""
    names = linear_term(small).names()
    if not any(variable.name in name for variable in term.variables for name in names):
        return np.zeros(term.n_angles + 1)
    covariance = source.reduce(partial(_covariance_with_fit, small, term))
    return covariance / (np.linalg.norm(covariance) + TINY)


def _covariance_with_fit(small: Estimate, term: MovingTerm, frame: Frame, _: int) -> Array:
    frame = frame.counted()
    eta = linear_predictor(small, frame) - frame.offset
    return np.asarray(term.bind(frame)[1][:-1] @ (eta * term.covers(frame)))


def _bends(terms: Sequence[MovingTerm], lines: Sequence[Array], frame: Frame) -> list[Array]:
    """Return the square and cube of the fitted line, as in Tukey's test of additivity."""
    powers = []
    for term, line in zip(terms, lines):
        u = np.clip(line @ term.bind(frame)[1][:-1], -_REACH, _REACH)
        powers.append(np.array([u**2, u**3]))
    return [_by_group(terms, frame, powers)]


def _by_group(terms: Sequence[Smooth], frame: Frame, columns: Sequence[Array]) -> Array:
    """Return one joint test of each group's columns on its own rows."""
    stack = np.concatenate([matrix * term.covers(frame) for term, matrix in zip(terms, columns)])
    multiplier = terms[0].multiplier
    return (stack * frame[multiplier] if multiplier else stack)[None]


def _other_additions(
    small: Estimate, large: Estimate, source: Source, robust: Sandwich | None
) -> list[Scores]:
    """Test the linear columns and the smooths without an index that the larger fit adds."""
    tests = []
    for before, linear in zip(small.design.linear.values(), large.design.linear.values()):
        added = np.flatnonzero([name not in before.names() for name in linear.names()])
        if len(added):
            features = partial(_linear_columns, linear, added)
            tests += score_tests(small, source, features, linear, robust)
    old = {_identity(term) for term in smooths(small).values()}
    calls: dict[str, list[int]] = {}
    for i, term in smooths(large).items():
        if not term.n_angles and not term.is_zero and _identity(term) not in old:
            calls.setdefault(term.call_name, []).append(i)
    for positions in calls.values():
        tests += _curve_tests(small, large, positions, source, robust)
    return tests


def _curve_tests(
    small: Estimate,
    large: Estimate,
    positions: Sequence[int],
    source: Source,
    robust: Sandwich | None,
) -> list[Scores]:
    """Test the smooths of one call, beyond what the smaller fit makes of their covariates."""
    terms = [smooths(large)[i] for i in positions]
    if terms[0].has_levels:
        found = (plain_test(large, i) for i in positions)
        return [Scores(*np.array([[s], [1], [p]])) for s, p in found if not np.isnan(p)]
    sources = {variable.source for variable in terms[0].variables}
    rivals = [
        i
        for i, term in smooths(small).items()
        if not term.has_levels and {variable.source for variable in term.variables} <= sources
    ]
    return score_tests(small, source, partial(_smoothest, large, positions), None, robust, rivals)


def _smoothest(large: Estimate, positions: Sequence[int], frame: Frame) -> list[Array]:
    """Return the few, and the several, functions of each group's basis that are penalized least."""
    terms = [smooths(large)[i] for i in positions]
    columns = []
    for i, term in zip(positions, terms):
        order = np.argsort(roughness(term.penalties), kind="stable")
        vectors = large.constraints[i][:, order[: _SMOOTHEST[-1] * term.n_coordinates]]
        columns.append(vectors.T @ term.matrix(term.bind(frame)[1], large.term_theta(i)))
    size = terms[0].n_coordinates
    return [_by_group(terms, frame, [matrix[: k * size] for matrix in columns]) for k in _SMOOTHEST]


def _linear_columns(linear: LinearTerm, chosen: Array, frame: Frame) -> list[Array]:
    positions, values = linear.dense(frame)
    columns = np.zeros((linear.width, frame.n))
    columns[positions] = values
    # Rotated columns are well scaled but mixed, so all are tested; those already fitted drop out.
    return [(columns[chosen] if linear.rotation is None else columns)[None]]
