"""The residuals and checks of Cox models, for each of their causes, and of matched sets."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.inference.diagnostics import conditional_residuals
from gplsiam.inference.diagnostics.residual_table import ranked, thinned
from gplsiam.inference.survival import cox_checks
from gplsiam.inference.survival.cox_fit import CoxFit
from gplsiam.likelihoods.units import in_memory
from gplsiam.report.notes.on_hazards import on_proportional_hazards
from gplsiam.report.notes.on_noise import on_matched_counts
from gplsiam.results.check_members import Checks, check_draws
from gplsiam.results.horizons import Horizons
from gplsiam.results.joining import joined_by, mean, shared, tests


class CoxChecks(Checks, Horizons):
    @property
    @shared
    def causes(self) -> dict[Any, Self]:
        """The results of each competing cause's hazard, by its label."""
        return dict(zip(self._joint.family.causes, self.predictors))

    @property
    def _of_cause(self) -> CoxFit:
        return CoxFit.of(self._estimate, self._follow_up.of_cause(self._number))

    def _by_cause(self, member: str, compute: Callable[[Self], Any], axis: int = 0) -> Any:
        """Return a result of one cause, or those of all side by side."""
        if not self._joint.family.has_risk_sets:
            raise GPLSIAMError(f"{member} needs family='cox'; this fit is {self.family}.")
        if self._part or not self.causes:
            return compute(self)
        found = {cause: compute(each) for cause, each in self.causes.items()}
        if all(isinstance(each, float) for each in found.values()):
            return pd.Series(found).rename_axis("cause")
        return pd.concat(found, axis=axis, names=["cause"])

    @property
    @joined_by(mean)
    def concordance(self) -> Any:
        """Harrell's C of a Cox model, within its strata; a series for competing causes."""
        return self._by_cause(
            "concordance", lambda fit: cox_checks.fitted_concordance(fit._of_cause)
        )

    def _martingale(self, is_deviance: bool) -> pd.Series:
        subjects = self._follow_up.subjects
        values = cox_checks.martingale(self._cohort, self._number, is_deviance)
        return subjects.labelled(values)

    @property
    def resid_martingale(self) -> Any:
        """For a Cox model, each row's event less the number expected; a column for each cause."""
        return self._by_cause(
            "resid_martingale", partial(CoxChecks._martingale, is_deviance=False), 1
        )

    @property
    def resid_deviance(self) -> Any:
        """The deviance residuals, not divided by the root of the scale."""
        if not self._joint.family.has_risk_sets:
            return super().resid_deviance
        return self._by_cause("resid_deviance", partial(CoxChecks._martingale, is_deviance=True), 1)

    @property
    def resid_schoenfeld(self) -> pd.DataFrame:
        """For a Cox model, a row for each event, and a column for each coefficient and curve."""
        return self._by_cause("resid_schoenfeld", lambda fit: cox_checks.schoenfeld(fit._of_cause))

    @property
    def _intervals(self) -> MemorySource:
        """The probabilities between which each row's response lies, given its stratum."""
        rows = in_memory(self._whole._fitted_rows.required())
        if self._joint.family.has_risk_sets:
            return replace(rows, frame=conditional_residuals.of_cohort(self._cohort))
        return rows.mapped(partial(conditional_residuals.of_sets, self._joint))

    def _drawn(self, seed: int, count: int) -> tuple[Source, Callable[[Frame, int], Array]]:
        if not self._joint.family.takes_strata:
            return super()._drawn(seed, count)
        check_draws(seed, count)
        return self._intervals, partial(conditional_residuals.drawn, seed, count)

    def _diagnostics(self, seed: int, replicates: int | None) -> pd.DataFrame:
        if not self._joint.family.takes_strata:
            return super()._diagnostics(seed, replicates)
        rows, draw = self._drawn(seed, 1 if replicates is None else replicates)
        frame = thinned(rows, self.nobs, seed)
        kept = in_memory(rows).kept
        places = frame["row"] if kept is None else kept[frame["row"]]
        beside = {
            key: frame[key] for key in ("fitted", "time", "schoenfeld") if key in frame.columns
        }
        return ranked(places, draw(frame, 0).T, **beside)

    @joined_by(tests)
    def test_proportional_hazards(self) -> pd.DataFrame:
        """Test that no term's effect changes with time, as R's `cox.zph` does.

        Unlike that, it follows robust errors, clusters and a design.

        Returns
        -------
        DataFrame
            `statistic`, `df` and `pvalue` for any cause and each term, and for all terms as
            `GLOBAL`. A smooth is tested for a change in the height of its fitted curve. What
            changes with time in the model already is left out.
        """
        return self._by_cause("test_proportional_hazards()", CoxChecks._proportional_hazards)

    def _proportional_hazards(self) -> pd.DataFrame:
        subjects = self._follow_up.subjects.frame.counted()
        return cox_checks.proportional_hazards(self._of_cause, subjects, self._sandwich)

    @cached_property
    def _notes_on_residuals(self) -> list[str]:
        family = self._joint.family
        if not family.unit.is_divisible and not family.takes_labels:
            return on_matched_counts(self._joint, self._rows, self._record.cov_type)
        if not family.has_risk_sets:
            return super()._notes_on_residuals
        subjects, encoder = self._follow_up.subjects.frame.counted(), self._record.encoder
        fits = self.causes if self.causes and not self._part else {None: self}
        return [
            note
            for cause, fit in fits.items()
            for note in on_proportional_hazards(
                fit._estimate,
                encoder,
                subjects,
                fit._proportional_hazards()["pvalue"],
                cause,
                len(fits),
            )
        ]
