"""Fit a Gaussian response about its mean when that dwarfs its spread, as with timestamps.

Sums of squares about zero would lose the spread to rounding.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from gplsiam.data.frame import Frame
from gplsiam.data.series.predecessors import on_both
from gplsiam.data.sources.source import Source
from gplsiam.families.response import Response
from gplsiam.fitting.estimate import Estimate
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.terms.linear import LinearTerm
from gplsiam.terms.term import Term

_LARGE_LEVEL = 1e4  # in standard deviations; its square costs half the digits of a double


def level_to_remove(terms: Sequence[Term], family: Likelihood, response: Response) -> float:
    """Return the constant to subtract from the response, or 0."""
    linear = terms[0]
    assert isinstance(linear, LinearTerm)
    is_additive = family.name == "gaussian" and family.link.name == "identity"
    is_large = abs(response.mean) > _LARGE_LEVEL * response.variance**0.5
    return response.mean if is_additive and is_large and linear.constant() is not None else 0.0


def shifted(source: Source, level: float) -> Source:
    """Return the rows with `level` subtracted from the response."""
    return source.mapped(partial(on_both, partial(_shift, level)))


def restored(estimate: Estimate, level: float) -> Estimate:
    """Return the estimate with `level` added to every mean."""
    linear = estimate.terms[0]
    assert isinstance(linear, LinearTerm)
    constant = linear.constant()
    assert constant is not None
    theta = estimate.theta.copy()
    theta[: linear.width] += level * constant
    return replace(estimate, theta=theta)


def lowered(at_hand: Estimate | None, level: float) -> Estimate | None:
    """Return a start for the `shifted` rows, if the fit at hand has a constant to lower."""
    if at_hand is None or at_hand.design.linear[0].constant() is None:
        return None
    return restored(at_hand, -level)


def _shift(level: float, frame: Frame) -> Frame:
    return Frame(frame.n, frame.columns | {"y": frame["y"] - level})
