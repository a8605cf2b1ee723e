"""Check a response against its family, and summarise it."""

from functools import partial
from typing import Any

import numpy as np

from gplsiam._frozen import frozen
from gplsiam.data.encoding.levels import text_error
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.expressions.surv import ALWAYS
from gplsiam.data.frame import Frame
from gplsiam.data.series.predecessors import on_both
from gplsiam.data.sources.memory import reduce_quickly
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError, count_rows, listing
from gplsiam.families.base import Family
from gplsiam.likelihoods.likelihood import Likelihood


@frozen
class Response:
    """The response over the `n` rows with positive weight.

    `whole` says that y × weight is a whole number in every row, as a count must be, and `integer`
    that y itself is.
    `checksums` tell whether two fits have the same rows, weights and offset, in any order.
    """

    n: int
    total_weight: float
    mean: float
    variance: float
    whole: bool
    binary: bool
    checksums: tuple[float, ...] = ()
    integer: bool = False
    limits: tuple[float, ...] = ()  # the least and the greatest value


def describe_response(
    source: Source, variable: Variable, family: Likelihood, is_checked: bool = True
) -> Response:
    """Summarise the response; refuse one that the family cannot describe."""
    if is_checked:
        _check_form(variable, family)

    def summarise(part: Frame, _: int) -> list[tuple[Any, ...]]:
        part = part.counted()
        if not part.n:
            return []
        y = part["y"]
        weights = part.weights
        total = weights.sum()
        mean = weights @ y / total
        sizes = part.own_weights if isinstance(family, Family) else np.ones(part.n)
        counts = np.concatenate([y * sizes, sizes]) if family.takes_trials else y * sizes
        fraction = np.abs(counts - np.round(counts)).max() if family.discrete else 0.0
        squares = weights @ (y - mean) ** 2
        bad = np.count_nonzero(family.outside(y))
        inner = np.count_nonzero(y * (1 - y))
        return [
            (
                part.n,
                total,
                mean,
                squares,
                y.min(),
                y.max(),
                bad,
                fraction,
                inner,
                np.count_nonzero(y != np.rint(y)),
                *_checksums(part),
            )
        ]

    parts = reduce_quickly(source, summarise)
    if not parts:
        raise GPLSIAMError("No rows are left to fit: all weights (or numbers of trials) are zero.")
    n, total, means, squares, lows, highs, bad, fraction, inner, broken, *sums = np.array(parts).T
    low = lows.min()
    high = highs.max()
    if bad.any():
        raise GPLSIAMError(
            f"For the {family.name} family the response {variable.name} must be {family.support}, "
            f"but it runs from {low:g} to {high:g} and is outside that range in "
            f"{count_rows(int(bad.sum()))}. Correct those rows or choose another family."
        )
    mean = total @ means / total.sum()
    variance = (squares.sum() + total @ (means - mean) ** 2) / total.sum()
    # Times that are all the same still differ in their events.
    if (low == high or variance < 1e-200) and family.response_columns == 1:
        value = variable.levels[int(low)] if variable.levels else float(low)
        raise GPLSIAMError(
            f"The response {variable.name} is constant ({value!r}), so there is nothing to fit."
        )
    whole = bool(fraction.max() < 1e-3)
    checksums = tuple(float(each.sum()) for each in sums)
    return Response(
        int(n.sum()),
        total.sum(),
        mean,
        variance,
        whole,
        not inner.any(),
        checksums,
        not broken.any(),
        (float(low), float(high)),
    )


def as_observed(source: Source, family: Likelihood) -> Source:
    """Return the rows with the response as the family fits it."""
    return source.mapped(partial(on_both, partial(_observed, family)))


def _observed(family: Likelihood, frame: Frame) -> Frame:
    return Frame(frame.n, frame.columns | {"y": family.observed(frame["y"])})


def _checksums(part: Frame) -> list[Any]:
    """Sums of terms that are never negative, so that they can be compared to a relative error."""
    y = part["y"]
    weights = part.weights
    sums = [weights @ weights, weights @ np.abs(y)]
    above, below = np.maximum(part.offset, 0), np.maximum(-part.offset, 0)
    sums += [weights @ above, weights @ below, np.abs(y) @ (above + 2 * below)]
    if "response" in part.columns:
        others = np.where(np.abs(part["response"]) < -ALWAYS, part["response"], 0)
        sums += list(weights * (1 + np.abs(y)) @ (np.abs(others) + 2 * np.maximum(others, 0)))
    return sums


def _check_form(variable: Variable, family: Likelihood) -> None:
    if variable.is_date:
        raise GPLSIAMError(f"The response {variable.name} holds dates; convert them to numbers.")
    if family.response_columns > 1:
        if len(variable.fields) != family.response_columns:
            raise GPLSIAMError(
                f"The {family.name} family needs a response of {family.response_columns} columns."
            )
    elif len(variable.fields) > (2 if family.takes_trials else 1):
        raise GPLSIAMError(
            f"The response {variable.name} has {len(variable.fields)} columns. Only a binomial "
            "response with no strata() has more than one: cbind(successes, failures)."
        )
    if variable.levels is None or family.takes_labels:
        return
    if not family.takes_trials:
        way_out = "Two labels need family='binomial', and more 'multinomial' or 'ordinal'."
        raise text_error(variable.source, variable.levels, way_out)
    if len(variable.levels) > 2:
        raise GPLSIAMError(
            f"A binomial response takes two labels, but {variable.name} has "
            f"{len(variable.levels)}: {listing(variable.levels)}. Use family='multinomial'."
        )
