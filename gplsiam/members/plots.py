"""Figures. matplotlib is imported on first use."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from gplsiam.inference import predictor
from gplsiam.inference.residuals import why_not_quantile
from gplsiam.members.checks import Checks
from gplsiam.members.coefficients import Coefficients

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plots(Coefficients, Checks):
    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        residuals: bool = False,
        rug: bool = True,
        alpha: float = 0.05,
        simultaneous: bool = False,
        ax: Any = None,
    ) -> "Figure":
        """Draw a panel for each smooth, from `smooth_estimates`.

        Parameters
        ----------
        terms : str or list of str, optional
            The labels to draw; a label without its group draws all groups.
        residuals : bool
            Add partial residuals.
        rug : bool
            Mark where the rows lie.
        alpha : float
            One less the level of the bands.
        simultaneous : bool
            Draw bands that cover a whole curve at once.
        ax : Axes or sequence of Axes, optional
            One for each panel.
        """
        from gplsiam.inference.panels import panels
        from gplsiam.plots.smooths import plot_smooths

        source = self._rows if residuals else self._source if rug else None
        return plot_smooths(
            panels(self._estimate, terms, source, alpha, simultaneous), residuals, rug, ax
        )

    def plot_index(
        self, *, standardised: bool = True, alpha: float = 0.05, ax: Any = None
    ) -> "Figure":
        """Draw the weights of each index with their intervals, from `index_coefs`.

        Parameters
        ----------
        standardised : bool
            Draw the weights of standardised covariates, which can be compared with each other.
        alpha : float
            One less the level of the intervals.
        ax : Axes or sequence of Axes, optional
            One for each `si` in the formula; its groups share a panel.
        """
        from gplsiam.plots.weights import plot_weights

        calls = {t.label: t.call_label for t in predictor.index_terms(self._estimate).values()}
        return plot_weights(self.index_coefs, calls, standardised, alpha, ax)

    def plot_diagnostics(
        self, *, seed: int = 0, replicates: int | None = None, ax: Any = None
    ) -> "Figure":
        """Draw quantile residuals against fitted values and row order, and their worm plot.

        Parameters
        ----------
        seed : int
            For the randomization of discrete responses.
        replicates : int, optional
            As for `diagnostics`. Several replicates are drawn as a density.
        ax : sequence of three Axes, optional
        """
        from gplsiam.plots.residuals import plot_residuals

        exact = why_not_quantile(self._estimate.family, self._record.response) is None
        kind = "Quantile residual" if exact else "Deviance residual"
        return plot_residuals(self.diagnostics(seed, replicates), kind, self.nobs, ax)
