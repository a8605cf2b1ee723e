"""The fits of one search, each made once and from the fit at hand, and how they compare.

The criterion is the deviance that rows would have if each were left out, plus 2 for each degree of
freedom: the least-squares leave-one-out formula takes λ and the terms as given, and they were not.
Choosing among m moves costs 2 log m more, as in the extended BIC (Chen and Chen 2008).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gplsiam._typing import Array
from gplsiam.discovery.held_out import HeldOut
from gplsiam.discovery.structures import Choice, Structure
from gplsiam.errors import GPLSIAMError
from gplsiam.inference.covariance import weight_table
from gplsiam.inference.predictor import index_terms, smooths
from gplsiam.inference.testing.hypotheses import linear_tests
from gplsiam.inference.testing.smooth_tests import plain_test

_PER_EDF = 2.0
# In standard errors over the rows. Real noise has heavy tails, and a term that fits a few wild rows
# can lower any criterion by much.
_LEAST_LEAD = 1.5

# From a structure, the starting weights of its indices and the results to go on from, to results.
Fit = Callable[[Structure, Mapping[str, Any], Any], Any]


@dataclass(frozen=True)
class _Trial:
    res: Any

    @cached_property
    def held_out(self) -> HeldOut:
        return HeldOut.of(self.res._joint, self.res._rows.frame)


class Trials:
    """`at_hand` are the results to go on from, and `weights` those at which each index starts."""

    def __init__(self, fit: Fit, start: Structure) -> None:
        self._fit = fit
        self._first = self.at_hand = fit(start, {}, None)
        self._made: dict[frozenset[Choice], _Trial | None] = {frozenset(start): _Trial(self._first)}
        self.weights: dict[Choice, Any] = {}

    def _trial(self, structure: Structure) -> _Trial | None:
        if (key := frozenset(structure)) not in self._made:
            start = {t.fitted_label: self.weights[t] for t in structure if t.kind == "index"}
            try:
                res = self._fit(structure, start, self.at_hand)
                self._made[key] = (
                    _Trial(res) if res.converged or not self._first.converged else None
                )
            except GPLSIAMError:
                self._made[key] = None
        return self._made[key]

    def can_fit(self, structure: Structure) -> bool:
        return self._trial(structure) is not None

    def go_on_from(self, structure: Structure) -> None:
        """Start later fits at this one."""
        trial = self._trial(structure)
        assert trial is not None
        self.at_hand = trial.res
        estimate = self.at_hand._estimate
        found = {t.label: t.weights(estimate.own(i))[0] for i, t in index_terms(estimate).items()}
        self.weights |= {t: found[t.fitted_label] for t in structure if t.kind == "index"}

    def criterion(self, structure: Structure) -> float:
        """A fit with no likelihood has its deviance over the scale of the additive model."""
        if (trial := self._trial(structure)) is None:
            return np.inf
        res, optimism = trial.res, trial.held_out.optimism.sum()
        if np.isfinite(res.llf):
            misfit = -2 * res.llf + optimism / res.scale
        else:
            unit = self._first._joint.family.loss_unit or self._first.scale
            misfit = res.deviance / unit + optimism / self._first.scale
        return float(misfit + _PER_EDF * res.edf_total)

    def is_better(self, new: Structure, old: Structure, choices: int = 1) -> bool:
        """Tell whether the best of so many moves lowers the criterion by more than its charge."""
        return bool(self.criterion(new) + 2 * np.log(choices) < self.criterion(old))

    def is_clearly_better(self, new: Structure, old: Structure, choices: int) -> bool:
        """`is_better`, and not only in a few rows."""
        ours, theirs = self._trial(new), self._trial(old)
        if ours is None or theirs is None or not self.is_better(new, old, choices):
            return False
        return ours.held_out.lead_over(theirs.held_out) > _LEAST_LEAD

    def pvalues(self, structure: Structure) -> dict[Choice, float]:
        """Return Wald's p-value of each line and curve; 1 if there is none."""
        found = {}
        if trial := self._trial(structure):
            estimate = trial.res._estimate
            found = {label: row[-1] for label, row in linear_tests(trial.res._coefficients).items()}
            curves = smooths(estimate).items()
            found |= {t.label: plain_test(estimate, i)[1] for i, t in curves if not t.n_angles}
        mains = (term for term in structure if len(term.names) == 1)
        return {term: np.nan_to_num(found.get(term.fitted_label, 1.0), nan=1.0) for term in mains}

    def z_of_weights(self, term: Choice) -> Array:
        """Return the z of each weight of an index in the fit at hand."""
        estimate = self.at_hand._estimate
        i = [each.label for each in estimate.terms].index(term.fitted_label)
        return weight_table.tests(estimate, i)[:, 2]
