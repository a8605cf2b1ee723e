"""What every member of the results reads: the record of the fit, and its rows."""

from typing import TYPE_CHECKING

from gplsiam.data.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.record import Record, Statistics

if TYPE_CHECKING:
    pass


class Fitted:
    def __init__(
        self, record: Record, source: Source | None, statistics: Statistics | None = None
    ) -> None:
        self._record = record
        self._source = source
        self._estimate = estimate = record.estimate
        if statistics is not None:
            vars(self).update(
                _likelihood=statistics.likelihood,
                null_deviance=statistics.null_deviance,
                _tests=statistics.smooth_tests,
                _angle_covariance=statistics.angle_covariance,
            )
        self.formula = record.formula
        self.method = record.method
        self.cov_type = record.cov_type
        self.family = estimate.family.name
        self.link = str(estimate.family.link)
        self.family_params = estimate.family.params
        self.scale = estimate.scale
        self.nobs = estimate.n
        self.df_resid = estimate.df_resid
        self.edf_total = float(estimate.edf.sum())
        self.converged = estimate.converged
        self.n_iter = estimate.n_iter
        self.notes = record.notes
        self.dropped = record.dropped

    @property
    def _rows(self) -> Source:
        if self._source is None:
            raise GPLSIAMError(
                "This model was saved without its training rows. Save it with include_data=True, "
                "or to predict, pass data=."
            )
        return self._source
