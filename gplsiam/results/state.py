"""What every member of the results reads: the record of the fit, and its rows."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.families.survival.episodes import FollowUp
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.averaging.widen import widened
from gplsiam.inference.covariance.family_table import constants
from gplsiam.inference.covariance.meat import Sandwich
from gplsiam.inference.diagnostics.noise_checks import Noise
from gplsiam.inference.predictions.selection import of_predictor
from gplsiam.inference.predictor import smooths
from gplsiam.inference.testing.smooth_tests import smooth_tests
from gplsiam.report.notes.on_fit import DECISIVE, findings, on_decisive_rows
from gplsiam.report.notes.on_noise import on_residuals
from gplsiam.report.notes.on_structure import on_restrictions, on_second_indices, on_small_levels
from gplsiam.results.by_class import class_fits
from gplsiam.results.fitted_rows import FittedRows
from gplsiam.results.recipe import Recipe
from gplsiam.storage.record import Record, Statistics


class Fitted:
    """`_joint` is the fit of all predictors, and `_estimate` that of the one on show."""

    def __init__(
        self,
        record: Record,
        source: Source | None,
        statistics: Statistics | None = None,
        is_quiet: bool = False,
        part: "tuple[Fitted, int] | None" = None,
        recipe: Recipe | None = None,
    ) -> None:
        self._recipe = recipe
        self._table: Any = recipe.data if recipe else None
        self._is_quiet = is_quiet
        self._record = record
        self._source = source
        self._saved = statistics
        self._part = part
        self._number = part[1] if part else 0
        self._joint = estimate = record.estimate
        if statistics is not None and statistics.covariance is not None:
            self._joint = replace(estimate, covariance=statistics.covariance)
        self._estimate = of_predictor(self._joint, self._number)
        if statistics is not None:
            vars(self).update(
                _totals=statistics.totals,
                null_deviance=statistics.null_deviance,
                _joint_widened=estimate,
                notes=record.notes,
                _joint_tests=statistics.smooth_tests,
                _angle_covariance=statistics.angle_covariance,
            )
        self.formula = record.formula
        self.method = record.method
        self.cov_type = record.cov_type
        self._sandwich = (
            None
            if record.cov_type == "nonrobust"
            else Sandwich(record.maxlags, estimate.df, record.survey)
        )
        self.family = estimate.family.name
        self.link = str(self._estimate.family.link)
        self.family_params = estimate.family.params | {
            name: values[0] for name, values in constants(estimate).items()
        }
        self.scale = estimate.noise_scale if record.dispersion else estimate.scale
        self.nobs = estimate.n
        self.df_resid = estimate.df_resid
        self.edf_total = float(estimate.edf.sum())
        self.converged = estimate.converged
        self.n_iter = estimate.n_iter
        self.dropped = record.dropped

    def _require_recipe(self, member: str) -> Recipe:
        if self._recipe is None:
            raise GPLSIAMError(
                f"{member} needs the data that were fitted, which a saved model lacks. Fit it "
                "again."
            )
        return self._recipe

    def _name_rows(self) -> None:
        """Put back the names of rows that saving took out of the notes."""
        if any(note.startswith(DECISIVE) for note in self.notes):
            given = self._joint, self._rows, self._record.response, lambda: self._noise
            named = iter(on_decisive_rows(*given))
            notes = (
                next(named, note) if note.startswith(DECISIVE) else note for note in self.notes
            )
            vars(self)["notes"] = tuple(notes)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """The notes under the summary."""
        return (
            *self._record.notes,
            *findings(self._joint, self._rows, self._record.response, lambda: self._noise),
            *on_restrictions(self._joint),
            *on_second_indices(self._joint, self._rows, lambda: self._noise, self._sandwich),
            *on_small_levels(self._joint, self._record.encoder, self._rows, self._record.response),
            *self._notes_on_residuals,
        )

    @cached_property
    def _noise(self) -> Noise:
        """The one pass over some rows that the notes share."""
        return Noise.of(self._joint, self._rows)

    @cached_property
    def _notes_on_residuals(self) -> list[str]:
        record = self._record
        return on_residuals(
            self._joint, record.encoder, lambda: self._noise, record.response, record.cov_type
        )

    @cached_property
    def _joint_widened(self) -> Estimate:
        """The estimate for intervals. A saved one has been widened, or predates that."""
        return self._part[0]._joint_widened if self._part else widened(self._joint, self._rows)

    @cached_property
    def _widened(self) -> Estimate:
        return of_predictor(self._joint_widened, self._number)

    def _for(self, which: str, is_widened: bool = True) -> Estimate:
        """Return the fit that gives a quantity. One of the response needs all predictors."""
        is_apart = self._part or self._joint.family.causes
        if which in ("mean", "response", "quantile", "probability") and not is_apart:
            return self._joint_widened if is_widened else self._joint
        return self._widened if is_widened else self._estimate

    @property
    def _tabled(self) -> Estimate:
        """The estimate whose coefficients are listed: that on show, or that of all classes."""
        return self._joint if class_fits(self) else self._estimate

    @cached_property
    def _joint_tests(self) -> Array:
        if self._part:
            return self._part[0]._joint_tests
        is_chosen = [term.label in self._joint.chosen for term in smooths(self._joint).values()]
        if all(is_chosen):
            return np.full((len(is_chosen), 2), np.nan)
        tests = smooth_tests(self._joint, self._rows, self._record.response, self._sandwich)
        return np.where(np.array(is_chosen)[:, None], np.nan, tests)

    @property
    def _tests(self) -> Array:
        is_own = [term.predictor == self._number for term in smooths(self._joint).values()]
        return self._joint_tests[np.array(is_own, bool)]

    @property
    def _fitted_rows(self) -> FittedRows:
        return FittedRows(self._record, self._source, self._table, bool(self._number))

    @cached_property
    def _follow_up(self) -> FollowUp:
        if self._part:
            return self._part[0]._follow_up
        return FollowUp.of(self._fitted_rows.required(), self._record.encoder, self._joint.family)

    @property
    def _rows(self) -> Source:
        """The rows as the likelihood takes them: of a Cox model, its episodes."""
        if self._joint.family.has_risk_sets:
            return self._follow_up.rows
        return self._fitted_rows.required()

    @property
    def _fits(self) -> tuple[Self, ...]:
        """One for each imputation."""
        return (self,)

    @property
    def _complete_df(self) -> float:
        """The degrees of freedom from which the pooling of imputations starts."""
        estimate = self._joint
        counted = estimate.family.count(estimate.n)
        return min(estimate.df, self.df_resid - estimate.n + counted)
