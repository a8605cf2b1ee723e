"""What every member of the results reads: the record of the fit, and its rows."""

from functools import cached_property

from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.averaging.widen import widened
from gplsiam.inference.covariance.meat import Sandwich
from gplsiam.report.notes.on_fit import findings
from gplsiam.report.notes.on_noise import on_residuals
from gplsiam.storage.record import Record, Statistics


class Fitted:
    def __init__(
        self,
        record: Record,
        source: Source | None,
        statistics: Statistics | None = None,
        is_quiet: bool = False,
    ) -> None:
        self._is_quiet = is_quiet
        self._record = record
        self._source = source
        self._saved = statistics
        self._estimate = estimate = record.estimate
        if statistics is not None:
            vars(self).update(
                _likelihood=statistics.likelihood,
                null_deviance=statistics.null_deviance,
                _widened=estimate,
                notes=record.notes,
                _tests=statistics.smooth_tests,
                _angle_covariance=statistics.angle_covariance,
            )
        self.formula = record.formula
        self.method = record.method
        self.cov_type = record.cov_type
        self._sandwich = None if record.cov_type == "nonrobust" else Sandwich(record.maxlags)
        self.family = estimate.family.name
        self.link = str(estimate.family.link)
        self.family_params = estimate.family.params
        self.scale = estimate.noise_scale if record.dispersion else estimate.scale
        self.nobs = estimate.n
        self.df_resid = estimate.df_resid
        self.edf_total = float(estimate.edf.sum())
        self.converged = estimate.converged
        self.n_iter = estimate.n_iter
        self.dropped = record.dropped

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """The notes under the summary."""
        return (
            *self._record.notes,
            *findings(self._estimate, self._rows, self._record.response),
            *self._notes_on_residuals,
        )

    @cached_property
    def _notes_on_residuals(self) -> list[str]:
        record = self._record
        return on_residuals(
            self._estimate, record.encoder, self._rows, record.response, record.cov_type
        )

    @cached_property
    def _widened(self) -> Estimate:
        """The estimate for intervals. A saved one has been widened, or predates that."""
        return widened(self._estimate, self._rows)

    @property
    def _rows(self) -> Source:
        if self._source is None:
            raise GPLSIAMError(
                "This model was saved without its training rows. Save it with include_data=True, "
                "or to predict, pass data=."
            )
        return self._source
