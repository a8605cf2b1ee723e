"""Join the averages of all terms that are in doubt."""

from dataclasses import replace
from functools import partial

import numpy as np

from gplsiam.data.source import Source
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.runtime import one_blas_thread
from gplsiam.inference.averaging import directions, smoothness, structure
from gplsiam.inference.events import groups_without_events
from gplsiam.inference.predictor import index_terms, model_score, smooths


def widened(estimate: Estimate, source: Source) -> Estimate:
    """Return the estimate with its `excess` and `direction_draws`.

    Each term is averaged with the others' λ and directions taken as in the delta method, and the
    covariances that they add are summed.
    """
    indices = index_terms(estimate)
    # A penalty keeps many weights from being vague, and no sample could cover their sphere.
    vague = [i for i, t in indices.items() if not t.penalty and directions.is_in_doubt(estimate, i)]
    stiff = [i for i in smooths(estimate) if i not in vague and smoothness.doubt(estimate, i)]
    bound = [i for i, term in smooths(estimate).items() if i not in vague and term.is_restricted]
    if not vague and not stiff and not bound:
        return estimate
    arbitrary = groups_without_events(estimate, source)
    roots = [np.zeros((estimate.design.n_free, 0))]
    draws = {}
    with one_blas_thread():
        if stiff or bound:
            score = estimate.to_free(source.reduce(partial(model_score, estimate)))
            roots += [smoothness.excess(estimate, i, score) for i in stiff if i not in arbitrary]
        for i in bound:
            roots.append(structure.released(estimate, i, score))
            if i in indices and indices[i].penalty in ("ridge", "smooth"):
                roots.append(structure.strength_excess(estimate, i, score))
        for i in vague:
            if i not in arbitrary:
                root, draws[i] = directions.average(estimate, source, i)
                roots.append(root)
    return replace(estimate, excess=np.hstack(roots), direction_draws=draws)
