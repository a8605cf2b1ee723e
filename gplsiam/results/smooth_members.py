"""The size, the test and the curve of each smooth."""

from typing import Any

import pandas as pd

from gplsiam.data.new_rows import load_new
from gplsiam.errors import check_whole
from gplsiam.inference import predictor
from gplsiam.inference.covariance import coefficients as coefs
from gplsiam.inference.predictions import bands
from gplsiam.results.by_class import by_label, stacked, summed
from gplsiam.results.state import Fitted


class Smooths(Fitted):
    @property
    @summed
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each curve, without those of its direction.

        Over several classes they are added up; `smooth_table` has those of each.
        """
        return coefs.smooth_sizes(self._estimate)["edf"]

    @property
    @stacked
    def sp(self) -> pd.Series:
        """Each smooth's λ on the paper's scale. A `te` has `<label>[1]` and `<label>[2]`."""
        return coefs.smoothing_parameters(self._estimate)

    @property
    @stacked
    def smooth_table(self) -> pd.DataFrame:
        """`edf`, `k`, `sp`, and the `statistic` and `pvalue` of a test that the smooth is zero.

        The test of an index allows for the search. For `te`, `sp` is the geometric mean.
        """
        table = coefs.smooth_sizes(self._estimate)
        return table.assign(statistic=self._tests[:, 0], pvalue=self._tests[:, 1])

    @by_label
    def smooth_estimates(
        self,
        label: str,
        data: Any = None,
        n: int = 200,
        alpha: float = 0.05,
        simultaneous: bool = False,
        derivative: bool = False,
        *,
        seed: int = 0,
        intercept: bool = False,
    ) -> Any:
        """Return a curve with its band, which allows for the estimated λ and direction.

        Parameters
        ----------
        label : str
            As in `smooth_table`.
        data : DataFrame, optional
            Evaluate the curve at each of these rows, whatever its group, and not on a grid.
        n : int
            Points on the grid, or on each side of it for `te`.
        alpha : float
            One less the level of the band.
        simultaneous : bool
            Cover the whole curve, or all rows of `data`, at once and not each point alone.
        derivative : bool
            Return the slope of the curve.
        seed : int
            For the simulation behind a simultaneous band.
        intercept : bool
            Include the error of the intercept, so that the band never narrows to zero.

        Returns
        -------
        DataFrame
            `x` (and `x2` for `te`), `fit`, `se`, `lower` and `upper`, on the link scale.
        """
        check_whole("n", n, 2)
        check_whole("seed", seed, 0)
        estimate = self._widened
        i = bands.find_smooth(self._estimate, label)
        band = bands.Band(alpha, simultaneous, derivative, seed, intercept)
        if data is None:
            return bands.on_grid(estimate, i, n, band)
        source = load_new(data, self._record.encoder, predictor.smooths(estimate)[i].reads)
        return bands.at_rows(estimate, i, source, band)
