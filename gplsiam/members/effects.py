"""Contrasts and effects: the numbers that go in an abstract."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from gplsiam.data.loading import OFFSET, is_dask, load_new, load_to_predict, with_inputs
from gplsiam.data.source import Source
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError, check_whole
from gplsiam.inference import attribution, contrasts, differences, effects, predictor
from gplsiam.inference.gradients import Scale
from gplsiam.inference.prediction import checked
from gplsiam.members.fitted import Fitted

Which = Literal["linear", "link", "mean"]


class Effects(Fitted):
    def contrast(
        self,
        data: Any,
        reference: Any,
        average: bool = False,
        *,
        which: Which = "linear",
        exponentiate: bool = False,
        alpha: float = 0.05,
        offset: Any = None,
    ) -> Any:
        """Return the prediction of each row of `data` minus that of `reference`.

        Parameters
        ----------
        data : DataFrame
        reference : DataFrame
            One row, or one for each row of `data`, matched by position. With `lags`, a single row
            stands for a series that never changes.
        average : bool
            Return one row, the mean of the differences.
        which : str
            Subtract on the scale of the link (`"linear"`) or of the `"mean"`.
        exponentiate : bool
            Turn the estimate and its limits into a rate or odds ratio. `se` stays that of its log.
        alpha : float
            One less the level of the intervals.
        offset : str or array, optional
            As for `predict`, for both sides. An offset that was an array cancels on the link scale.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `lower` and `upper`.
        """
        scale = Scale(which, exponentiate, alpha)
        rows, base = (
            checked(self._estimate, self._other_rows(each, scale, offset), blank=True)
            for each in (data, reference)
        )
        return contrasts.contrast(self._widened, rows, base, scale, average)

    def effect(
        self,
        variable: str | Sequence[str],
        at: Any = None,
        reference: Any = None,
        by: str | None = None,
        *,
        which: Which = "linear",
        exponentiate: bool = False,
        alpha: float = 0.05,
        data: Any = None,
    ) -> pd.DataFrame:
        """Return the mean change over the training rows when a column is set to some values.

        The column changes wherever it enters: in every term, expression and offset, at every lag.

        Parameters
        ----------
        variable : str or list of str
            A column of the data, or several to set together.
        at : value or list, optional
            By default its levels, or a grid over its range. For several columns, a dict of those.
        reference : value or "minimum", optional
            What the change is measured from; by default the median, or the first level. The one
            used is in the result's `attrs["reference"]`.
        by : str, optional
            Average within each level of this column.
        which, exponentiate, alpha
            As for `contrast`.
        data : DataFrame, optional
            Average over these rows instead.

        Returns
        -------
        DataFrame
            The values of `by` and `variable`, then `estimate`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> from gplsiam import datasets, gam
        >>> data, truth = datasets.simulate("poisson1", n=3200, seed=0)
        >>> res = gam(truth.formula, data, family="poisson")
        >>> res.effect("x", at=1, reference=0, exponentiate=True)["estimate"].round(1).tolist()
        [2.0]
        """
        names: list[Any] = list(variable) if isinstance(variable, list | tuple) else [variable]
        if not names or len(set(map(str, names))) < len(names):
            raise GPLSIAMError("variable must name a column, or several different ones.")
        scale = Scale(which, exponentiate, alpha)
        rows = None if data is None and self._source is None else self._rows_to_change(data, scale)
        return effects.effect(
            self._widened, self._record.encoder, rows, names, at, reference, by, scale
        )

    def index_effect(
        self,
        label: str | None = None,
        *,
        which: Which = "linear",
        exponentiate: bool = False,
        alpha: float = 0.05,
        data: Any = None,
    ) -> pd.DataFrame:
        """Return the mean change when every covariate of an index rises by one unit.

        With `q=`, the unit is one quantile group.

        Parameters
        ----------
        label : str, optional
            As in `edf`; without its group, all groups. By default every index.
        which, exponentiate, alpha, data
            As for `effect`.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `lower` and `upper` by label, each over the rows of its group.
        """
        scale = Scale(which, exponentiate, alpha)
        rows = self._rows_to_change(data, scale)
        return effects.index_effect(self._widened, self._record.encoder, rows, label, scale)

    def attributable(
        self,
        variable: str,
        reference: Any,
        between: tuple[float | None, float | None] | None = None,
        *,
        alpha: float = 0.05,
        data: Any = None,
    ) -> pd.DataFrame:
        """Return the events that are due to a variable differing from a reference value.

        They are the expected events less those expected with the variable at the reference, in
        every term and at every lag.

        Parameters
        ----------
        variable : str
            A column of the data.
        reference : value or "minimum"
            The one used is in the result's `attrs["reference"]`.
        between : (low, high), optional
            Count only what values in this range cause, such as `(None, 20)` for cold.
        alpha, data
            As for `effect`.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `lower` and `upper` of the `fraction` and the `number` of events.
        """
        rows = self._rows_to_change(data, Scale("mean"), weighted=True)
        return attribution.attributable(
            self._widened, self._record.encoder, rows, variable, reference, between, alpha
        )

    def smooth_difference(
        self,
        label_a: str,
        label_b: str,
        data: Any = None,
        n: int = 200,
        *,
        exponentiate: bool = False,
        alpha: float = 0.05,
    ) -> Any:
        """Return one group's curve minus another's, with a pointwise band.

        Both curves are centred, so the groups' main effects are not in it; `contrast` has those.

        Parameters
        ----------
        label_a, label_b : str
            As in `edf`.
        data : DataFrame, optional
            Compare at these rows, and not on a grid over the range that the curves share. Two
            indices have different axes, so for them this is the plainer comparison.
        n : int
            Points on the grid.
        exponentiate, alpha
            As for `contrast`.

        Returns
        -------
        DataFrame
            `x` on a grid (and `x2` for `te`), then `estimate`, `se`, `lower` and `upper`.
        """
        check_whole("n", n, 2)
        scale = Scale("linear", exponentiate, alpha)
        pair = differences.find_pair(self._estimate, label_a, label_b)
        if data is None:
            return differences.on_grid(self._widened, pair, n, scale)
        variables = predictor.smooths(self._estimate)[pair[0]].variables
        return differences.at_rows(
            self._widened, pair, load_new(data, self._record.encoder, variables), scale
        )

    def _other_rows(
        self, data: Any, scale: Scale, offset: Any = None, weighted: bool = False
    ) -> Source:
        encoder = self._record.encoder
        if offset is None and not scale.is_mean:
            offsets = tuple(each for each in encoder.offsets if each.source != OFFSET)
            encoder = replace(encoder, offsets=offsets)
        steady = bool(encoder.reader.lags) and not is_dask(data) and len(Table(data)) == 1
        return load_to_predict(data, encoder, offset, None, weighted, steady)

    def _rows_to_change(self, data: Any, scale: Scale, weighted: bool = False) -> Source:
        rows = self._rows if data is None else self._other_rows(data, scale, None, weighted)
        if rows.frame is not None and not rows.frame.n:
            raise GPLSIAMError("There is no complete row to average over.")
        return with_inputs(rows, self._record.encoder, data)
