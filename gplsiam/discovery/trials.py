"""The fits of one search, each made once and from the fit at hand, and how they compare.

The criterion is the deviance that rows would have if each were left out, plus a charge for each
degree of freedom: the leave-one-out formula takes λ as given, and it was not. Choosing k of m
possible terms costs 2 log C(m, k) more, as in the extended BIC (Chen and Chen 2008). So the first
term must stand out among all, and later ones need less.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.discovery.candidate import Candidate
from gplsiam.discovery.held_out import HeldOut
from gplsiam.discovery.structures import Choice, Structure, spelt
from gplsiam.discovery.term_places import places_of
from gplsiam.errors import GPLSIAMError
from gplsiam.inference.covariance import weight_table
from gplsiam.linalg.mixed import square

_PER_EDF = 1.0
_PER_TERM = 3.0
_PER_BEND = 3.0  # a curve must beat a line as a term must beat none
# Fits that leave less of the deviance differ by rounding, and tie ahead of all others.
_EXACT, _PERFECT = 1e-6, 1e9

# From a structure, the starting weights of its indices and the results to go on from, to results.
Fit = Callable[[Structure, Mapping[Choice, Any], Any], Any]


@frozen
class _Trial:
    res: Any

    @cached_property
    def held_out(self) -> HeldOut:
        return HeldOut.of(self.res._joint, self.res._rows.frame)


class Trials:
    """`at_hand` are the results to go on from, and `weights` those at which each index starts."""

    def __init__(self, fit: Fit, candidates: Sequence[Candidate], start: Structure) -> None:
        self._fit, self._candidates = fit, candidates
        self._first = self.at_hand = fit(start, {}, None)
        self._made: dict[frozenset[Choice], _Trial | None] = {frozenset(start): _Trial(self._first)}
        self._unit = self._first._joint.family.loss_unit or self._first.scale
        self.weights: dict[Choice, Any] = {}

    def _trial(self, structure: Structure) -> _Trial | None:
        if (key := frozenset(structure)) not in self._made:
            try:
                res = self._fit(structure, self.weights, self.at_hand)
                is_usable = res.converged or not self._first.converged
                is_usable &= res.nobs == self._first.nobs
                self._made[key] = _Trial(res) if is_usable else None
            except GPLSIAMError:
                self._made[key] = None
        return self._made[key]

    def go_on_from(self, structure: Structure) -> bool:
        """Start later fits at this one, and tell whether it could be fitted."""
        if (trial := self._trial(structure)) is None:
            return False
        self.at_hand = trial.res
        estimate = self.at_hand._joint
        for term in (each for each in structure if each.kind == "index"):
            i = places_of(term, estimate).smooths[0]
            self.weights[term] = estimate.terms[i].weights(estimate.term_theta(i))[0]
        return True

    def charge(self, structure: Structure) -> float:
        """Return what the choice of some terms costs."""
        count = len(self._candidates)
        terms = spelt(structure, self._candidates)
        sizes = Counter(min(max(len(term.of), 1), 2) for term in terms)
        ways = {1: count, 2: count * (count - 1) // 2}
        # Beyond half of all that is possible, a further term is no easier to come by.
        choices = sum(_log_choose(ways[size], min(k, ways[size] // 2)) for size, k in sizes.items())
        choices += sum(np.log(count) for term in terms for _ in term.of[2:])
        curves = sum(term.kind == "curve" for term in terms)
        return float(2 * choices + _PER_TERM * len(terms) + _PER_BEND * curves)

    def criterion(self, structure: Structure) -> float:
        """A fit with no likelihood has its deviance over the scale of the first model."""
        if (trial := self._trial(structure)) is None:
            return np.inf
        res, optimism = trial.res, trial.held_out.optimism.sum()
        if res.deviance < _EXACT * self._first.null_deviance:
            misfit = -_PERFECT
        elif np.isfinite(res.llf):
            misfit = -2 * res.llf + optimism / res.scale
        else:
            misfit = res.deviance / self._unit + optimism / self._first.scale
        return float(misfit + _PER_EDF * res.edf_total + self.charge(structure))

    def lead(self, new: Structure, old: Structure) -> float:
        """Return how much better rows that are left out are fitted, in standard errors."""
        ours, theirs = self._trial(new), self._trial(old)
        return ours.held_out.lead_over(theirs.held_out) if ours and theirs else -np.inf

    def worth(self, term: Choice) -> tuple[float, float]:
        """Return about how much the criterion would rise without a term at hand, and its edf.

        That is Wald's statistic less what its degrees of freedom cost, before any charge.
        """
        estimate = self.at_hand._joint
        block = places_of(term, estimate).free
        psi, edf = estimate.design.coefficients(estimate.theta)[block], estimate.edf[block].sum()
        statistic = psi @ np.linalg.pinv(square(estimate.bayesian, block), hermitian=True) @ psi
        return float(statistic - (1 + _PER_EDF) * edf), float(edf)

    def z_of_weights(self, term: Choice) -> Array:
        """Return the greatest |z| that each weight of an index has in the fit at hand."""
        estimate = self.at_hand._joint
        found = [weight_table.tests(estimate, i)[:, 2] for i in places_of(term, estimate).smooths]
        return np.asarray(np.abs(found).max(axis=0))


def _log_choose(m: int, k: int) -> float:
    return float(
        scipy.special.gammaln(m + 1)
        - scipy.special.gammaln(k + 1)
        - scipy.special.gammaln(m - k + 1)
    )
