"""Join the averages of all terms that are in doubt."""

from dataclasses import replace

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.sources.source import Source
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.runtime import one_blas_thread
from gplsiam.inference.averaging import over_directions, over_strength, smoothness
from gplsiam.inference.covariance.events import groups_without_events
from gplsiam.inference.predictor import index_terms, owned_indices, smooths
from gplsiam.terms.index_curve import IndexTerm
from gplsiam.terms.moving import MovingTerm

_MOST_SAMPLED_ANGLES = 60  # of a ridge; no sample could cover a larger sphere


def widened(estimate: Estimate, source: Source) -> Estimate:
    """Return the estimate with its `widening`, `shift` and `direction_draws`.

    Each term is averaged with the others' λ and directions taken as in the delta method, and what
    they add is summed.
    """
    indices = index_terms(estimate)
    vague = vague_indices(estimate)
    drawn_terms = {j for i in vague for j in over_directions.readers(estimate, i)}
    errors = estimate.variance_errors
    apart = drawn_terms | set(errors.covariances if errors else ())
    stiff = [i for i in smooths(estimate) if i not in apart and smoothness.doubt(estimate, i)]
    restricted = [i for i, term in smooths(estimate).items() if term.is_restricted]
    # Draws of a direction already ignore its bounds.
    bound = [i for i in restricted if i not in drawn_terms or indices[i].index.penalty]
    if not vague and not stiff and not bound and not errors:
        return estimate
    arbitrary = groups_without_events(estimate, source)
    roots = [np.zeros((estimate.design.n_free, 0))]
    if errors and not estimate.posterior:
        # The error of the variances moves the levels' effects (Kackar and Harville 1984).
        roots.append(errors.moves)
    draws: dict[int, Array] = {}
    score = estimate.score
    with one_blas_thread():
        averages = [smoothness.average(estimate, i, score) for i in stiff if i not in arbitrary]
        for i in bound:
            roots.append(over_strength.unconstrained_step(estimate, i, score))
        for i, term in estimate.design.owners.items():
            if term.index.penalty in ("ridge", "smooth"):
                roots.append(over_strength.strength_widening(estimate, i, score))
        for i in vague:
            readers = over_directions.readers(estimate, i)
            if among := [j for j in readers if j not in arbitrary and not indices[j].is_zero]:
                average, drawn = over_directions.average(estimate, source, i, among)
                averages.append(average)
                # The draws take a penalty's strength as known, so its weights go by `widening`.
                draws |= {} if indices[i].index.penalty else {i: drawn}
        root = np.hstack([*roots, *(each.root for each in averages)])
        shift = sum((each.shift for each in averages), estimate.free_shift)
        estimate = replace(estimate, widening=root, shift=shift, direction_draws=draws)
        for i in restricted:
            # The zeros of a lasso are a choice, and no bound on the truth.
            if i not in indices or indices[i].index.penalty != "lasso":
                estimate = over_strength.truncated(estimate, i, score)
    return estimate


def vague_indices(estimate: Estimate) -> list[int]:
    """Return the indices whose direction is drawn, and not left to the delta method."""
    return [
        i
        for i, term in owned_indices(estimate).items()
        if all(
            isinstance(estimate.terms[j], IndexTerm) for j in over_directions.readers(estimate, i)
        )
        and _can_sample(term)
        and over_directions.is_in_doubt(estimate, i)
    ]


def _can_sample(term: MovingTerm) -> bool:
    return not term.index.penalty or (
        term.index.penalty == "ridge" and term.n_angles <= _MOST_SAMPLED_ANGLES
    )
