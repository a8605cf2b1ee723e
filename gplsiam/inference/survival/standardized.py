"""Risks and restricted means, averaged over a population under some scenarios (Robins 1986).

Such a total has three sources of error: θ, any baseline hazard, and the drawing of the subjects who
are averaged over. Each subject has an influence through all three, and the fit's sandwich measures
the variance of their sum (Ozenne and others 2020). What θ alone gives is in its covariance already,
so a quantity goes on with the rest, as its parts in further errors.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import sparse

from gplsiam._typing import TINY, Array
from gplsiam.data.frame import Frame, numbered
from gplsiam.errors import GPLSIAMError, warn
from gplsiam.fitting.estimate import Estimate
from gplsiam.formula.limits import check_cells
from gplsiam.inference.covariance import gradients
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.covariance.meat import Sandwich
from gplsiam.inference.effects.averages import Population, Scenario
from gplsiam.inference.new_levels import as_new, new_variances
from gplsiam.inference.predictor import evaluate_blocks
from gplsiam.inference.survival.baselines import CELLS, Baseline, Cohort, Steps
from gplsiam.inference.survival.courses import Course, Rows, pieces

_MOST_QUANTITIES = 3_000  # whose covariance is factored
_MOST_INFLUENCES = 60_000_000
_NODES_PER_SD = 7  # of a frailty; a risk is then exact to four places


def totals(
    cohort: Cohort,
    estimate: Estimate,
    population: Population,
    scenarios: Sequence[Scenario],
    scale: Scale,
) -> Array:
    """Return the sums by group, then by scenario and time, and last those of the weights."""
    if population.rows.frame is None:
        raise GPLSIAMError("Risks are averaged over rows in memory. Use the frame's .compute().")
    frame, count = population.rows.frame.counted(), len(population.levels)
    size = count * len(scenarios) * len(scale.times)
    advice = "Give fewer values of at=, times or groups."
    check_cells(size, "The risks", advice, _MOST_QUANTITIES)
    check_cells(
        size * max(cohort.subjects.n, frame.n), "The risks' influences", advice, _MOST_INFLUENCES
    )
    members = frame.columns.get("member", np.zeros(frame.n, int))
    weights = frame.weights[:, None] * (members[:, None] == np.arange(count))
    model = (_Cox if estimate.family.has_risk_sets else _Parametric)(cohort, estimate, scale)
    found = [model.summed(change(frame) if change else frame, weights) for change in scenarios]
    of_weights = np.zeros((count, 1, scale.width(estimate)))
    of_weights[:, 0, 0] = weights.sum(axis=0)
    sums = np.concatenate([*(each[0] for each in found), of_weights], axis=1)
    values = np.vstack([*(each[1] for each in found), np.ones(frame.n)])
    slopes = np.concatenate([*(each[2] for each in found), 0 * found[0][2][:, :1]], axis=1)
    flat, slopes = (each.reshape(count * len(values), -1) for each in (sums, slopes))
    flat = model.completed(flat, slopes)

    # Only a survey's total is of a population of unknown size.
    is_survey = cohort.sandwich and cohort.sandwich.survey
    means = 0 if is_survey else (values @ weights / (weights.sum(axis=0) + TINY)).T[..., None]
    parts = (weights.T[:, None] * (values - means)).reshape(len(flat), -1)
    drawn = np.zeros((len(flat), cohort.subjects.n))
    if "subject" in frame.columns:
        drawn = cohort.by_subject(parts, frame)
    plain = Sandwich.of_weights(cohort.subjects)
    if sandwich := cohort.sandwich:
        maps = flat[:, 1 : 1 + estimate.design.width] @ estimate.raw_bayesian / estimate.scale
        of_theta = model.through_theta(maps)
        drawn += of_theta + model.through_baseline(slopes)
        rest = cohort.meat(sandwich, drawn) - cohort.meat(sandwich, of_theta)
    else:
        rest = cohort.meat(plain, drawn) + slopes * model.variances @ slopes.T
    if "is_drawn" in frame.columns:
        rest += parts / frame.weights ** (sandwich or plain).counts @ parts.T
    return np.hstack([flat, _as_errors(rest)]).reshape(count, len(values), -1)


def _as_errors(covariance: Array) -> Array:
    """Return a symmetric matrix as pairs of parts, which add to a variance and take from it."""
    sizes = np.sqrt(np.abs(covariance).max(axis=0) + TINY)
    values, axes = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    roots = np.sqrt(np.maximum(np.outer(values, [1, -1]), 0))
    return np.asarray(((sizes[:, None] * axes)[..., None] * roots).reshape(len(sizes), -1))


class _Parametric:
    """A distribution of the time, in which θ holds all that was estimated."""

    variances = np.zeros(0)

    def __init__(self, cohort: Cohort, estimate: Estimate, scale: Scale) -> None:
        self._cohort, self._estimate, self._scale = cohort, estimate, scale

    def summed(self, frame: Frame, weights: Array) -> tuple[Array, Array, Array]:
        """Return the sums by group and time, the values by time and row, and the sums' slopes."""
        scales = map(self._scale.at_time, self._scale.times)
        sums, values = zip(
            *(gradients.summed(self._estimate, frame, s, weights, None) for s in scales)
        )
        return np.stack(sums, axis=1), np.array(values), np.zeros((weights.shape[1], len(sums), 0))

    def completed(self, sums: Array, slopes: Array) -> Array:
        return sums

    def through_baseline(self, slopes: Array) -> Array | float:
        return 0.0

    def through_theta(self, maps: Array) -> Array:
        """Return each subject's score along some combinations of θ."""
        rows = numbered(self._cohort.subjects).counted()
        out = np.zeros((len(maps), self._cohort.subjects.n))
        for each in evaluate_blocks(self._estimate, rows):
            scores = each.working.row_scores(maps[:, each.chunk.columns] @ each.matrix)
            out[:, each.chunk.rows["row"]] = scores
        return out


class _Cox(_Parametric):
    """The slopes are in the cells of the baseline."""

    def __init__(self, cohort: Cohort, estimate: Estimate, scale: Scale) -> None:
        super().__init__(cohort, estimate, scale)
        unseen = as_new(estimate, cohort.subjects, ())
        self._nodes = _nodes(new_variances(estimate, unseen)[0].max(axis=1))
        times = np.array(scale.times)
        steps = Steps.of(cohort.follow_up, times, scale.follows_course, len(self._nodes))
        self._baseline = Baseline(cohort, cohort.fit, np.arange(len(cohort.ends)), steps)
        self.variances = self._baseline.variances

    def summed(self, frame: Frame, weights: Array) -> tuple[Array, Array, Array]:
        estimate, scale, baseline = self._estimate, self._scale, self._baseline
        frame = as_new(estimate, frame, scale.given or ())
        (causes, steps, strata), times = baseline.shape, np.array(scale.times)
        groups, width = weights.shape[1], estimate.design.width
        check_cells(groups * len(times) * baseline.logs.size, "The risks", "Give fewer times.")
        sums = np.zeros((groups, len(times), scale.width(estimate)))
        of_cells = np.zeros((len(times), causes * steps, strata * groups))
        values = np.zeros((len(times), frame.n))
        for piece in pieces(estimate, baseline, frame.n):
            rows, piece_weights = Rows(estimate, baseline, frame.take(piece)), weights[piece]
            places = rows.strata * groups + piece_weights.argmax(axis=1)
            cells, places = np.unique(places, return_inverse=True)
            to_cells = sparse.csr_array((piece_weights.sum(axis=1), places, np.arange(rows.n + 1)))
            variances, changes = new_variances(estimate, frame.take(piece))
            for chance, z in self._nodes:
                course = Course(rows, scale, (z * np.sqrt(variances))[:, None])
                for j in range(len(times)):
                    value, slopes = course.at(j)
                    values[j, piece] += chance * value
                    of_cells[j][:, cells] += chance * (slopes.reshape(-1, rows.n) @ to_cells)
                    of_eta = chance * rows.by_spell(slopes)
                    by_slot = (of_eta[..., None] * piece_weights).reshape(-1, groups)
                    sums[:, j, 1 + rows.columns] += (rows.matrix @ by_slot).T
                    if scale.n_variance_errors(estimate):
                        of_variance = of_eta.sum(axis=1) * z / np.sqrt(4 * variances + TINY)
                        sums[:, j, 1 + width :: 2] += (
                            piece_weights.T @ (changes * of_variance).sum(axis=1).T
                        )
            is_unknown = rows.is_unknown | (times[:, None] > rows.ends)
            sums[(is_unknown @ piece_weights > 0).T, 0] = np.nan
        ends = self._cohort.ends[self._cohort.strata_of(frame)]
        warn_beyond_follow_up(ends, times, strata > 1)
        sums[..., 0] += (values @ weights).T
        by_group = np.moveaxis(of_cells.reshape(len(times), -1, groups), -1, 0)
        return sums, values, by_group

    def completed(self, sums: Array, slopes: Array) -> Array:
        sums[:, 1 : 1 + self._estimate.design.width] += self._baseline.gradients(slopes)
        return gradients.with_moves(self._estimate, self._scale, sums)

    def through_baseline(self, slopes: Array) -> Array:
        return self._baseline.influences(slopes)

    def through_theta(self, maps: Array) -> Array:
        fit = self._cohort.fit
        batches = np.array_split(maps, min(1 + len(maps) * fit.rows.n // CELLS, len(maps)))
        scores = (fit.hazards.row_scores(fit.of_raw(batch)) for batch in batches)
        return np.vstack(
            [self._cohort.by_subject(batch_scores, fit.rows) for batch_scores in scores]
        )


def _nodes(variances: Array) -> list[tuple[float, Array]]:
    """Return the weights and the points of a quadrature over the frailty of each cause."""
    counts = np.where(variances > 0, 2 + np.ceil(_NODES_PER_SD * np.sqrt(variances)), 1)
    rules = (np.polynomial.hermite_e.hermegauss(int(count)) for count in counts)
    points = product(*(zip(z, chances / chances.sum()) for z, chances in rules))
    return [(float(chances.prod()), z[:, None]) for z, chances in map(np.transpose, points)]


def warn_beyond_follow_up(ends: Array, times: Array, has_strata: bool) -> None:
    """Warn if the follow-up of some rows' strata `ends` before a time that was asked."""
    if (ends < times.max()).any():
        warn(
            f"Follow-up ends at {ends.min():g}{' in a stratum' * has_strata}, so survival at later "
            "times is unknown, and NaN."
        )
