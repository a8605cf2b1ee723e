"""Cox's (1972) proportional hazards: a row's hazard is its stratum's baseline times exp(η)."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.expressions.surv import BELOW, BETWEEN, FIELDS, FROM_LEFT, event_code, with_ties
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError, check_choice
from gplsiam.families.survival.risk_sets import Hazards, RiskSets
from gplsiam.families.survival.strata import Stratified, robust_unless_whole
from gplsiam.formula.limits import check_cells
from gplsiam.likelihoods.likelihood import Eliminated, Prepared, Start
from gplsiam.likelihoods.units import in_memory
from gplsiam.likelihoods.working import Working
from gplsiam.terms.term import Term


@dataclass(frozen=True)
class Cox(Stratified):
    """`event` is the status that marks an event."""

    ties: str = "efron"
    event: int = 1
    n_events: int = field(default=0, compare=False)

    name = "cox"
    quantity = "hazard"
    settings = ("ties",)
    has_risk_sets = True
    response_columns = len(FIELDS)

    def __post_init__(self) -> None:
        check_choice("ties", self.ties, ("efron", "breslow"))

    def prepared(self, source: Source, variable: Variable) -> Prepared:
        source = in_memory(source).mapped(with_ties)
        frame = source.frame.counted()
        entry, _, status, _ = frame["response"].T
        if np.isin(status, (BELOW, BETWEEN)).any() or (entry == FROM_LEFT).any():
            raise GPLSIAMError(
                "A Cox model takes no left or interval censoring. Use family='weibull'."
            )
        event = event_code(source, variable.name, variable.statuses)
        family = replace(self, event=event, n_events=int(np.sum(status == event)))
        strata = f" in {len(np.unique(self.unit.labels(frame))):,} strata" * bool(self.strata)
        note = (
            f"There are {family.n_events:,} events{strata}, with {self.ties.capitalize()}'s ties."
        )
        return Prepared(family._with_unvarying(frame), source, (note,))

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
        return super().identified(terms, source)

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
