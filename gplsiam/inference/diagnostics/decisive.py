"""Find the few rows that decide the direction of an index, if there are such.

One scoring step shows which rows pull hardest. It cannot show how far the direction would go
without them, since they may be what makes the optimum, so that takes a refit.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.families.response import Response
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.refit import refit
from gplsiam.inference.diagnostics.influence import deletions
from gplsiam.inference.diagnostics.noise_checks import Noise
from gplsiam.inference.diagnostics.quick_checks import few_rows_may_decide
from gplsiam.likelihoods.units import Sets

_FEW = 10
_LARGEST_SHARE = 0.02  # of an index's rows, beyond which they are not a few
_SMALLER_SETS = (1, 2, 3, 5, 7)
_NEARLY_ALL = 0.85  # of the turn without all of them, which the rows that are named must give
_MOST_REFITTED = 4  # indices, so that a model with many groups does not take as many fits
# The sum of the rows' squared pulls, in standard errors, that is worth a refit.
_SUSPICIOUS = 4.0
# A turn that matters, in radians and in the fit's own root mean squared errors. The worst rows of
# sound data seldom reach both.
_DECISIVE_TURN = np.radians(8.0)
_DECISIVE_ERRORS = 3.0


@frozen
class _Suspects:
    """The rows that pull hardest on a direction, among `n` rows in order. They add up."""

    n: int
    positions: Array
    pulls: Array
    fingerprints: Array

    def __add__(self, other: "_Suspects") -> "_Suspects":
        pulls = np.concatenate([self.pulls, other.pulls])
        kept = np.argsort(-pulls, kind="stable")[:_FEW]
        return _Suspects(
            self.n + other.n,
            np.concatenate([self.positions, other.positions + self.n])[kept],
            pulls[kept],
            np.concatenate([self.fingerprints, other.fingerprints])[kept],
        )


def decisive_rows(
    estimate: Estimate, source: Source, response: Response, noise: Callable[[], Noise]
) -> dict[int, Array]:
    """Return, for each index that a few rows decide, the positions of those rows."""
    if not estimate.design.moving or not few_rows_may_decide(estimate, source, _DECISIVE_TURN):
        return {}
    hardest = (np.sort(term_pulls)[-_FEW:].sum() for term_pulls in noise().pulls.values())
    if noise().rows.n == estimate.n and max(hardest) < _SUSPICIOUS:
        return {}
    suspects = source.reduce(partial(_suspects, estimate))
    found = {}
    for i in sorted(suspects, key=lambda i: -suspects[i].pulls.sum())[:_MOST_REFITTED]:
        suspect = suspects[i]
        group = estimate.terms[i].group
        most = int(
            np.clip(_LARGEST_SHARE * (group.n if group else estimate.n), 1, len(suspect.pulls))
        )
        turn = partial(_turn_without, estimate, source, response, i)
        angles = estimate.design.angles[i]
        error = np.trace(estimate.bayesian[angles, angles]) ** 0.5
        needed = max(_DECISIVE_TURN, _DECISIVE_ERRORS * error)
        if suspect.pulls[:most].sum() < _SUSPICIOUS or needed > np.pi / 2:
            continue
        if (largest := turn(suspect.fingerprints[:most])) > needed:
            sizes = (size for size in _SMALLER_SETS if size < most)
            enough = max(needed, _NEARLY_ALL * largest)
            size = next(
                (size for size in sizes if turn(suspect.fingerprints[:size]) > enough), most
            )
            found[i] = np.sort(suspect.positions[:size])
    return dict(sorted(found.items()))


def _suspects(estimate: Estimate, frame: Frame, _: int) -> dict[int, _Suspects]:
    pulls = {i: np.zeros(frame.n) for i in estimate.design.owners}
    places = np.flatnonzero(frame.weights)
    for each in deletions(estimate, frame.counted()) if len(places) else ():
        for i, term_pulls in pulls.items():
            term_pulls[places[each.rows]] = each.pulls(i)
    found = {}
    for i, term_pulls in pulls.items():
        top = np.argsort(-term_pulls, kind="stable")[:_FEW]
        found[i] = _Suspects(
            frame.n, top, term_pulls[top], _fingerprints(estimate, i, frame.take(top))
        )
    return found


def _fingerprints(estimate: Estimate, i: int, frame: Frame) -> Array:
    """Return a number for each row by which to find it again, in whichever part it lies."""
    columns = [frame[variable.key] for variable in estimate.design.moving[i].variables]
    return np.asarray(sum(np.sin(j + column) for j, column in enumerate([frame["y"], *columns])))


def _turn_without(
    estimate: Estimate, source: Source, response: Response, i: int, fingerprints: Array
) -> float:
    directions = estimate.design.directions(estimate.theta)
    rest = source.mapped(partial(_without, estimate, i, fingerprints))
    fewer = replace(response, n=response.n - len(fingerprints))
    try:
        other = refit(estimate, rest, fewer)
    except GPLSIAMError:
        return 0.0
    cosine = abs(directions[i] @ other.design.directions(other.theta)[i])
    return float(np.arccos(np.minimum(cosine, 1)))


def _without(estimate: Estimate, i: int, fingerprints: Array, frame: Frame) -> Frame:
    def is_named(rows: Frame) -> Array:
        return np.isin(_fingerprints(estimate, i, rows), fingerprints)

    unit = estimate.likelihood.unit
    is_out = (
        is_named(frame)
        if isinstance(unit, Sets) and unit.is_divisible
        else unit.reached(frame, is_named)
    )
    return Frame(frame.n, frame.columns | {"weights": frame.weights * ~is_out})
