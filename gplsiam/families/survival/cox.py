"""Cox's (1972) proportional hazards: a row's hazard is its stratum's baseline times exp(η)."""

from collections.abc import Iterable, Sequence
from dataclasses import field, replace
from typing import Any

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.expressions.surv import BELOW, BETWEEN, FIELDS, FROM_LEFT, event_code, with_ties
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError, check_choice
from gplsiam.families.survival.risk_sets import Hazards, RiskSets
from gplsiam.families.survival.strata import Stratified, robust_unless_whole
from gplsiam.formula.limits import check_cells
from gplsiam.likelihoods.likelihood import Eliminated, Likelihood, Prepared, Start
from gplsiam.likelihoods.units import in_memory
from gplsiam.likelihoods.working import Working
from gplsiam.terms.linear import LinearTerm
from gplsiam.terms.smooth import Smooth
from gplsiam.terms.term import Term


@frozen
class Cox(Stratified):
    """`event` is the status that marks an event, or the first of those with `labels`.

    `timed` holds the keys of the variables that read the time at risk, and `only_time` those of
    the ones that read nothing else.
    """

    ties: str = "efron"
    event: int = 1
    n_events: int = field(default=0, compare=False)
    labels: tuple[Any, ...] = ()
    timed: tuple[str, ...] = field(default=(), compare=False)
    only_time: tuple[str, ...] = field(default=(), compare=False)

    name = "cox"
    quantity = "hazard"
    settings = ("ties",)
    has_risk_sets = True
    response_columns = len(FIELDS)

    def __post_init__(self) -> None:
        check_choice("ties", self.ties, ("efron", "breslow"))

    @property
    def causes(self) -> Sequence[Any]:
        return self.labels

    @property
    def further_predictors(self) -> tuple[tuple[str, str], ...]:  # type: ignore[override]
        return tuple((str(label), "log") for label in self.labels[1:])

    @property
    def time_keys(self) -> frozenset[str]:
        return frozenset(self.timed)

    def of_predictor(self, number: int) -> Likelihood:
        return self

    def prepared(self, source: Source, variable: Variable) -> Prepared:
        source = in_memory(source).mapped(with_ties)
        frame = source.frame.counted()
        entry, _, status, _ = frame["response"].T
        if np.isin(status, (BELOW, BETWEEN)).any() or (entry == FROM_LEFT).any():
            raise GPLSIAMError(
                "A Cox model takes no left or interval censoring. Use family='weibull'."
            )
        event = event_code(source, variable.name, variable.statuses, takes_causes=True)
        counts = [int(np.sum(status == event + j)) for j in range(max(len(self.labels), 1))]
        if 0 in counts:
            raise GPLSIAMError(
                f"No row that is fitted has the cause {self.labels[counts.index(0)]!r}. Remove "
                "that category, as by .cat.remove_unused_categories()."
            )
        family = replace(self, event=event, n_events=sum(counts))
        strata = f" in {len(np.unique(self.unit.labels(frame))):,} strata" * bool(self.strata)
        notes = [f"There are {sum(counts):,} events{strata}, with {self.ties.capitalize()}'s ties."]
        if self.labels:
            causes = ", ".join(f"{label} ({n:,})" for label, n in zip(self.labels, counts))
            notes.append(f"Each cause has its own hazard: {causes}.")
        return Prepared(family._with_unvarying(frame), source, tuple(notes))

    def at_ends(self, rows: Frame) -> list[Array]:
        return [rows["response"][:, FIELDS.index("status")] != self.event]

    def count(self, n: int) -> int:
        return self.n_events or n

    def identified(self, terms: Sequence[Term], source: Source) -> list[Term]:
        # Risk sets join all rows, so the whole model matrix is held at once.
        size = in_memory(source).frame.n * sum(
            t.width for t in terms if not (t.set_name and t.is_sparse)
        )
        check_cells(
            size, "The model matrix", "Use fewer levels, or strata() or cluster() for them."
        )
        return super().identified(list(map(self._beside_baseline, terms)), source)

    def _beside_baseline(self, term: Term) -> Term:
        """The baseline is any function of time, and so the first group's curve of time as well."""
        if isinstance(term, LinearTerm):
            level = [b.label for b in term.blocks if self._is_of_time(c.key for c in b.codings)]
            others = {c.key for b in term.blocks if b.label not in level for c in b.codings}
            if level and not others & set(self.timed):
                raise _in_baseline(level[0])
            return term.without(np.flatnonzero(np.isin(term.owners(), level)))[0] if level else term
        assert isinstance(term, Smooth)
        if term.multiplier or not self._is_of_time(each.key for each in term.variables):
            return term
        if not term.group:
            raise _in_baseline(term.label)
        return term if term.group.code else term.zeroed()

    def _is_of_time(self, keys: Iterable[str]) -> bool:
        key_set = set(keys)
        return bool(key_set) and key_set <= set(self.only_time)

    def at(self, block: Frame, eta: Array) -> Hazards:
        # The risk sets do not depend on η, so a block that is kept between passes keeps them.
        if "risk sets" not in block.memo:
            block.memo["risk sets"] = RiskSets(block, self.event, self.ties == "efron")
        return Hazards(block.memo["risk sets"], block, eta, self.unit)

    def innovations(self, block: Frame, eta: Array) -> tuple[Array, Array]:
        working = self.at(block, eta)
        return working.scores, block.weights * working.diagonal.sum() / block.weights.sum()

    def plain(self, block: Frame) -> Working:
        even = Frame(block.n, block.columns | {"weights": np.ones(block.n)})
        return self.at(even, np.zeros(block.n))

    def default_cov_type(self, source: Source) -> str:
        return robust_unless_whole(source)

    @property
    def eliminates(self) -> Eliminated:
        """Risk sets tie many frailties only weakly, so that is left out, as in `coxph`."""
        return "levels"

    @property
    def can_integrate(self) -> bool:
        return True

    def first_eta(self, block: Frame, start: Start, mean: float) -> Array:
        return block.offset

    def evaluate(self, block: Frame, eta: Array) -> tuple[float, Working | None]:
        working = self.at(block, eta)
        return (
            (-2 * working.log_likelihood, working)
            if np.isfinite(working.log_likelihood)
            else (np.inf, None)
        )

    def value(self, block: Frame, eta: Array) -> float:
        return self.evaluate(block, eta)[0]


def _in_baseline(label: str) -> GPLSIAMError:
    return GPLSIAMError(
        f"{label} depends on the time at risk alone, which the baseline hazard allows for already. "
        "Remove it. For an effect that changes with time, write x:log(time) or s(time, by=x)."
    )
