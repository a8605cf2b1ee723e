"""The rows of a fit: which of the user's rows count, and for how much."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._frozen import frozen
from gplsiam._typing import Array, PerRow
from gplsiam.data.encoding.encoder import Encoder, behind_expressions
from gplsiam.data.frame import Frame
from gplsiam.data.new_rows import OFFSET, has_weights, load_new, load_to_predict
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.sources.source import Source
from gplsiam.data.survey import units_of
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, count_rows, warn
from gplsiam.families.survival.episodes import Clock
from gplsiam.formula.spelling import display
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.covariance.meat import Sandwich
from gplsiam.inference.covariance.sampling_error import Sampling
from gplsiam.inference.covariance.sandwich import influences
from gplsiam.inference.effects import populations
from gplsiam.inference.effects.averages import Population
from gplsiam.inference.survival.subjects import among_subjects, as_subjects
from gplsiam.storage.record import Record


@frozen
class FittedRows:
    """`source` holds them encoded, and `table` is the user's. A saved model may have neither."""

    record: Record
    source: Source | None
    table: Any
    is_later_predictor: bool = False

    def required(self) -> Source:
        if self.source is None:
            raise GPLSIAMError(
                "This model was saved without its training rows. Give them to it again by "
                "load(path, data=) or with_data(), or to predict, pass data=."
            )
        return self.source

    @property
    def counts(self) -> Array | None:
        """Mark the rows of the table that are in the subset, complete and of positive weight."""
        origin = getattr(self.source, "origin", None)
        if self.table is None or origin is None or self.source is None or not self.source.frame:
            return None
        places = np.arange(len(self.table)) if origin[1] is None else origin[1]
        return np.isin(np.arange(len(self.table)), places[self.source.frame.weights > 0])

    def encoder(self, scale: Scale | None = None) -> Encoder:
        """Return that of the mean, and without a `scale` or for a quantile of the spread too."""
        encoder, record = self.record.encoder, self.record.dispersion
        if scale and scale.is_risk:
            return encoder.with_strata()
        if record is None or (scale and not scale.spread):
            return encoder
        offsets = {each.key: each for each in record.encoder.offsets}
        return replace(encoder, variables=encoder.variables | record.encoder.variables | offsets)

    def outcomes(self, table: Table) -> pd.Series:
        """Return the response of each row of any table as predictions count it, or NaN."""
        encoder = self.record.encoder
        names = encoder.reader.columns([encoder.response.source])
        if not all(display(name) in table.names for name in names):
            return pd.Series(np.nan, table.index)
        numbered = self.record.estimate.family.numbered
        return load_new(table, encoder, [encoder.response]).series(
            lambda rows, _: numbered(rows["y"])
        )

    def others(
        self, data: Any, scale: Scale, offset: PerRow = None, weighted: bool = False
    ) -> Source:
        """Encode other rows. A single one stands for a series that never changes."""
        encoder = self.encoder(scale)
        if offset is None and not scale.is_mean:
            offsets = tuple(each for each in encoder.offsets if each.source != OFFSET)
            encoder = replace(encoder, offsets=offsets)
        steady = bool(encoder.reader.lags) and len(data := Table.of(data)) == 1
        if not (scale.times and self.clock):
            return load_to_predict(data, encoder, offset, None, weighted, steady)
        # A risk goes through all times, so any that the terms can read will do here.
        time = self.required().reduce(_last_time) if scale.is_risk else scale.times
        rows = load_to_predict(self.at_time(data, time), encoder, offset, None, weighted, steady)
        return rows.with_inputs(behind_expressions(encoder))

    def at_time(self, data: Any, times: Any) -> Any:
        """Return a table with the first of some times as its time at risk, if terms read that."""
        if not (clock := self.clock):
            return data
        if (table := Table.of(data)).is_lazy:
            raise GPLSIAMError("time= takes rows in memory. Use the frame's .compute().")
        column = clock.column(np.full(len(table), np.ravel(times)[0]))
        return table.with_columns({clock.name: column.array})

    @property
    def clock(self) -> Clock | None:
        """The time at risk, if the terms of a Cox model read it."""
        return Clock.of(self.record.encoder) if self.record.estimate.family.has_risk_sets else None

    def weighted(
        self, data: Any, scale: Scale, weights: PerRow, offset: PerRow, is_total: bool = False
    ) -> Source:
        """Return these rows, or `data`, with their weights in an average or in a total.

        The model's weights count in a total, in a risk, and as trials. A survey's total is of its
        population.
        """
        encoder, survey = self.record.encoder, self.record.survey
        family = self.record.estimate.family
        has_own = weights is None and (is_total or scale.is_risk or family.takes_trials)
        if data is None:
            if offset is not None:
                raise GPLSIAMError("offset= describes new rows, so it needs data=.")
            rows, size = self.required(), survey.mean_weight if survey and is_total else 1.0
            if scale.is_risk:
                rows = as_subjects(rows, family.time_keys, weights is None)
            return populations.weighted(rows, encoder, weights, has_own, size)
        if scale.is_risk:
            is_given = has_own and has_weights(data, encoder)
            rows = self.others(data, scale, offset, is_given)
            rows = among_subjects(rows, self.required(), family.time_keys, not has_own)
            rows = rows.mapped(self._with_fitted_weights) if has_own and not is_given else rows
        else:
            has_own = has_own and (is_total or has_weights(data, encoder))
            rows = self.others(data, scale, offset, has_own)
        if weights is None and survey:
            rows = populations.with_sampling_weights(rows, encoder, survey, Table.of(data))
        return populations.weighted(rows, encoder, weights, has_own)

    def _with_fitted_weights(self, rows: Frame) -> Frame:
        """Return subjects with the weights that they had in the fit."""
        if "subject" in rows.columns and (fitted := self.required().frame):
            return Frame(rows.n, rows.columns | {"weights": fitted.own_weights[rows["subject"]]})
        if rows.n > 1:
            raise GPLSIAMError(
                "The model has weights, but data= lacks them. Give what each row counts for, as "
                "weights=."
            )
        return rows

    def sampled(self, rows: Source, data: Any, scale: Scale) -> tuple[Source, Sampling | None]:
        """Return the rows of an average with the error of having drawn them, if a survey did."""
        survey = self.record.survey
        if survey is None or scale.is_risk:
            return rows, None
        if data is not None:
            if survey.design is None or self.table is None or not isinstance(rows, MemorySource):
                return rows, None
            if not (units := units_of(survey.design, Table.of(self.table), Table.of(data))):
                return rows, None
            kept = slice(None) if rows.kept is None else rows.kept
            columns = rows.frame.columns | {key: codes[kept] for key, codes in units.items()}
            rows = replace(rows, frame=Frame(rows.frame.n, columns))
        sandwich = Sandwich(survey=survey)
        given = self.record.estimate, self.required(), sandwich
        return rows, Sampling(sandwich, None if self.is_later_predictor else influences(*given))

    def population(
        self,
        data: Any,
        scale: Scale,
        weights: PerRow = None,
        offset: PerRow = None,
        by: str | None = None,
        is_total: bool = False,
    ) -> Population:
        """Return the rows to average over. A survey's are only a sample of its population."""
        encoder = self.encoder(scale)
        rows = self.weighted(data, scale, weights, offset, is_total)
        if rows.frame is not None and not rows.frame.n:
            raise GPLSIAMError("There is no complete row to average over.")
        if data is not None and encoder.reader.lags:
            n = rows.reduce(lambda frame, _: frame.n)
            lost = len(Table.of(data).whole) - n
            if lost and n < self.record.estimate.n:
                warn(
                    f"Left out of data= for a missing value, or too short a history for the lags: "
                    f"{count_rows(lost)}. For parts of the training rows, use by= or weights=."
                )
        rows, sampling = self.sampled(rows, data, scale)
        rows = rows.with_inputs(behind_expressions(encoder))
        population = populations.grouped(Population(rows, sampling=sampling), encoder, by)
        if scale.times and not scale.is_risk and (clock := self.clock):
            at_time = partial(clock.at, times=scale.times[0])
            return replace(population, rows=population.rows.mapped(at_time))
        return population


def _last_time(frame: Frame, _: int) -> list[float]:
    return list(frame.counted()["y"][-1:])
