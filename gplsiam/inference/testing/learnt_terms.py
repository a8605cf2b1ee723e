"""Score tests for any effect of a term that reads learnt variables, at a fit without it."""

from functools import partial

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.sources.source import Source
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.runtime import one_blas_thread
from gplsiam.inference.covariance.meat import Sandwich
from gplsiam.inference.testing.index_test import index_scores, index_shares, of_index
from gplsiam.inference.testing.score import Scores, of_term, score_tests
from gplsiam.terms.moving import MovingTerm
from gplsiam.terms.product.kronecker import row_kronecker
from gplsiam.terms.surfaces.surface import LearntSurface


def learnt_scores(
    null: Estimate, source: Source, term: MovingTerm, theta: Array, robust: Sandwich | None
) -> tuple[list[Scores], list[float]]:
    """Return the tests and their shares of the level. None depends on a fitted direction."""
    tests: list[Scores] = []
    shares: list[float] = []
    has_mains = not isinstance(term, LearntSurface) or term.form != "ti"
    with one_blas_thread():
        for reading in term.readings if has_mains else ():
            if reading.index.has_weights:
                tests += index_scores(null, source, reading, reading.direction(theta), robust)
                shares += index_shares(null, reading)
            else:
                tests += score_tests(null, source, of_index(reading, _cubics), reading, robust)
                shares += [1.0] * (len(tests) - len(shares))
        if isinstance(term, LearntSurface):
            features = of_term(term, partial(_products, null, term))
            tests += score_tests(null, source, features, term, robust)
    # What only a surface can do has as much of the level as its variables' own effects.
    added = len(tests) - len(shares)
    return tests, shares + [max(sum(shares) / max(added, 1), 1)] * added


def _cubics(data: Array) -> list[Array]:
    """The rate was chosen to fit, so cubics of the means at a few fixed ones are tested."""
    return list((data[:-1][3::6, None] ** np.arange(1, 4)[:, None])[:, None])


def _products(null: Estimate, term: LearntSurface, data: Array) -> list[Array]:
    """Return products of simple functions of the margins, and those of a column alone.

    A direction that the null fit has from other terms is no result of a search for this one.
    """
    pairs = list(zip(term.margins, term.split(data)))
    stacks = [row_kronecker(margin.probes(its_data) for margin, its_data in pairs)]
    if len(pairs) == 1:
        stacks.append(term.margins[0].probes(data, bends=True))
    elif term.form == "te":
        stacks += [margin.probes(its_data) for margin, its_data in pairs if not margin.learnt]
    owners = null.design.owners.items()
    known = {
        owner.index.key: owner.direction(null.term_theta(i))
        for i, owner in owners
        if owner.index.key
    }
    if len(pairs) > 1 and all(reading.index.key in known for reading in term.readings):
        factors = []
        for margin, margin_data in pairs:
            if margin.learnt is None:
                factors.append(margin.probes(margin_data))
                continue
            a = known[str(margin.learnt.index.key)]
            u = a @ margin.learnt.index.moves(margin.typical(margin_data), a)[:-1]
            factors.append(np.array([u, u**2]))
        stacks.append(row_kronecker(factors))
    return [stack[None] for stack in stacks]
