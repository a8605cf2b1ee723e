"""Rank the moves of a search at the present fit, so that few need be fitted.

A term is stood in for by a few columns F whose coefficients have the prior N(0, τI). With their
score U and its variance V, given what the fit spans, twice the log marginal likelihood gains

    U'(V + I / τ)⁻¹U - log |I + τV|

at the best τ (Tipping and Faul 2003). All terms are first ranked with the diagonal of F'WF for V,
which takes one product of matrices for all pairs. The best of them get the whole V.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import scipy

from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame
from gplsiam.data.series.predecessors import with_column
from gplsiam.discovery.candidate import Candidate
from gplsiam.discovery.structures import Choice, mains_of
from gplsiam.discovery.term_places import places_of
from gplsiam.inference.predictor import evaluate_blocks
from gplsiam.inference.testing.score import efficient_scores, score_tests
from gplsiam.linalg.dense import inverse_root
from gplsiam.linalg.sphere import lattice
from gplsiam.results.fitted_model import GPLSIAMResults

_KEY = "searched row"
_REACH = 3.0  # standard deviations; powers are held level beyond, or one row would decide
_ANGLES = 16
_DECAY = 1.5  # the power of the frequency at which the prior size of a wave falls
_SURFACE_WAVES = 4
_MOST_COLUMNS = 500  # whose whole variance is computed
_HOPELESS = 4.0  # a loss, which other terms will hardly turn into a gain
_RATIOS = np.geomspace(1e-2, 1e5, 22)  # of τ to the variance of the best known coefficient


class Screen:
    """The `predictors` are those that get the chosen terms."""

    def __init__(self, predictors: Sequence[int], n: int) -> None:
        self._n = n
        self._predictors = np.array(predictors)[:, None]
        self._basis = cache(_basis)

    def _margins(self, term: Choice) -> list[Array]:
        """Return the functions of each candidate whose products stand in for a term."""
        if term.kind in ("line", "log", "levels"):
            return [self._basis(term.of[0], term.kind, 0)]
        curves = [each for each in term.of if each.has_curve]
        waves = _SURFACE_WAVES if len(curves) == 2 else term.k - 1 if curves else 0
        kinds = ("curve" if each.has_curve else "levels" for each in term.of)
        return [self._basis(c, kind, waves * c.has_curve) for c, kind in zip(term.of, kinds)]

    def _columns(self, term: Choice, rows: Array) -> Array:
        first, *others = (each[:, rows] for each in self._margins(term))
        return (first[:, None] * others[0]).reshape(-1, len(rows)) if others else first

    def best(
        self,
        res: GPLSIAMResults,
        terms: Sequence[Choice],
        cost: Callable[[Sequence[Choice]], float],
        most: int,
    ) -> Mapping[Choice, float]:
        """Return the terms that gain more than they `cost`, each given those before it."""
        scores, weights, squares = self.by_row(res)
        rough, spreads = {}, {}
        for term in terms:
            first, second = [*self._margins(term), np.ones((1, scores.shape[1]))][:2]
            score = (first * scores[:, None]) @ second.T
            diagonal = (first**2 * weights[:, None]) @ second.T**2
            # Where the rows that a term reads are noisier than the family says, so is its score.
            sizes = (first**2).sum(axis=0) * (second**2).sum(axis=0)
            spread = (squares @ sizes).sum() / ((weights @ sizes).sum() + TINY)
            # That also damps a strong skewed line, which is cheap to fit and cannot bend to a row.
            spreads[term] = 1 if term.kind in ("line", "log") else max(spread, 1)
            parts = (each.reshape(len(scores), -1) for each in (score, diagonal * spreads[term]))
            rough[term] = _evidence(*parts)[0]
        # A line's own score is zero where the pool has it, however much it would gain alone.
        ranked = sorted(terms, key=lambda term: (term.kind not in ("line", "log"), -rough[term]))
        widths = np.array([np.prod([len(margin) for margin in self._margins(t)]) for t in ranked])
        room = _MOST_COLUMNS + sum(term.kind in ("line", "log") for term in terms)
        count = max(int(np.count_nonzero(widths.cumsum() <= room)), 1)
        tried = ranked[:count]
        score, variance = self._efficient(res, tried)
        blocks = dict(zip(tried, np.split(np.arange(score.shape[1]), widths[: count - 1].cumsum())))
        return _greedy(score, variance, blocks, spreads, cost, most)

    def _source(self, res: Any) -> Any:
        rows = res._rows
        numbers = np.arange(rows.frame.n) if rows.kept is None else rows.kept
        return rows.mapped(partial(with_column, _KEY, numbers))

    def _marks(self, frame: Frame) -> Array:
        return np.asarray(frame.columns.get("predictor", np.zeros(frame.n)) == self._predictors)

    def by_row(self, res: GPLSIAMResults) -> Array:
        """Return the scores, their expected squares and their squares, by predictor and row."""
        estimate = res._joint
        sums = np.zeros((2, len(self._predictors), self._n))
        for each in evaluate_blocks(estimate, self._source(res).frame.counted()):
            block, working = each.chunk.frame, each.working
            for j, marks in enumerate(self._marks(block)):
                for total, values in zip(sums, (working.scores, working.diagonal * estimate.scale)):
                    total[j] += np.bincount(block[_KEY], values * marks, len(total[j]))
        return np.array([*sums, sums[0] ** 2])

    def _efficient(self, res: GPLSIAMResults, terms: Sequence[Choice]) -> tuple[Array, Array]:
        def stacks(frame: Frame) -> list[Array]:
            columns = np.vstack([self._columns(term, frame[_KEY]) for term in terms])
            return [columns * self._marks(frame)[:, None]]

        ((score, variance),) = efficient_scores(res._joint, self._source(res), stacks)
        return score, variance

    def direction(self, res: GPLSIAMResults, pair: Sequence[Candidate]) -> list[float]:
        """Return the weights of a pair along which the residuals bend most."""
        z = _standardised(pair)
        weights = lattice(2, _ANGLES) @ inverse_root(np.cov(z))
        u = np.clip(weights @ z, -_REACH, _REACH)
        bends = np.stack([u, u**2, np.sin(u), np.cos(1.5 * u), np.sin(2 * u)], axis=1)
        best = self._test(res, lambda frame: bends[..., frame[_KEY]]).argmax()
        return list(weights[best] / [each.even_values.std() for each in pair])

    def turns(self, res: Any, index: Choice, others: Sequence[Candidate]) -> Array:
        """Return the χ² with which an index would turn towards each of some candidates."""
        estimate, z = res._joint, _standardised(others)
        terms = {i: estimate.terms[i] for i in places_of(index, estimate).smooths}

        def features(frame: Frame) -> Array:
            slopes = sum(
                term.matrix(term.bind(frame)[1], estimate.term_theta(i))[-1] * term.covers(frame)
                for i, term in terms.items()
            )
            by_row = z[:, frame[_KEY]]
            return np.stack([slopes * by_row, by_row], axis=1)

        return self._test(res, features)

    def _test(self, res: GPLSIAMResults, features: Callable[[Frame], Array]) -> Array:
        def stacks(frame: Frame) -> list[Array]:
            columns = features(frame)
            return [np.hstack([columns * marks for marks in self._marks(frame)])]

        (found,) = score_tests(res._joint, self._source(res), stacks, None)
        assert found.is_usable is not None
        statistics = np.zeros(len(found.is_usable))
        statistics[found.is_usable] = found.statistics
        return statistics


def _standardised(candidates: Sequence[Candidate]) -> Array:
    return np.asarray(scipy.stats.zscore([each.even_values for each in candidates], axis=1))


def _basis(candidate: Candidate, kind: str, waves: int) -> Array:
    """Return some centred functions of a candidate, each times its prior size."""
    if kind == "levels":
        columns = 1.0 * (candidate.codes == np.arange(candidate.count)[:, None])
        columns = columns[1:] if len(columns) == 2 else columns
    elif kind == "curve":
        # Knots follow the rows part of the way into a long tail.
        x, orders = candidate.even_values, np.arange(1.0, waves + 1)[:, None]
        places = ((x - x.min()) / np.ptp(x) + (scipy.stats.rankdata(x) - 0.5) / len(x)) / 2
        columns = np.cos(np.pi * orders * places) / orders**_DECAY
    else:
        columns = scipy.stats.zscore(candidate.values if kind == "line" else candidate.even_values)[
            None
        ]
    return np.asarray(columns - columns.mean(axis=1, keepdims=True))


def _evidence(scores: Array, variances: Array) -> tuple[float, Array]:
    """Return the gain of independent scores, with a row for each predictor, and each one's τ."""
    tau = _RATIOS[:, None, None] / (variances.max(axis=1, keepdims=True) + TINY**0.25)
    ratios = tau * np.maximum(variances, 0)
    gains = (scores**2 * tau / (1 + ratios) - np.log1p(ratios)).sum(axis=2)
    best = gains.argmax(axis=0), np.arange(len(scores))
    return float(np.maximum(gains[best], 0).sum()), tau[best]


def _greedy(
    score: Array,
    variance: Array,
    blocks: dict[Choice, Array],
    spreads: Mapping[Choice, float],
    cost: Callable[[Sequence[Choice]], float],
    most: int,
) -> dict[Choice, float]:
    """Take the best term, take what it explains out of the others' scores, and so on."""

    def evidence(term: Choice) -> tuple[float, Array]:
        places = blocks[term]
        values, axes = np.linalg.eigh(variance[:, places[:, None], places])
        gain, tau = _evidence((score[:, None, places] @ axes)[:, 0], values * spreads[term])
        return gain, tau * spreads[term] ** 2

    taken: dict[Choice, float] = {}
    while blocks and len(taken) < most:
        found = {term: evidence(term) for term in blocks}
        gains = {t: gain[0] - cost([*taken, t]) + cost(list(taken)) for t, gain in found.items()}
        if gains[best := max(gains, key=gains.__getitem__)] <= 0:
            break
        taken[best], block = gains[best], blocks[best]
        inner = variance[:, block[:, None], block] + np.eye(len(block)) / found[best][1][..., None]
        slopes = np.linalg.solve(inner, variance[:, block]).mT
        score = score - (slopes @ score[:, block, None])[..., 0]
        variance = variance - slopes @ variance[:, block]
        rivals = [best, *(mains_of(tuple(blocks), best.of) if best.holds_line else ())]
        blocks = {t: b for t, b in blocks.items() if t not in rivals and gains[t] > -_HOPELESS}
    return taken
