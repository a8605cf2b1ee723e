"""Predictions at the training rows or at new ones."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from gplsiam._typing import Array, PerRow
from gplsiam.data.frame import Frame
from gplsiam.data.new_rows import load_new, load_to_predict, rows_without_history
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.sources.source import Source
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, check_choice, check_whole, count_rows, warn
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference import predictor
from gplsiam.inference.answers import in_memory
from gplsiam.inference.predictions import simulation
from gplsiam.inference.predictions.intervals import Prediction
from gplsiam.inference.predictions.prediction import predict, warn_if_unknown
from gplsiam.inference.predictions.selection import (
    Labels,
    design_matrix,
    design_names,
    encoder_for,
    extrapolating,
    kept_labels,
    only,
)
from gplsiam.results.by_class import class_fits, named, of_category, require_one_class
from gplsiam.results.joining import joined_by, mean, shared
from gplsiam.results.noise_members import NoiseModel

Extrapolation = Literal["linear", "constant"]


def _mean_prediction(values: list[Any], _: Any, arguments: dict[str, Any]) -> Any:
    if arguments["which"] in ("index", "design"):
        raise GPLSIAMError(
            f"which={arguments['which']!r} means something else in each imputation. See .fits."
        )
    return mean(values)


def _joined_predictions(values: list[Prediction], pooled: Any, _: Any) -> Prediction:
    return Prediction([each._parts[0] for each in values], pooled._complete_df)


class Predictions(NoiseModel):
    @property
    @shared
    def fittedvalues(self) -> Any:
        """The fitted means; of a multinomial fit, the probabilities."""
        return self.predict()

    @joined_by(_mean_prediction)
    def predict(
        self,
        data: Any = None,
        which: Literal[
            "mean", "linear", "terms", "index", "scale", "design", "quantile", "probability"
        ] = "mean",
        *,
        q: float | Sequence[float] | None = None,
        offset: PerRow = None,
        terms: Labels = None,
        exclude: Labels = None,
        extrapolate: Extrapolation = "linear",
    ) -> Any:
        """Predict at new rows, or at the training rows.

        Parameters
        ----------
        data : DataFrame, optional
            A row with a missing value, or without the earlier rows that `lags` needs, gives NaN.
            Rows far outside the training range warn.
        which : str
            The `"mean"`, the `"linear"` predictor, the `"terms"` that add up to it, the value of
            each `"index"`, or the `"scale"`, which for a Gaussian response is its variance. The
            `"design"` matrix times `params`, plus any offset, is the linear predictor. Also a
            `"quantile"` of the response, or the `"probability"` of each category. A multinomial
            fit gives those in place of a mean, and the linear predictor and terms of each class.
        q : float or list of float, optional
            The level of the quantile. A list gives a column for each.
        offset : str or array, optional
            The new rows' offset, if the model got `offset=`. Needed if that was an array.
        terms, exclude : str or list of str, optional
            The labels of the terms to keep, or to set to zero. An excluded smooth needs no data.
        extrapolate : str
            Beyond its training range a curve goes on as a `"linear"` one, or stays `"constant"`.

        Returns
        -------
        Series or DataFrame
            On the index of `data`.
        """
        check_choice(
            "which",
            which,
            ("mean", "linear", "terms", "index", "scale", "design", "quantile", "probability"),
        )
        if (which == "quantile") != (q is not None):
            raise GPLSIAMError("which='quantile' and q= go together; give both or neither.")
        if (fits := class_fits(self)) and which in ("linear", "terms", "index"):
            kept = (
                None
                if terms is None and exclude is None
                else kept_labels(self._joint, terms, exclude)
            )
            return _of_classes(fits, data, which, kept, offset=offset, extrapolate=extrapolate)
        if which == "design":
            require_one_class(self, "which='design'")
        if offset is not None and (which == "index" or (which == "scale" and self.dispersion)):
            warn(f"offset= belongs to the mean, and is not used for which={which!r}.")
        if which == "scale":
            if self.dispersion:
                return self.dispersion.predict(data, terms=terms, exclude=exclude) * self.scale
            rows = self._new_rows(self._estimate, data, offset, None, False)
            return rows.series(partial(_constant, self.scale))
        chosen = only(self._for(which, is_widened=False), terms, exclude)
        estimate = extrapolating(chosen, extrapolate)
        if which == "index" and data is not None:
            indices = predictor.index_terms(estimate).values()
            source = load_new(data, self._record.encoder, [v for t in indices for v in t.variables])
        else:
            source = self._new_rows(estimate, data, offset, None, q is not None)
        if which == "design":
            compute = partial(design_matrix, self._estimate, estimate)
            return source.table(compute, design_names(self._estimate))
        values = predict(estimate, source, which, bool(self._record.encoder.offsets), q=q)
        if which == "mean" and data is not None:
            warn_if_unknown(estimate, source, self._record.response)
        if which == "terms" and chosen is not self._estimate:
            gone = set(values.columns) - kept_labels(self._estimate, terms, exclude) - {"offset"}
            return values.drop(columns=sorted(gone))
        return values

    def _predict_every_row(self, data: Any, which: str, extrapolate: str) -> Any:
        """Predict with a warning in place of NaN, for rows that must all be scored.

        Under `time=`, the training rows lend their values to the lags of these.
        """
        encoder, table = self._record.encoder, Table.of(data)
        timeline, count = encoder.reader.timeline, len(table)
        if encoder.reader.looks_back and timeline and timeline.time and self._table is not None:
            past = self._table[timeline.is_other(Table(self._table), table)]
            table = Table(pd.concat([table.data, past[table.data.columns]], ignore_index=True))
        source = load_to_predict(table, encoder, None, None, False, steady=True)
        assert isinstance(source, MemorySource)
        kept = np.arange(source.frame.n) if source.kept is None else source.kept
        given_rows = np.flatnonzero(kept < count)
        source = MemorySource(source.frame.take(given_rows), pd.RangeIndex(count), kept[given_rows])
        if short := rows_without_history(table, encoder)[:count].sum():
            warn(
                f"The history of {count_rows(int(short))} is not all at hand, so the nearest later "
                "values of their series stand in for it."
            )
        estimate = extrapolating(self._joint, extrapolate)
        return predict(estimate, source, which, bool(encoder.offsets), blank=False)

    @joined_by(_joined_predictions)
    def get_prediction(
        self,
        data: Any = None,
        *,
        offset: PerRow = None,
        weights: PerRow = None,
        which: Literal["mean", "linear", "quantile", "probability"] = "mean",
        q: float | None = None,
        category: Any = None,
        terms: Labels = None,
        exclude: Labels = None,
        extrapolate: Extrapolation = "linear",
    ) -> Prediction:
        """Predict with intervals; call `summary_frame()` on the result.

        Parameters
        ----------
        data : DataFrame, optional
            By default the training rows.
        offset : str or array, optional
            As for `predict`.
        weights : str or array, optional
            The new rows' weights or numbers of trials, for the interval of an observation. By
            default they are read from `data` as in training.
        which : str
            The `"mean"`, the `"linear"` predictor with errors on the link scale, a `"quantile"` of
            the response, such as a return level, or the `"probability"` of a category.
        q, category : optional
            The level of the quantile, and the category. On the link scale, the multinomial class
            whose log odds are meant.
        terms, exclude, extrapolate
            As for `predict`.

        Returns
        -------
        Prediction
        """
        check_choice("which", which, ("mean", "linear", "quantile", "probability"))
        fit = self
        if self.classes and which == "linear":
            fit, category = of_category(self, category), None
        scale = fit._scale(which, q=q, category=category)
        estimate = extrapolating(only(fit._for(which), terms, exclude), extrapolate)
        if self.classes and which == "mean":
            estimate.family.mean(np.zeros(0))  # refused now, and not only by summary_frame()
        rows = partial(fit._new_rows, estimate, data, offset, weights)
        return Prediction.of(estimate, scale, rows)

    @shared
    def sample(
        self,
        n: int,
        data: Any = None,
        which: Literal["mean", "linear", "response"] = "mean",
        seed: int = 0,
        *,
        offset: PerRow = None,
        weights: PerRow = None,
    ) -> Any:
        """Draw from the posterior of the predictions, or simulate new responses.

        Parameters
        ----------
        n : int
            The number of draws.
        data : DataFrame, optional
            By default the training rows.
        which : str
            The `"mean"`, the `"linear"` predictor, or a `"response"` about each drawn mean. Under
            `rho`, the responses of a series are correlated.
        seed : int
        offset, weights
            As for `get_prediction`.

        Returns
        -------
        DataFrame
            On the index of `data`, with a column for each draw.
        """
        check_whole("n", n, 1)
        check_whole("seed", seed, 0)
        check_choice("which", which, ("mean", "linear", "response"))
        is_response = which == "response"
        if which == "linear":
            require_one_class(self, "which='linear'")
        if weights is not None and not is_response:
            warn("weights= only changes the draws of which='response', and is not used.")
        parts = []
        # Imputations share the draws out among them.
        for j, (fit, draws) in enumerate(
            zip(self._fits, np.array_split(np.arange(n), len(self._fits)))
        ):
            if not len(draws):
                break
            estimate, is_placed = fit._for(which), is_response and bool(fit.rho)
            rows = fit._new_rows(estimate, data, offset, weights, is_response, is_placed)
            stream = seed * len(self._fits) + j
            parts.append(simulation.sample(estimate, rows, len(draws), which, stream, fit.rho))
        return (
            parts[0] if len(parts) == 1 else pd.concat(in_memory(parts), axis=1, ignore_index=True)
        )

    def _new_rows(
        self,
        estimate: Estimate,
        data: Any,
        offset: PerRow,
        weights: PerRow,
        weighted: bool,
        placed: bool = False,
    ) -> Source:
        weighted &= not estimate.family.has_frequencies
        if data is not None and weighted and estimate.family.has_variance:
            rows = load_to_predict(
                data, self._encoder_of_both, offset, weights, weighted, placed=placed
            )
            return self._with_scale(rows)
        if data is not None:
            encoder = self._record.encoder
            if len(estimate.terms) < len(self._joint.terms):
                encoder = encoder_for(estimate, encoder)
            return load_to_predict(data, encoder, offset, weights, False, placed=placed)
        if offset is not None or weights is not None:
            raise GPLSIAMError("offset= and weights= describe new rows, so they need data=.")
        return self._fitted_rows.required()


def _of_classes(
    fits: dict[Any, Any], data: Any, which: str, kept: set[str] | None, **options: Any
) -> Any:
    """Return the predictions of several classes side by side, from any terms that are `kept`."""
    if which == "index":
        fits = {k: fit for k, fit in fits.items() if predictor.owned_indices(fit._estimate)} or fits
    tables = []
    for label, fit in fits.items():
        names = predictor.part_names(fit._estimate)
        terms = None if kept is None else [name for name in names if f"{label}:{name}" in kept]
        predicted = fit.predict(data, which, terms=terms, **options)
        tables.append(
            predicted.to_frame(label) if which == "linear" else named(label, predicted, axis=1)
        )
    if not hasattr(tables[0], "compute"):
        return pd.concat(tables, axis=1)
    return tables[0].map_partitions(
        lambda *parts: pd.concat(parts, axis=1), *tables[1:], align_dataframes=False
    )


def _constant(value: float, frame: Frame, _: int) -> Array:
    return np.full(frame.n, value)
