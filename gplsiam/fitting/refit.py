"""Fit a variant of a fitted model, such as a null model, with no search."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from gplsiam._typing import Array
from gplsiam.data.sources.source import Source
from gplsiam.families.response import Response
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.large_mean import level_to_remove, restored, shifted
from gplsiam.fitting.passes.runtime import one_blas_thread
from gplsiam.fitting.solver import Solver
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.linalg.dense import overflow_as_error
from gplsiam.terms.term import Term

# A test moves by about the square of what is left of the step, so a rough fit will do.
_TOLERANCE = 1e-3
_MOST_ITERATIONS = 50


def refit(
    terms: Sequence[Term],
    directions: Mapping[int, Array],
    source: Source,
    likelihood: Likelihood,
    response: Response,
) -> Estimate:
    """Fit terms that are known to be identifiable, from known directions."""
    if level := level_to_remove(terms, likelihood.family, response):
        centred = replace(response, mean=response.mean - level)
        return restored(
            refit(terms, directions, shifted(source, level), likelihood, centred), level
        )
    with one_blas_thread(), overflow_as_error():
        terms = [term.with_true_derivative() for term in terms]
        solver = Solver.of(terms, source, likelihood, response, _MOST_ITERATIONS, _TOLERANCE)
        return Estimate.of(solver.solve(directions))
