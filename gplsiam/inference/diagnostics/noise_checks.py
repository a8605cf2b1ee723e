"""Measure how residuals depart from independent noise of the family's variance.

A departure counts if it is both beyond chance and large enough to matter, so neither few rows nor
many raise a false alarm.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np
import scipy

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.frame import Frame, numbered
from gplsiam.data.sources.source import Source
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.runtime import one_blas_thread
from gplsiam.inference import predictor
from gplsiam.inference.diagnostics.autocorrelation import in_sequence, lagged_products
from gplsiam.inference.diagnostics.influence import deletions
from gplsiam.inference.new_levels import as_new, new_variances
from gplsiam.likelihoods.mixture import Mixture
from gplsiam.linalg.dense import inverse_root

_MOST_ROWS = 30_000
_RUN = 500  # of many rows, runs of this length are taken
_REACH = 4.0  # standard deviations; a few outliers are no pattern
_CLEAR_Z = 2.9
_CHANCE = 0.004  # of a false alarm on the spread, over all covariates
# What can make a standard error some 15% too small.
LEAST_CORRELATION = 0.15
_LEAST_DISPERSION = 1.3
_LEAST_SPREAD = 0.15  # the standard deviation, over the rows, of the log of the noise's
_SORTED = 0.1  # steps of the response one way, over those the other way
_LEAST_ZEROS = 0.02  # of the rows
_WILD = 4.0  # standard deviations, which one normal row in 16,000 passes
_FEWEST_WILD = 3
_LEAST_WILD = 0.005  # of the rows
_BINS = 4
_FEWEST_IN_BIN = 10


@frozen
class Noise:
    """Rows in order, with their `places`, whitened Pearson `residuals` and `leverage`.

    `pulls` holds how far each moves a direction, by the position of its index.
    """

    estimate: Estimate
    rows: Frame
    places: Array
    residuals: Array
    leverage: Array
    eta: Array
    pulls: dict[int, Array]

    @classmethod
    def of(cls, estimate: Estimate, source: Source) -> "Noise":
        """Take all rows, or of many, runs that are scattered over them."""
        rows = in_sequence(source.reduce(partial(_runs, _MOST_ROWS / estimate.n)))
        residuals = np.empty(rows.n)
        leverage = np.empty(rows.n)
        eta = np.empty(rows.n)
        pulls = {i: np.empty(rows.n) for i in estimate.design.owners}
        with one_blas_thread():
            for each in deletions(estimate, rows):
                residuals[each.rows] = each.evaluated.residuals
                leverage[each.rows] = each.leverage
                eta[each.rows] = each.evaluated.eta[: len(each.leverage)]
                for i, term_pulls in pulls.items():
                    term_pulls[each.rows] = each.pulls(i)
        return cls(estimate, rows, rows["place"], residuals, leverage, eta, pulls)

    @property
    def _frequencies(self) -> Array:
        return self.rows.weights if self.estimate.family.has_frequencies else np.ones(self.rows.n)

    def serial_correlation(self) -> float | None:
        """Return the correlation of neighbouring rows, if it matters."""
        (products,) = lagged_products(self.residuals, self.places, 1)
        steps = np.diff(self.rows["y"])
        rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
        if not len(products) or min(rises, falls) <= _SORTED * max(rises, falls):
            return None
        # A fit itself makes neighbours disagree, by up to their leverage.
        excuse = 2 * self.leverage.mean() * (products.sum() < 0)
        is_large = abs(products.mean()) > LEAST_CORRELATION + excuse
        is_clear = abs(products.sum()) - excuse * len(products) > _CLEAR_Z * np.linalg.norm(
            products
        )
        return float(products.mean()) if is_large and is_clear else None

    def overdispersion(self) -> float | None:
        """Return the variance over that of a family with a fixed scale, if that matters."""
        counts = self._frequencies
        expected = 1 - self.leverage / np.maximum(counts, 1)
        excess = self.residuals**2 / counts - expected
        dispersion = 1 + counts @ excess / (counts @ expected)
        # Capped, since the heavy tail of overdispersion would swell its own error.
        capped = np.minimum(excess, _REACH**2)
        total = counts @ capped
        is_clear = total > _CLEAR_Z * np.sqrt(counts @ (capped - total / counts.sum()) ** 2)
        return float(dispersion) if dispersion > _LEAST_DISPERSION and is_clear else None

    def missed_zeros(self) -> tuple[float, float] | None:
        """Return the share of zeros that is seen and the one expected, if they differ."""
        fitted = predictor.distribution_of(self.estimate, self.rows, self.eta[None])
        chances = fitted.chance_of(np.zeros(self.rows.n))
        counts = self._frequencies
        shares = counts / counts.sum()
        seen, expected = shares @ (self.rows["y"] == 0), shares @ chances
        if self.estimate.is_integrated:
            # Small levels are like the population, and large ones like their fitted effects.
            rows = as_new(self.estimate, self.rows, frozenset())
            one = predictor.distribution_of(self.estimate, rows)
            variances = new_variances(self.estimate, rows)[0]
            mixture = Mixture(one.family, one.etas, one.sizes, one.scale, variances)
            expected = np.median([seen, expected, shares @ mixture.chance_of(np.zeros(rows.n))])
        se = np.sqrt(counts @ (chances * (1 - chances)) + 1) / counts.sum()
        return (
            (float(seen), float(expected))
            if abs(seen - expected) > max(_CLEAR_Z * se, _LEAST_ZEROS)
            else None
        )

    def wild_rows(self) -> int:
        """Count the rows that lie far out, on a spread that they do not decide, if that matters."""
        family, scores = self.estimate.family, self.residuals
        if family.reaches_bounds:
            return 0  # the rows on the bound have a tail of their own
        if np.isfinite(family.bounds[0]):
            # Deviance residuals are near enough to normal (Pierce and Schafer 1986).
            y, mu = self.rows["y"], family.mean(self.eta)
            scores = np.sign(y - mu) * np.sqrt(self.rows.sizes * np.abs(family.deviance(y, mu)))
        low, centre, high = np.quantile(scores, [0.1, 0.5, 0.9])
        count = np.count_nonzero(
            np.abs(scores - centre) > _WILD * (high - low) / (2 * scipy.special.ndtri(0.9))
        )
        return int(count) if count >= max(_FEWEST_WILD, _LEAST_WILD * self.rows.n) else 0

    def explained(self, columns: Array, marked: Array) -> float:
        """Return a rough χ² of some columns, from the plain regression of the marked residuals."""
        residuals = self.residuals[marked]
        columns = columns if len(residuals) == len(marked) else columns[:, marked]
        columns = columns - columns.mean(axis=1, keepdims=True)
        z = inverse_root(columns @ columns.T) @ (columns @ residuals)
        return float(z @ z / (residuals.var() + TINY))

    def uneven_spread(self, variables: Mapping[str, Variable]) -> tuple[str, float] | None:
        """Return what the spread varies with most, and by what factor, if that matters."""
        estimate = self.estimate
        binnings = {
            each.name: self.rows[key] if each.levels else _quartiles(self.rows[key])
            for key, each in variables.items()
            if self.rows[key].ndim == 1 and not each.name.startswith("ewma(")
        }
        labels = [term.label for term in predictor.owned_indices(estimate).values()]
        indices = predictor.indices(estimate, self.rows).T
        binnings |= {label: _quartiles(values) for label, values in zip(labels, indices)}
        # Fitted random effects follow their own rows' noise, so the spread seems to go with them.
        if not estimate.is_integrated:
            binnings["the fitted mean"] = _quartiles(self.eta)
        squares = self.residuals**2 / (1 - self.leverage)
        # Fligner and Killeen's scores, whose test holds for any distribution.
        scores = scipy.special.ndtri((1 + _ranks(squares) / (len(squares) + 1)) / 2)
        clear = {
            name: _spreads(bins, squares)
            for name, bins in binnings.items()
            if _pvalue_of_bins(bins, scores) < _CHANCE / len(binnings)
        }
        name = max(clear, key=lambda name: clear[name][0], default=None)
        return (name, clear[name][1]) if name and clear[name][0] > _LEAST_SPREAD**2 else None


def _runs(rate: float, frame: Frame, number: int) -> list[tuple[int, Frame]]:
    rows = numbered(frame)
    if rate < 1:
        # Multiples of an irrational number keep step with no period of the rows.
        lots = (np.arange(-(-frame.n // _RUN)) + number) * np.e % 1
        rows = rows.take(np.flatnonzero(np.repeat(lots < rate, _RUN)[: frame.n]))
    return [(frame.n, rows.counted())]


def _ranks(values: Array) -> Array:
    """Return ranks from 1, with their mean for ties."""
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((counts.cumsum() - (counts - 1) / 2)[codes])


def _quartiles(values: Array) -> Array:
    ordered = np.sort(values)
    cuts = ordered[np.arange(1, _BINS) * (len(values) - 1) // _BINS]
    # A heap at the greatest value is a bin of its own.
    is_heap = (values == cuts[-1]) & (cuts[-1] == ordered[-1])
    return np.asarray((values > cuts[:, None]).sum(axis=0, dtype=np.int8) + is_heap)


def _pvalue_of_bins(bins: Array, scores: Array) -> float:
    """Test that the scores have the same mean in all bins that hold enough rows."""
    counts = np.bincount(bins)
    is_used = counts >= _FEWEST_IN_BIN
    if is_used.sum() < 2:
        return 1.0
    used = scores if is_used.all() else scores[is_used[bins]]
    mean = used.sum() / len(used)
    gaps = np.bincount(bins, scores)[is_used] / counts[is_used] - mean
    centred = used - mean
    statistic = counts[is_used] @ gaps**2 / (centred @ centred / len(used) + TINY)
    return float(scipy.special.chdtrc(len(gaps) - 1, statistic))


def _spreads(bins: Array, squares: Array) -> tuple[float, float]:
    """Return the variance of the log spread beyond chance, and the largest ratio of spreads."""
    is_used = np.bincount(bins)[bins] >= _FEWEST_IN_BIN
    codes, counts = np.unique(bins[is_used], return_inverse=True, return_counts=True)[1:]
    squares = squares[is_used] / (squares[is_used].mean() + TINY)
    means = np.maximum(np.bincount(codes, squares) / counts, TINY**0.25)
    shares = counts / counts.sum()
    logs = np.log(means) / 2
    errors = (np.bincount(codes, squares**2) / counts / means**2 - 1) / (4 * counts)
    variance = shares @ (logs - shares @ logs) ** 2 - 2 * shares @ errors
    return float(variance), np.exp(np.ptp(logs))
