"""The protocol between a model of the response and everything that fits or tests it.

The update of λ needs no more than scores and information (Wood and Fasiolo 2017), and neither do
score tests and sandwiches. So a subclass gives `at`, and `value` if there is one.
"""

from collections.abc import Sequence
from dataclasses import field, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.data.encoding.variables import Variable
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.likelihoods.distribution import Distribution
from gplsiam.likelihoods.links import Link
from gplsiam.likelihoods.units import Predictors, Unit
from gplsiam.likelihoods.working import Factored, Working
from gplsiam.terms.term import Term

# Before there is a fit, η is taken from the data or from their overall mean.
Start = Literal["data", "mean"]
# Those of random effects and curves, or also those of `by` groups and linear factors.
Eliminated = Literal["nothing", "levels", "groups"]

_MARGIN = 1e-12
_LARGEST_MEAN = 1e15  # beyond, whole numbers are no longer exact


class RowTotals(NamedTuple):
    """Sums over some rows. `dependence` is what their correlation adds to the deviance."""

    llf: float
    deviance: float
    pearson: float = np.nan
    residuals: float = np.nan  # Σ w (y - μ)
    squares: float = np.nan  # Σ w (y - μ)²
    dependence: float = 0.0
    log_determinant: float = 0.0  # of the rows' correlation


class Prepared(NamedTuple):
    """A likelihood that has seen its rows, those rows as it fits them, and notes on them."""

    likelihood: "Likelihood"
    source: Source
    notes: tuple[str, ...] = ()


@frozen
class Likelihood:
    """A model of the response given its predictors. `link` is that of the first.

    Its methods take a block of its `unit`, and η for each slot.
    """

    link: Link
    known_scale: float | None = field(default=None, kw_only=True)

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]] = ("identity",)  # the default comes first
    # The name and the link of each predictor after the first.
    further_predictors: ClassVar[tuple[tuple[str, str], ...]] = ()
    takes_strata: ClassVar[bool] = False  # whether it has the field `strata`, for their keys
    takes_labels: ClassVar[bool] = False  # whether y may be any number of labels
    is_nominal: ClassVar[bool] = False  # whether those have no order, and so y has no mean
    response_columns: ClassVar[int] = 1  # with more, they are under "response", the last as "y"
    has_intercept: ClassVar[bool] = True  # false if a constant in η changes nothing
    has_value: ClassVar[bool] = True  # whether a step should lower `value`; else see `misfit`
    is_factored: ClassVar[bool] = False  # whether `at` gives a `Factored`
    has_distribution: ClassVar[bool] = False
    has_variance: ClassVar[bool] = False  # whether it has one mean, a `variance` and a `deviance`
    has_risk_sets: ClassVar[bool] = False  # whether `at` gives `Hazards`
    is_robust: ClassVar[bool] = False  # whether its tails are there to discount wild rows
    is_spread: ClassVar[bool] = False  # whether y holds the squared residuals of another fit
    quantity: ClassVar[str] = "mean"  # what the first predictor gives
    # True if the clustered `se` omits the small-sample factor, as in `coxph`.
    has_plain_sandwich: ClassVar[bool] = False

    bounds: ClassVar[tuple[float, float]] = (-np.inf, np.inf)  # of the mean, open
    support: ClassVar[str] = "finite"  # the range of y, in words
    reaches_bounds: ClassVar[bool] = False  # whether y may equal a bound
    discrete: ClassVar[bool] = False  # whether y × weight is a count
    takes_trials: ClassVar[bool] = False  # whether y may be two labels or cbind()
    parameter: ClassVar[str | None] = None  # the field that a user may fix
    parameter_range: ClassVar[tuple[float, float]] = (0.0, np.inf)
    # Each predictor that may have its best value at infinity, and where it is stopped.
    predictor_bounds: ClassVar[Sequence[tuple[int, float]]] = ()
    settings: ClassVar[tuple[str, ...]] = ()  # other fields that a call such as tw(a=1.2) may set

    @property
    def unit(self) -> Unit:
        """The rows that must stay together."""
        count = 1 + len(self.further_predictors) + len(self.constants)
        return Predictors(count) if count > 1 else Unit()

    @property
    def eliminates(self) -> Eliminated:
        """Whose coefficients can be eliminated level by level, since W does not tie them."""
        return "groups" if self.is_factored else "nothing" if self.takes_strata else "levels"

    @property
    def is_rowwise(self) -> bool:
        """Whether W is the square of one `Factored` root for each row."""
        return self.is_factored and self.unit.runs == 1

    @property
    def family(self) -> "Likelihood":
        """The likelihood that the user named, without any correlation."""
        return self

    def of_predictor(self, number: int) -> "Likelihood":
        """Return the likelihood under which one of the predictors is shown on its own."""
        links = [link for _, link in (*self.further_predictors, *self.constants)]
        return Parameter(Link(links[number - 1])) if number else self

    @property
    def scale(self) -> float | None:
        """The scale 1/φ, or None where the Pearson estimate is used."""
        return 1.0

    @property
    def loss_unit(self) -> float | None:
        """The estimate by which `value` divides a loss that is no likelihood."""
        return None

    @property
    def has_scale(self) -> bool:
        """Whether the scale is a parameter of the family."""
        return False

    @property
    def measures_dispersion(self) -> bool:
        """Whether the squares of the working residuals show more noise than there should be."""
        return False

    def at(self, block: Frame, eta: Array) -> Working:
        """Return the scores and the information, in a positive version if it is indefinite."""
        raise NotImplementedError

    def observed_at(self, block: Frame, eta: Array) -> Working | None:
        """Return the observed information, if custom takes standard errors from it and `at`
        differs.
        """
        return None

    def value(self, block: Frame, eta: Array) -> float:
        """Return minus twice the log-likelihood times the scale; infinite outside its range."""
        raise NotImplementedError

    @property
    def can_integrate(self) -> bool:
        """Whether η may take any value, and normal effects in it need quadrature by `losses`."""
        return False

    def losses(self, block: Frame, eta: Array) -> Array:
        """Return each row's part in `value`."""
        raise NotImplementedError

    def default_cov_type(self, source: Source) -> str:
        """Return the covariance to report unasked: a sandwich, if the likelihood's is wrong."""
        return "nonrobust"

    def evaluate(self, block: Frame, eta: Array) -> tuple[float, Working | None]:
        """Return `value`, and `at` unless that is infinite."""
        value = self.value(block, eta)
        return (value, self.at(block, eta)) if value < np.inf else (np.inf, None)

    def misfit(self, block: Frame, held: Array, eta: Array) -> float:
        """Without `has_value`, return what a step from `held` lowers; it starts at z'Wz."""
        raise NotImplementedError

    def first_eta(self, block: Frame, start: Start, mean: float) -> Array:
        """Return a rough η, given the overall `mean` of y."""
        return np.zeros(block.n)

    def at_start(self, block: Frame, start: Start, mean: float) -> Working:
        """Return the approximation at `first_eta`, as seen from coefficients of zero."""
        eta = self.first_eta(block, start, mean)
        return self.at(block, eta).less(block.offset - eta)

    def innovations(self, block: Frame, eta: Array) -> tuple[Array, Array]:
        """Return a score for each slot, about independent of the others, and its variance.

        That variance must not depend on the slot's own response.
        """
        working = self.at(block, eta)
        return working.scores, working.diagonal

    def squared_scores(self, block: Frame) -> Array | None:
        """Return the mean of each squared score, if that holds whatever the distribution of y."""
        return None

    def plain(self, block: Frame) -> Working:
        """Return an information with even weights, which cannot hide or fake an aliased column."""
        return Factored(np.ones(block.n), np.ones(block.n))

    def bearing(self, block: Frame) -> Working:
        """`plain`, without the slots whose rows another predictor can explain in full."""
        return self.plain(block)

    def totals(self, block: Frame, eta: Array, scale: float | None) -> RowTotals:
        """Return the sums behind the fit's statistics; the log-likelihood is at `scale`."""
        value = self.value(block, eta)
        return RowTotals(-value / 2, value)

    def constant_deviance(self, block: Frame, mean: float) -> float | None:
        """Return the least deviance under one mean for all rows, if that is the `mean` of y."""
        return None

    def likelihood_scale(self, deviance: float, n: int, total_weight: float) -> float:
        """Return the scale at which the log-likelihood is reported."""
        return self.scale or deviance / total_weight

    def mean(self, eta: Array) -> Array:
        """Return μ from the first predictor."""
        return self.link.mean(eta)

    # The response.

    @property
    def has_frequencies(self) -> bool:
        """Whether the weights of a family with one mean count rows, and are no precisions."""
        return False

    def fitted(self, etas: Array, sizes: Array, scale: float) -> Distribution:
        """Return the distribution of rows with some predictors, and trials or precisions."""
        return Distribution(self, etas, sizes, scale)

    def inside_bounds(self, mu: Array) -> Array:
        """Return means at which the distribution can be evaluated."""
        least, most = self.bounds
        return mu if least else np.clip(mu, _MARGIN, min(most - _MARGIN, _LARGEST_MEAN))

    def variance(self, mu: Array) -> Array:
        """Return V(μ)."""
        raise GPLSIAMError(f"The {self.name} family has no variance function.")

    def deviance(self, y: Array, mu: Array) -> Array:
        """Return the unit deviances."""
        raise GPLSIAMError(f"The {self.name} family has no deviance of a single row.")

    def count(self, n: int) -> int:
        """Return the size of a sample of `n` rows, as BIC counts it."""
        return n

    def outside(self, y: Array) -> Array:
        """Mark the values that the response cannot take."""
        low, high = self.bounds
        return (y < low) | (y > high) if self.reaches_bounds else (y <= low) | (y >= high)

    def at_ends(self, rows: Frame) -> list[Array]:
        """Mark, for each way that η can run, the rows that would send it to infinity."""
        return [rows["y"] == bound for bound in self.bounds if self.reaches_bounds]

    def prepared(self, source: Source, variable: Variable) -> Prepared:
        """Check the training rows, and learn from them what the likelihood needs to start."""
        return Prepared(self, source)

    def identified(self, terms: Sequence[Term], source: Source) -> list[Term]:
        """Return the terms less what the likelihood conditions away, or refuse them."""
        return list(terms)

    def residual_df(self, n: int) -> float:
        """Return the degrees of freedom that conditioning leaves of `n` rows."""
        return n

    def doubts(self, low: Array) -> list[str]:
        """Return notes on a fit, given the least value of each predictor."""
        return []

    @property
    def constants(self) -> Sequence[tuple[str, str]]:
        """The name and the link of each predictor that is a constant, after those with formulas."""
        return ()

    @property
    def categories(self) -> Sequence[Any]:
        """The labels of a response that has a probability for each."""
        return ()

    @property
    def classes(self) -> Sequence[Any]:
        """Those of the categories that have a predictor each, against the first."""
        return self.categories[1:] if self.is_nominal else ()

    def indicators(self, y: Array) -> Array:
        """Mark, for each of the categories, the responses that are in it."""
        raise NotImplementedError

    @property
    def causes(self) -> Sequence[Any]:
        """The labels of events that compete, each with a predictor of its own."""
        return ()

    @property
    def time_keys(self) -> frozenset[str]:
        """Those of the variables that change with the time at risk."""
        return frozenset()

    def numbered(self, y: Array) -> Array:
        """Return the response on the scale of its predictions."""
        return y

    def observed(self, y: Array) -> Array:
        """Return the response as it is fitted."""
        return y

    def for_response(self, is_integer: bool, is_weighted: bool) -> Self:
        """Return the likelihood as it suits a response that is, or is not, whole and weighted."""
        return self

    # Parameters beside the predictors, such as the negative binomial's θ.

    @property
    def free(self) -> Array:
        """The parameters to estimate, on an unbounded scale."""
        return np.zeros(0)

    def with_free(self, free: Array) -> Self:
        """Return the likelihood at other values of `free`, moved inside their bounds."""
        return self

    def near(self, shifts: Array, block: Frame, eta: Array) -> Array:
        """Return, as rows, the log-likelihood and Σ log Wᵢᵢ with `free` moved by each shift."""
        others = [self.shifted(shift) for shift in shifts]
        logs = [np.log(other.at(block, eta).diagonal + TINY).sum() for other in others]
        return np.array([[-other.value(block, eta) / 2 for other in others], logs])

    def shifted(self, shift: Array) -> Self:
        """Return the likelihood with `free` moved, past any bounds that the user put on it."""
        return self.with_free(self.free + shift)

    def initialised(self, mean: float, variance: float) -> Self:
        """Return the likelihood with rough values of `free` from the moments of y."""
        return self

    def other_peaks(self) -> list[Self]:
        """Return the likelihood at other values of `free` that may be better than these."""
        return []

    def frozen(self) -> Self:
        """Return the likelihood with its parameter fixed at the present value."""
        fixed: Any = {"fixed": True} if self.parameter else {}
        return replace(self, **fixed)

    @property
    def params(self) -> dict[str, float]:
        """The parameters beside the predictors and the scale, by name."""
        return {self.parameter: getattr(self, self.parameter)} if self.parameter else {}

    @property
    def as_asked(self) -> tuple[object, ...]:
        """All that the user chose, and nothing that was estimated."""
        settings = [getattr(self, name) for name in self.settings]
        return self.name, self.link, None if self.n_estimated else self.params, *settings

    @property
    def n_estimated(self) -> int:
        """How many of `params` are estimated."""
        return len(self.free)


@frozen
class Parameter(Likelihood):
    """One predictor of several, when it is shown on its own. Its mean is that parameter."""

    name = "parameter"
