"""The correlation of the rows, and the model of their scale."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.frame import Frame, offset_key
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError, check_whole
from gplsiam.fitting.estimate import Estimate
from gplsiam.formula.parse import BETWEEN_FORMULAS
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.covariance.meat import Sandwich
from gplsiam.inference.diagnostics.autocorrelation import autocorrelations
from gplsiam.noise.scale import squared_residuals, with_scale
from gplsiam.noise.spread import (
    constant_spread,
    modelled_spread,
    moves_with_scale,
    variance_of_log_scale,
)
from gplsiam.results.by_class import class_fits
from gplsiam.results.joining import joined_by, mean, shared
from gplsiam.results.state import Fitted

# Under the identity, the response may itself be a log.
_LOG_LINKS = ("log", "logit", "cloglog", "loglog", "identity")


class NoiseModel(Fitted):
    @property
    @joined_by(mean)
    def rho(self) -> float:
        """The correlation of neighbouring rows: as given or estimated, and else 0."""
        return self._record.rho or 0.0

    @property
    def rho_se(self) -> float:
        """The standard error of `rho`, which is 0 unless it was estimated."""
        return self._record.rho_error or 0.0

    @cached_property
    def dispersion(self) -> Self | None:
        """The model of the log of the scale, with tables, plots and effects of its own, or None."""
        if (record := self._record.dispersion) is None:
            return None if self.classes else self._later_predictors.get("scale")
        rows = self._source and squared_residuals(self._estimate, record.encoder, self._source)
        return type(self)(record, rows, self._saved and self._saved.dispersion)

    @cached_property
    def predictors(self) -> tuple[Self, ...]:
        """The results of each predictor: these first, then any others or that of `dispersion`.

        Of several `classes`, the first has results of its own too.
        """
        if self._record.dispersion and self.dispersion:
            return self, self.dispersion
        if self._part:
            return (self,)
        record = self._record
        formulas = record.formula.split(BETWEEN_FORMULAS)
        others = []
        for number, keys in enumerate(record.encoder.later_offsets, 1):
            offsets = tuple(record.encoder.variables[key] for key in keys)
            encoder = replace(record.encoder, offsets=offsets, offset_argument=False)
            predictor_record = replace(record, formula=formulas[number], encoder=encoder)
            rows = self._source and self._source.mapped(partial(_with_offset_of, number))
            others.append(type(self)(predictor_record, rows, self._saved, part=(self, number)))
        if not (others and self._joint.family.classes):
            return (self, *others)
        predictor_record = replace(record, formula=formulas[0])
        return (type(self)(predictor_record, self._source, self._saved, part=(self, 0)), *others)

    @property
    @shared
    def classes(self) -> dict[Any, Self]:
        """The results of each multinomial class's log odds against the first, by its label."""
        return dict(zip(self._joint.family.classes[self._number :], self.predictors))

    @property
    def _later_predictors(self) -> dict[str, Self]:
        names = [name for name, _ in self._joint.family.further_predictors] or ["dispersion"]
        return dict(zip(names, self.predictors[1:]))

    def autocorrelation(self, lags: int = 30) -> pd.DataFrame:
        """Return the autocorrelations of the Pearson residuals within each series, less any `rho`.

        Parameters
        ----------
        lags : int
            The longest lag.

        Returns
        -------
        DataFrame
            By `lag`: the `autocorrelation`, and the `limit` that independent rows pass one time in
            twenty. Those of a multinomial fit are of the classes in turn, by `class` and `lag`.
        """
        check_whole("lags", lags, 1)
        if fits := class_fits(self):
            found = {label: fit.autocorrelation(lags) for label, fit in fits.items()}
            return pd.concat(found, names=["class"])
        if self._part and self.classes:
            return autocorrelations(self._joint, self._part[0]._rows, lags, self._number)
        return autocorrelations(self._joint, self._rows, lags)

    @property
    def _encoder_of_both(self) -> Encoder:
        """An encoder for the variables of the mean and of the scale."""
        return self._fitted_rows.encoder()

    def _scale(self, *arguments: Any, **options: Any) -> Scale:
        """Return the scale to report on, with what this fit must add to it."""
        scale, totals = Scale(*arguments, **options), self._estimate.linear_totals
        if scale.exponentiate and (link := self._estimate.family.link.name) not in _LOG_LINKS:
            raise GPLSIAMError(
                f"Under the {link} link, exponentiate=True gives no ratio of anything. For that of "
                "the means, use which='mean' and ratio=True."
            )
        if totals is not None:
            level = totals @ self._estimate.term_theta(0) / self._record.response.total_weight
            scale = replace(scale, level=float(level))
        if scale.q is None or not self._joint.family.has_variance:
            return scale
        model = self._scale_model
        spread = modelled_spread(*model) if model else constant_spread(self._scale_variance)
        return replace(scale, spread=spread._replace(moves=self._scale_moves))

    @property
    def _scale_model(self) -> tuple[Estimate, Encoder] | None:
        record = self._record.dispersion
        return (self.dispersion._widened, record.encoder) if record and self.dispersion else None

    @cached_property
    def _scale_moves(self) -> Array | None:
        """The covariance of θ with the errors of the scale, which only a sandwich measures."""
        if self._saved and self._saved.scale_variance is not None:
            return self._saved.scale_moves
        if not (self._sandwich and self._scale_variance) or self._source is None:
            return None
        is_clustered = self._record.cov_type == "cluster"
        given = self._source, self._sandwich, is_clustered, self._scale_model
        return moves_with_scale(self._joint, *given)

    @cached_property
    def _scale_variance(self) -> float:
        """That of the log of a constant scale."""
        if self._saved and self._saved.scale_variance is not None:
            return self._saved.scale_variance
        return variance_of_log_scale(self._joint, self._source, self._sandwich or Sandwich())

    def _with_scale(self, rows: Source) -> Source:
        record = self._record.dispersion
        return rows if record is None else with_scale(record.estimate, record.encoder, rows)


def _with_offset_of(number: int, frame: Frame) -> Frame:
    columns = {key: column for key, column in frame.columns.items() if key != "offset"}
    offset = frame.columns.get(offset_key(number))
    return Frame(frame.n, columns | ({} if offset is None else {"offset": offset}))
