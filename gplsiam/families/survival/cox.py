"""Cox's (1972) proportional hazards: a row's hazard is its stratum's baseline times exp(η)."""

from dataclasses import dataclass, replace

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.expressions.surv import FIELDS, event_code
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError, check_choice
from gplsiam.families.survival.risk_sets import Hazards, RiskSets
from gplsiam.families.survival.strata import Stratified
from gplsiam.likelihoods.likelihood import Prepared, Start
from gplsiam.likelihoods.units import in_memory
from gplsiam.likelihoods.working import Working


@dataclass(frozen=True)
class Cox(Stratified):
    """`event` is the status that marks an event."""

    ties: str = "efron"
    event: int = 1

    name = "cox"
    quantity = "hazard"
    settings = ("ties",)
    response_columns = len(FIELDS)

    def __post_init__(self) -> None:
        check_choice("ties", self.ties, ("efron", "breslow"))

    def prepared(self, source: Source, variable: Variable) -> Prepared:
        frame = in_memory(source).frame.counted()
        status = frame["response"][:, FIELDS.index("status")]
        if (status < 0).any():
            raise GPLSIAMError(
                "A Cox model takes no left or interval censoring. Use family='weibull'."
            )
        family = replace(self, event=event_code(source, variable.name))
        strata = f" in {len(np.unique(self.unit.labels(frame))):,} strata" * bool(self.strata)
        note = (
            f"There are {np.sum(status == family.event):,} events{strata}, with "
            f"{self.ties.capitalize()}'s ties."
        )
        return Prepared(family, source, (note,))

    def at(self, block: Frame, eta: Array) -> Hazards:
        # The risk sets do not depend on η, so a block that is kept between passes keeps them.
        if "risk sets" not in block.memo:
            block.memo["risk sets"] = RiskSets(block, self.event, self.ties == "efron")
        return Hazards(block.memo["risk sets"], block, eta, self.unit)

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
