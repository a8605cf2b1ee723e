"""A finished fit, free of the rows it came from."""

import operator
from dataclasses import field
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from gplsiam._frozen import frozen
from gplsiam._typing import Array, Matrix
from gplsiam.families.ar1 import correlated
from gplsiam.families.integrated import Posterior, integrated
from gplsiam.fitting.design import Design
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.variance_errors import VarianceErrors
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.linalg.low_rank import LowRank
from gplsiam.linalg.mixed import as_dense, square
from gplsiam.linalg.penalty import Penalty
from gplsiam.terms.moving import with_one_index_each
from gplsiam.terms.term import Term


@frozen
class Estimate:
    """Parameters with their uncertainty.

    Attributes
    ----------
    constraints : tuple of arrays
        For each term, the map from its free to its raw parameters.
    information, bayesian, covariance : (free, free) arrays
        M'WM without the scale, the Bayesian covariance, and the one in use: it or a sandwich.
        With many levels, the first is `Bordered` and the others are `LowRank`.
    edf, test_edf : (free,) arrays
        The diagonals of F and 2F - FF, where F maps unpenalized estimates to penalized ones.
    sp : array
        Each penalty's λ, on the paper's scale.
    linear_totals : array or None
        The linear columns, summed with the prior weights.
    widening : (free, any) array or None
        R, where RR' is what the uncertainty of λ and of the directions adds to `covariance`.
    shift : (free,) array or None
        From the fit to its average over those, on which intervals are centred.
    direction_draws : dict
        For each index in doubt, by position, draws of its whitened direction as rows.
    bound : (free, free) array or None
        `bayesian`, given that what lies on a bound stays there. Intervals do not assume that.
    rho : float
        The correlation of neighbouring rows.
    df : float
        The degrees of freedom on which a sandwich was measured.
    by_cluster : (clusters, free, free) array or None
        Each cluster's part in `information`, if they are few.
    references : (coefficients, 2 + free) array or None
        In place of `by_cluster`, which would give a saved model's clusters away: the degrees of
        freedom and the inflation that it gives each coefficient, and that coefficient's gradient.
    score : (free,) array
        M's, which the penalty all but balances.
    prior_axes : (free, any) array or None
        The combinations that would be infinite without Firth's prior, with unit variance
        apart from the scale.
    posterior, variance_errors
        Of any random effects: their spread about the coefficients, and their covariances' error.
    chosen : tuple of str
        The labels of the terms that a search chose on these rows, and that so have no p-value.
    """

    terms: tuple[Term, ...]
    family: Likelihood
    theta: Array
    constraints: tuple[Matrix, ...]
    information: Matrix
    bayesian: Matrix
    covariance: Matrix
    edf: Array
    test_edf: Array
    sp: Array
    scale: float
    n: int
    converged: bool
    n_iter: int
    linear_totals: Array | None = None
    widening: Array | None = None
    direction_draws: dict[int, Array] = field(default_factory=dict)
    bound: Matrix = None
    rho: float = 0.0
    df: float = np.inf
    by_cluster: Array | None = None
    references: Array | None = None
    score: Array = field(default_factory=lambda: np.zeros(0))
    prior_axes: Array | None = None
    shift: Array | None = None
    posterior: Posterior | None = None
    variance_errors: VarianceErrors | None = None
    chosen: tuple[str, ...] = ()

    @property
    def has_own_df(self) -> bool:
        """Whether each quantity has degrees of freedom of its own."""
        return any(e is not None for e in (self.by_cluster, self.references, self.variance_errors))

    @classmethod
    def of(cls, solution: Solution) -> Self:
        """Keep what inference needs of a solution."""
        problem = solution.problem
        point = solution.point
        design = problem.design
        penalties = design.penalties
        blocks = [
            term.basis if sparse.issparse(term.basis) else problem.constraint[raw, free]
            for term, raw, free in zip(design.terms, design.raw, design.free)
        ]
        covariance = solution.system.inverse * solution.scale
        bound = None
        if problem.restrictions:
            bound = solution.bound_system.inverse * solution.scale
            covariance = (
                problem.open_system(solution.penalty, solution.scale).inverse * solution.scale
            )
        once, twice = solution.bound_system.influence(problem.information)
        # Rounding and damping would leave an unpenalized column a little short of one.
        exact = ~design.penalties.covered & (design.is_angle == 0)
        for term, free in zip(design.terms, design.free):
            exact[free] &= not term.is_restricted
        edf = np.where(exact, 1.0, once)
        test_edf = np.where(exact, 1.0, 2 * edf - twice)
        terms = list(design.terms)
        for i in design.keys:
            raw = design.raw[i]
            sums = point.sums.totals[raw], point.sums.information[raw, raw]
            terms[i] = design.moving[i].finished(point.theta[raw], point.anchors[i], *sums)
        terms = with_one_index_each(terms)
        estimate = cls(
            tuple(terms),
            point.family,
            point.theta,
            tuple(
                each if sparse.issparse(term.basis) else as_dense(each).copy()
                for each, term in zip(blocks, terms)
            ),
            problem.information,
            covariance,
            covariance,
            edf,
            test_edf,
            np.where(penalties.is_fixed, penalties.fixed_sp, solution.strengths / solution.scale),
            float(solution.scale),
            solution.n,
            bool(solution.converged),
            solution.n_iter,
            point.sums.totals[design.raw[0]],
            bound=bound,
            rho=getattr(point.likelihood, "rho", 0.0),
            score=problem.score,
            posterior=getattr(point.likelihood, "posterior", None),
            prior_axes=None
            if (axes := solution.prior_axes) is None
            else axes * (solution.prior_scale / solution.scale) ** 0.5,
        )
        if all(map(operator.is_, terms, design.terms)):
            vars(estimate)["design"] = design
        return estimate

    @cached_property
    def design(self) -> Design:
        return Design(self.terms, self.family.eliminates)

    @cached_property
    def likelihood(self) -> Likelihood:
        """What was fitted: the family, with any correlation or averaged over its random effects."""
        if self.posterior:
            return integrated(self.family, self.posterior)
        return correlated(self.family, self.rho)

    @cached_property
    def raw_covariance(self) -> Matrix:
        """The covariance of θ."""
        return self.raw_form(self.covariance)

    @cached_property
    def raw_bayesian(self) -> Matrix:
        is_same = self.bayesian is self.covariance
        return self.raw_covariance if is_same else self.raw_form(self.bayesian)

    @cached_property
    def raw_inverse(self) -> Matrix:
        """H⁻¹ for θ, given any bounds that bind: what leverages are made of."""
        return (self.raw_bayesian if self.bound is None else self.raw_form(self.bound)) / self.scale

    def raw_form(self, matrix: Matrix) -> Matrix:
        """Return C matrix C', for a symmetric matrix."""
        if isinstance(matrix, LowRank):
            return matrix.mapped(self.design.joined(self.constraints))
        return self.to_raw(self.to_raw(matrix).T)

    @property
    def widening_root(self) -> Array:
        """`widening`, with no columns if there is none."""
        return np.zeros((self.design.n_free, 0)) if self.widening is None else self.widening

    @cached_property
    def raw_widening(self) -> Array:
        """`widening` for θ."""
        return self.to_raw(self.widening_root)

    @property
    def free_shift(self) -> Array:
        """`shift`, or zeros."""
        return np.zeros(self.design.n_free) if self.shift is None else self.shift

    @cached_property
    def raw_shift(self) -> Array:
        """`shift` for θ."""
        return self.to_raw(self.free_shift[:, None])[:, 0]

    def errors(self, variance: Array, widening: Array) -> tuple[Array, Array]:
        """Return the standard error to report, and the one for intervals, from the two variances.

        With no index, what is reported is the error given λ, which other programs report too.
        """
        wide = np.sqrt(np.maximum(variance + widening, 0))
        return wide if self.design.moving else np.sqrt(np.maximum(variance, 0)), wide

    @property
    def penalty(self) -> Penalty:
        """What is added to `information`."""
        return self.design.penalties.combined(self.scale * self.sp)

    @cached_property
    def angle_penalty(self) -> Penalty:
        """What is added to `information` for the directions."""
        return self.design.angle_ridge(self.scale) + self.design.weight_derivatives(self.theta)[0]

    def gradient(self, score: Array, penalty: Penalty) -> Array:
        """Return the score less the pull of a penalty on the curves, and of those on weights."""
        gradient = score - penalty.times(self.design.coefficients(self.theta))
        return np.asarray(gradient - self.design.weight_derivatives(self.theta)[1])

    @property
    def noise_scale(self) -> float:
        """The scale of an observation, before any "scale" of its row.

        Beside a model of the scale that is 1, and `scale` allows for that model's own error.
        """
        return 1.0 if self.scale == self.family.known_scale else self.scale

    @property
    def is_integrated(self) -> bool:
        """Whether the covariances of random effects were estimated by quadrature."""
        return bool(self.variance_errors and self.variance_errors.missing is not None)

    @property
    def added_by_quadrature(self) -> Array:
        """A root of what a sandwich gains beside random effects that were integrated.

        The information that the fit's equations overstate counts twice: the meat lacks it too.
        """
        errors = self.variance_errors
        if errors is None or errors.missing is None:
            return np.zeros((self.design.n_free, 0))
        return np.hstack([2**0.5 * errors.missing, errors.moves])

    @property
    def df_resid(self) -> float:
        return self.family.residual_df(self.n) - float(self.edf.sum())

    def to_raw(self, matrix: Array) -> Array:
        """Return C @ matrix, for the constraint C."""
        parts = zip(self.terms, self.constraints, self.design.free)
        return np.concatenate([term.to_raw(block, matrix[free]) for term, block, free in parts])

    def to_free(self, matrix: Array) -> Array:
        """Return C' @ matrix."""
        out = np.zeros((self.design.n_free, *matrix.shape[1:]))
        for i, (term, block) in enumerate(zip(self.terms, self.constraints)):
            out[self.design.free[i]] += term.to_free(block, matrix[self.design.raw[i]])
        return out

    def term_theta(self, i: int) -> Array:
        """Return one term's raw parameters."""
        return self.theta[self.design.raw[i]]

    def term_covariance(self, i: int) -> Array:
        """Return the covariance of one term's raw parameters."""
        of_term = square(self.covariance, self.design.free[i])
        return self.constraints[i] @ of_term @ self.constraints[i].T

    def term_widening(self, i: int) -> Array:
        """Return what the uncertainty of λ and of the directions adds to `term_covariance`."""
        root = self.raw_widening[self.design.raw[i]]
        return np.asarray(root @ root.T)
