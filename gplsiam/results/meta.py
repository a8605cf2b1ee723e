"""`meta`: one variable's effects, pooled over separate fits such as those of cities."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np
import pandas as pd
import scipy

from gplsiam._typing import TINY, Array, AxesLike
from gplsiam.errors import GPLSIAMError, listing
from gplsiam.inference.answers import MOMENTS
from gplsiam.inference.covariance.gradients import Scale
from gplsiam.inference.effects.effect_values import Points
from gplsiam.inference.effects.targets import Oriented
from gplsiam.inference.meta_analysis import Model, Studies
from gplsiam.results.effect_members import Effects
from gplsiam.results.fitted_model import GPLSIAMResults
from gplsiam.results.joining import answer_of
from gplsiam.results.pooled import PooledResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_QUANTILES = (0.01, 0.1, 0.25, 0.75, 0.9, 0.99)
# Even steps in a normal variable, from the 1st to the 99th percentile.
_FINE = np.round([NormalDist().cdf(z) for z in np.linspace(-2.3263, 2.3263, 41)], 4)


def meta(
    fits: Mapping[Any, Any] | Sequence[Any],
    variable: str,
    quantiles: float | Sequence[float] | None = None,
    reference: float | Literal["minimum"] | None = None,
    *,
    at: float | Sequence[float] | None = None,
    lag: int | tuple[int, int] | None = None,
    exponentiate: bool = False,
    alpha: float = 0.05,
) -> "MetaResults":
    """Pool the effects of a variable over fits, by multivariate random-effects meta-analysis.

    Parameters
    ----------
    fits : mapping or list
        Fitted models of independent data by name, such as one for each city. Their formulas may
        differ, but not the scale of their effects.
    variable : str
        As for `effect`.
    quantiles : list of float, optional
        Compare the fits at these quantiles of each one's own rows; by default 0.01, 0.1, 0.25,
        0.75, 0.9 and 0.99.
    reference : float or "minimum", optional
        What effects are measured from: a quantile, by default 0.5, or with `at` a value.
        `"minimum"` is that of the pooled curve over all lags.
    at : list of float, optional
        Instead, compare the fits at the same values. Each counts only within its own range.
    lag, exponentiate, alpha
        As for `effect`, with one lag or one range.

    Returns
    -------
    MetaResults

    Examples
    --------
    >>> from gplsiam import datasets, gam, meta
    >>> cities = {j: datasets.simulate("poisson1", n=800, seed=j)[0] for j in range(4)}
    >>> fits = {j: gam("y ~ x + s(z1)", own, "quasipoisson") for j, own in cities.items()}
    >>> list(meta(fits, "z1", quantiles=[0.1, 0.9]).effects)
    ['quantile', 'z1', 'estimate', 'se', 'lower', 'upper']
    """
    named = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(np.ravel([fits])))
    _check_fits(named)
    if at is not None and quantiles is not None:
        raise GPLSIAMError("Give either quantiles= or at=, not both.")
    if not isinstance(variable, str) or isinstance(lag, str | list | np.ndarray):
        raise GPLSIAMError("meta takes one variable, and one lag or one range such as (0, 3).")
    if at is not None and reference is None:
        raise GPLSIAMError(
            "With at=, give reference= too: the value that effects are measured from."
        )
    is_relative, scale = at is None, Scale("linear", exponentiate, alpha)
    points = _numbers(at if at is not None else _QUANTILES if quantiles is None else quantiles)
    if is_minimum := isinstance(reference, str) and reference == "minimum":
        reference = 0.5 if is_relative else float(np.median(points))
    base = _numbers(0.5 if reference is None else reference)
    if len(base) > 1 or (is_relative and not all(0 <= point <= 1 for point in (*points, *base))):
        raise GPLSIAMError(
            "reference= is a level from 0 to 1, as quantiles= are. For one value in the "
            "variable's own units, give at= too."
        )
    chosen = float(base[0])
    if is_minimum:
        curve = MetaResults(named, variable, points, chosen, is_relative, None, scale).curves[0]
        chosen = float(curve.iloc[curve["estimate"].argmin(), 0])
    return MetaResults(named, variable, points, chosen, is_relative, lag, scale)


def _numbers(given: Any) -> Array:
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim > 1 or not len(values) or not np.isfinite(values).all():
        raise GPLSIAMError(f"meta needs finite numbers, not {given!r}.")
    return values


def _check_fits(fits: Mapping[Any, Any]) -> None:
    kinds = (GPLSIAMResults, PooledResults)
    if len(fits) < 2 or not all(isinstance(each, kinds) for each in fits.values()):
        raise GPLSIAMError("meta takes two or more fitted models, as in {'Rome': fit, ...}.")
    families = [each._fits[0]._estimate.family for each in fits.values()]
    scales = {
        (family.link.name, family.takes_trials, family.response_columns > 1, family.has_risk_sets)
        for family in families
    }
    if len(scales) > 1:
        raise GPLSIAMError(
            "The fits' effects are on different scales, so they cannot be pooled: "
            f"{listing(dict.fromkeys(f'{family.name} ({family.link})' for family in families))}."
        )


class MetaResults:
    """Effects pooled over fits. `gplsiam.meta` makes them.

    Attributes
    ----------
    effects : DataFrame
        Any `quantile`, the variable (there the mean of the fits' quantiles), and `estimate`, `se`,
        `lower` and `upper` of the mean effect. Smoothing biases all fits alike, so the limits
        are those of the same effects smoothed less, with t on one less than the fits.
    undersmoothed : DataFrame
        The same for those effects. Report it if the fits are many and each is small.
    blups : DataFrame
        The same for each `group`, shrunk towards that mean.
    estimates : DataFrame
        The same for each `group`, as its own fit gives them.
    covariances : dict of DataFrame
        Those of each fit's `estimates`, on the link scale.
    between : DataFrame
        The covariance of the true effects between fits, at the points that enter the model.
    heterogeneity : Series
        Cochran's `Q`, its `df` and `pvalue`, and `I2` from 0 to 1.
    reference : float
    """

    def __init__(
        self,
        fits: Mapping[Any, Any],
        variable: str,
        points: Array,
        reference: float,
        is_relative: bool,
        lag: Any,
        scale: Scale,
    ) -> None:
        self.reference = reference
        self._fits, self._variable, self._points = fits, variable, points
        self._variable = self._oriented()
        self._is_relative, self._lag, self._scale = is_relative, lag, scale
        studies, rough, places = self._studies(points)
        if len(few := points[studies.seen.sum(axis=0) < 2]):
            raise GPLSIAMError(f"{variable} = {few[0]:g} lies in the range of fewer than two fits.")
        if not studies.covariances.any():
            raise GPLSIAMError("All effects are at the reference, so there is nothing to pool.")
        self._model, self._of_rough = Model.of(studies), Model.of(rough)
        self.effects, self.blups = self._tables(points, studies, rough, places)
        self.undersmoothed = self._tables(points, rough, rough, places)[0]
        variances = np.einsum("ijj->ij", studies.covariances)
        self.estimates = self._by_group(points, places, studies.seen, studies.values, variances)
        self.covariances = {
            name: pd.DataFrame(each, points, points)
            for name, each in zip(fits, studies.covariances)
        }
        anchors = points[self._model.anchors]
        self.between = pd.DataFrame(self._model.fit.between, anchors, anchors)
        q, df = self._model.q, self._model.df
        self.heterogeneity = pd.Series(
            {
                "Q": q,
                "df": df,
                "pvalue": scipy.special.chdtrc(df, q),
                "I2": max(1 - df / (q + TINY), 0),
            }
        )

    def __repr__(self) -> str:
        return f"<MetaResults {self._variable}, {len(self._fits)} fits>"

    def _oriented(self) -> str:
        """Return the variable; if it is an index, with the sign that it has in most fits."""
        names = [self._in_fit(name, self._settled) for name in self._fits]
        if not all(isinstance(each, Oriented) for each in names):
            return self._variable
        self._variable = names[0]
        aligned = (self._in_fit(name, self._settled) for name in self._fits)
        signs = [np.sign(ours.weights @ other.weights) for ours, other in zip(aligned, names)]
        return cast(str, names[signs.index(1 if sum(signs) >= 0 else -1)])

    def _settled(self, fit: Any) -> Any:
        return self._spread(fit).change.settled[0]

    def _in_fit(self, name: Any, read: Callable[[Any], Any]) -> Any:
        try:
            return read(self._fits[name])
        except GPLSIAMError as error:
            raise GPLSIAMError(f"In the fit {name!r}: {error}") from None

    def _studies(self, points: Array) -> tuple[Studies, Studies, Array]:
        """Return the effects at some points, the same less smoothed, and the variable's values."""
        parts = [self._in_fit(name, partial(self._study, points=points)) for name in self._fits]
        values, covariances, free, free_covariances, seen, places = map(np.array, zip(*parts))
        return Studies(values, covariances, seen), Studies(free, free_covariances, seen), places

    def _study(self, fit: Any, points: Array) -> tuple[Array, ...]:
        wanted = np.append(points, self.reference)
        low, high = self._quantiles(fit, np.array([0.0, 1.0]))
        if self._is_relative:
            wanted = self._quantiles(fit, wanted)
        elif not low <= self.reference <= high:
            raise GPLSIAMError(
                f"the reference {self.reference:g} lies outside its rows, {low:g} to {high:g}."
            )
        places, asked = wanted[:-1], np.r_[: len(self._points), -1]
        if len(set(wanted[asked])) < len({*self._points, self.reference}):
            raise GPLSIAMError(
                f"{self._variable} has so many ties that some of these quantiles, or one and the "
                "reference, are the same value. Compare the fits at values, by at=."
            )
        answer = answer_of(
            Effects.effect, fit, self._variable, places.clip(low, high), wanted[-1], lag=self._lag
        )
        value, se = answer.moments[MOMENTS[:2]].to_numpy(float).T
        if np.isnan(value).any():
            raise GPLSIAMError("it cannot estimate this effect.")
        assert answer.joint is not None
        # Correlations allow for the error of λ, or a straight fit would claim to know its shape.
        wide = answer.joint.covariance(np.arange(len(points)))
        factors = se / np.sqrt(np.maximum(wide.diagonal(), TINY))
        seen = (low <= places) & (places <= high)
        return (
            value,
            wide * np.outer(factors, factors),
            *answer.joint.undersmoothed(len(self._fits)),
            seen,
            places,
        )

    def _spread(self, fit: Any) -> Points:
        first = fit._fits[0]
        if first._source is None:
            raise GPLSIAMError("it was saved without its rows. Give them by load(path, data=).")
        return cast(Points, first._points([self._variable]))

    def _quantiles(self, fit: Any, levels: Array) -> Array:
        return self._spread(fit).quantiles(self._variable, levels)

    def _tables(
        self, points: Array, studies: Studies, rough: Studies, places: Array
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        free = self._of_rough.at(rough)
        found = free if studies is rough else self._model.at(studies)
        count = studies.seen.sum(axis=0)
        errors = np.sqrt(np.maximum([found.variances, free.variances], 0))
        moments = found.values, *errors, free.values - found.values, np.maximum(count - 1, 1)
        pooled = self._table(points, places.mean(axis=0), moments)[count > 1]
        return pooled, self._by_group(
            points, places, studies.seen, found.blups, found.blup_variances
        )

    def _by_group(
        self, points: Array, places: Array, seen: Array, values: Array, variances: Array
    ) -> pd.DataFrame:
        se = np.sqrt(np.maximum(variances, 0)).ravel()
        moments = values.ravel(), se, se, 0.0, np.inf
        table = self._table(np.tile(points, len(values)), places.ravel(), moments)
        table.insert(0, "group", pd.Series(list(self._fits)).repeat(len(points)).array, True)
        return table[seen.ravel()]

    def _table(self, points: Array, places: Array, moments: Sequence[Any]) -> pd.DataFrame:
        labels = {"quantile": points} if self._is_relative else {}
        labels[str(self._variable)] = places if self._is_relative else points
        return self._scale.answer(pd.DataFrame(labels | dict(zip(MOMENTS, moments)))).table()

    @cached_property
    def curves(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """`effects` and `blups` on a fine grid, between the 1st and 99th percentiles."""
        grid = _FINE
        if not self._is_relative:
            ends = [self._quantiles(fit, _FINE[[0, -1]]) for fit in self._fits.values()]
            grid = np.linspace(np.min(ends), np.max(ends), len(_FINE))
        points = np.r_[self._points, np.setdiff1d([*grid, self.reference], self._points)]
        pooled, blups = self._tables(points, *self._studies(points))
        blups = blups.iloc[np.lexsort([blups.iloc[:, 1], blups.index // len(points)])]
        return pooled.sort_values(pooled.columns[0], ignore_index=True), blups.reset_index(
            drop=True
        )

    def plot(self, *, ax: AxesLike = None) -> "Figure":
        """Draw `curves`: each fit's shrunk curve over its own range, about the pooled one."""
        from gplsiam.report.plots.effect_plots import plot_pooled

        first = next(iter(self._fits.values()))._fits[0]
        against = "the quantile " * self._is_relative + f"{self.reference:.4g}"
        names = first.link, first._estimate.family.quantity
        return plot_pooled(*self.curves, self._variable, against, self._scale, *names, ax)
