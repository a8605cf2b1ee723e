"""The terms and the learnt variables of a model side by side, and the chain rule that joins them.

The free parameters ψ are each term's coefficients, and one block of angles for each learnt
variable, which lies after the first term that reads it. Every term that reads a variable has raw
columns ∂η/∂θ for it, and its constraint ∂θ/∂ψ leads from those to that one block:

    ∂η/∂ψ = Σ over terms (∂η/∂θ) (∂θ/∂ψ).
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from gplsiam._typing import Array, Matrix
from gplsiam.likelihoods.likelihood import Eliminated
from gplsiam.linalg.blocks import block_diagonal
from gplsiam.linalg.bordered import Bordered
from gplsiam.linalg.mixed import MOST_DENSE, as_dense
from gplsiam.linalg.penalties import Penalties, is_diagonal, on_the_rest, with_line_penalized
from gplsiam.linalg.penalty import Penalty
from gplsiam.linalg.sphere import tangent_basis
from gplsiam.terms.linear import LinearTerm
from gplsiam.terms.moving import readings_of
from gplsiam.terms.term import Term

_MANY_LEVELS = 5_000  # whose sums no longer fit in the processor's cache
_SPARSE_LINEAR_WIDTH = 50  # keeps chunks small enough to write such a term out, as some tables do
_MOST_DENSE = 250  # raw parameters; with more, a sparse constraint is the faster one
_DENSE_SHARE = 0.3  # unless one wide index fills this much of it
# The precision, per squared radian, that keeps the direction of a flat curve from being singular.
_ANGLE_PRECISION = 0.1
_NO_PENALTY = 1e-24  # of its curvature: a penalty on weights that are zero but for rounding


def _slices(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


class Design:
    """The layout of a list of terms.

    Attributes
    ----------
    raw, curves, sp_slices : list of slice
        Each term's raw parameters, its own free coefficients, and its penalties.
    free : list of slice or array
        The free parameters that each term depends on: its own, then the angles that it reads.
    linear, moving, owners : dict
        By position: the linear part of each predictor, the terms that read a learnt variable, and
        the first term to read each. `owner_of` leads from the second to the third. A term that
        reads two is listed twice, as in `readings_of`; `keys` leads from its position to both.
    angles : dict
        The block of each learnt variable, by the position of its owner.
    is_value : (width,) array
        1 for the raw parameters that multiply a column in η, and 0 for the others.
    penalties : Penalties
        The terms' own, and then those that `select=` adds, whose places are in `selectors`.
    is_blocked : bool
        Whether levels and groups have so many coefficients that they are eliminated in blocks.
        The likelihood says which it `eliminates`.
    raw_sets, sets : (width,) and (free,) arrays
        If so, the set of each parameter, as in `Bordered`.
    row_width : int
        About how many dense columns a chunk has.
    """

    def __init__(self, terms: Sequence[Term], eliminates: Eliminated = "groups") -> None:
        self.terms = tuple(terms)
        self.eliminates = eliminates
        self.linear = {i: term for i, term in enumerate(terms) if isinstance(term, LinearTerm)}
        self.moving = readings_of(terms)
        self.keys: dict[int, list[int]] = {}
        for i in self.moving:
            self.keys.setdefault(i % len(terms), []).append(i)
        first: dict[object, int] = {}
        self.owner_of = {i: first.setdefault(t.index.key or i, i) for i, t in self.moving.items()}
        self.owners = {i: self.moving[i] for i in first.values()}
        self.raw = _slices([term.width for term in terms])
        self.sp_slices = _slices([len(term.sp) for term in terms])
        self.curves, self.angles, blocks = [], {}, list[slice]()
        for i, term in enumerate(terms):
            start = blocks[-1].stop if blocks else 0
            self.curves.append(slice(start, stop := start + term.basis.shape[1]))
            for key in filter(self.owners.__contains__, self.keys.get(i, ())):
                self.angles[key] = slice(stop, stop := stop + self.owners[key].n_angles)
            blocks.append(slice(start, stop))
        self.free: list[Any] = list(blocks)
        for i, keys in self.keys.items():
            if not all(key in self.owners for key in keys):
                self.free[i] = np.r_[
                    (self.curves[i], *(self.angles[self.owner_of[k]] for k in keys))
                ]
        self.is_shared = len(self.owners) < len(self.moving)
        self.width = self.raw[-1].stop
        self.n_free = blocks[-1].stop
        self.is_value = np.zeros(self.width)
        self.is_angle = np.zeros(self.n_free)
        for term, raw in zip(terms, self.raw):
            self.is_value[raw.start : raw.start + term.basis.shape[0]] = 1
        for angles in self.angles.values():
            self.is_angle[angles] = 1
        self.selectors: dict[int, int] = {}
        self.penalties = self._penalties()
        self.sort_keys = tuple(dict.fromkeys(key for term in terms for key in term.sort_keys))
        self.is_restricted = any(term.is_restricted for term in terms)
        self.raw_sets, self.sets = self._sets()
        self.is_blocked = bool(self.sets.any())
        self.is_sparse_term = [term.is_sparse for term in terms]
        self.is_sparse = self.is_blocked or any(self.is_sparse_term)
        dense = (term for term in terms if not term.is_sparse)
        self.row_width = sum(term.width for term in dense if not term.group or not term.group.code)
        self.row_width += _SPARSE_LINEAR_WIDTH * any(t.is_sparse for t in self.linear.values())

    @cached_property
    def flat(self) -> Array:
        """The places of the free parameters with a flat prior: no penalty, and no sphere."""
        return np.flatnonzero(self.penalties.covered + self.is_angle == 0)

    @cached_property
    def sorted_row_width(self) -> int:
        """`row_width` for rows in the order of `sort_keys`, which meet few levels of the first."""
        linear = self.terms[0]
        if (
            not isinstance(linear, LinearTerm)
            or linear.rotation is not None
            or not linear.sort_keys
        ):
            return self.row_width
        alone = (b for b in linear.blocks if [c.key for c in b.codings] == [self.sort_keys[0]])
        return max(self.row_width - sum(block.width - 1 for block in alone), 1)

    @cached_property
    def level_key(self) -> str | None:
        """The key of the codes of a factor that has very many levels, if there is one."""
        if key := self.linear[0].level_key if 0 in self.linear else None:
            return key
        factors = (v for term in self.terms for v in getattr(term, "variables", ()) if v.levels)
        count, key = max(((len(each.levels), each.key) for each in factors), default=(0, None))
        return key if count > _MANY_LEVELS else None

    @cached_property
    def by_group(self) -> tuple[list[int], dict[str, dict[int, list[int]]]]:
        """The positions of the terms of all rows, and of the others by group key and code."""
        common = []
        grouped: dict[str, dict[int, list[int]]] = {}
        for i, term in enumerate(self.terms):
            if term.group:
                grouped.setdefault(term.group.key, {}).setdefault(term.group.code, []).append(i)
            else:
                common.append(i)
        return common, grouped

    @property
    def cells(self) -> int:
        """The size of the dense part of the information."""
        return self.width * int(np.count_nonzero(self.raw_sets == 0))

    def _sets(self) -> tuple[Array, Array]:
        raw = np.zeros(self.width, np.intp)
        free = np.zeros(self.n_free, np.intp)
        if self.n_free <= MOST_DENSE or self.eliminates == "nothing":
            return raw, free
        numbers: dict[str, int] = {}
        for i, term in enumerate(self.terms):
            # Constraints act on the dense part, and hold every direction at the first step.
            is_bound = self.is_restricted and (term.is_restricted or i in self.moving)
            is_bound |= not is_diagonal(term.penalties) or (self.is_shared and i in self.moving)
            is_bound |= self.eliminates == "levels" and not getattr(term, "has_levels", False)
            if term.set_name and not is_bound:
                number = numbers.setdefault(term.set_name, len(numbers) + 1)
                raw[self.raw[i]] = free[self.free[i]] = number
        linear = self.terms[0]
        has_dummies = self.eliminates == "groups"
        if np.count_nonzero(free) <= MOST_DENSE and not (has_dummies and linear.is_sparse):
            return 0 * raw, 0 * free
        if (
            has_dummies
            and isinstance(linear, LinearTerm)
            and (linear.is_sparse or self.by_group[1])
        ):
            dummy_sets = linear.dummy_sets()
            raw[self.raw[0]] = free[self.free[0]] = np.where(
                dummy_sets > 0, dummy_sets + len(numbers), 0
            )
        return raw, free

    def on_diagonal(self, blocks: Mapping[int, Array]) -> Matrix:
        """Return the matrix, in raw parameters, that holds some terms' square blocks."""
        size, places = self.width, self.raw
        if self.is_blocked:
            chosen = [np.arange(places[i].start, places[i].stop) for i in blocks]
            at = np.concatenate([np.zeros(0, np.intp), *chosen])
            packed = block_diagonal([np.zeros((0, 0)), *blocks.values()]).tocoo()
            return sparse.csr_array((packed.data, (at[packed.row], at[packed.col])), (size, size))
        matrix = np.zeros((size, size))
        for i, block in blocks.items():
            matrix[places[i], places[i]] = block
        return matrix

    def to_free(self, information: Matrix, constraint: Matrix) -> Matrix:
        """Return C' information C."""
        if isinstance(information, Bordered):
            return information.mapped(constraint, self.sets)
        if not self.is_sparse or self.is_shared:
            return constraint.T @ information @ constraint

        def half(matrix: Array) -> Array:
            parts = zip(self.terms, self.raw, self.free)
            return np.vstack(
                [t.to_free(as_dense(constraint[r, f]), matrix[r]) for t, r, f in parts]
            )

        return half(half(information).T)

    def _penalties(self) -> Penalties:
        terms = list(enumerate(self.terms))
        stacks = [(self.curves[i], term.penalties) for i, term in terms]
        sp = [given for term in self.terms for given in term.sp]
        names = [(term.tie or i, j) for i, term in terms for j in range(len(term.sp))]
        for i, term in terms:
            if not (term.is_selectable and term.sp and (rest := on_the_rest(term.penalties)).any()):
                continue
            if getattr(term, "shape", ()):
                # A curve of a given shape cannot bend without its line, so one λ serves both.
                stacks[i] = self.curves[i], with_line_penalized(term.penalties)
            else:
                self.selectors[i] = len(sp)
                stacks.append((self.curves[i], rest))
                sp.append(None)
                names.append((term.tie or i, -1))
        places = {name: j for j, name in enumerate(names)}
        ties = np.array([places[name] for name in names]) if len(places) < len(names) else None
        return Penalties.of(self.n_free, stacks, np.array(sp, float), ties, self.terms[0].gamma)

    @cached_property
    def _weight_roots(self) -> dict[int, Array]:
        roots = {i: term.index.penalty_root() for i, term in self.owners.items()}
        return {i: root for i, root in roots.items() if root is not None}

    def weight_penalty(self, theta: Array) -> float:
        """Return the sum of the penalties on weights."""
        roots = self._weight_roots.items()
        parts = (root @ self.moving[i].direction(theta[self.raw[i]]) for i, root in roots)
        return float(sum(part @ part for part in parts))

    def weight_derivatives(self, theta: Array) -> tuple[Penalty, Array]:
        """Return half the Hessian of `weight_penalty`, if not negative, and half its gradient."""
        gradient = np.zeros(self.n_free)
        roots = []
        for i, root in self._weight_roots.items():
            angles = self.angles[i]
            direction = self.moving[i].direction(theta[self.raw[i]])
            along = root @ direction
            across = root @ tangent_basis(direction)
            gradient[angles] = along @ across
            # On the sphere the Hessian is T'ST - (a'Sa) I: a turn also gives up some of a.
            if along @ along > _NO_PENALTY * np.vdot(across, across):
                _, singular, axes = np.linalg.svd(across, full_matrices=False)
                across = np.sqrt(np.maximum(singular**2 - along @ along, 0))[:, None] * axes
            roots.append((angles, across))
        return Penalty.of_roots(self.n_free, roots), gradient

    @cached_property
    def angle_precisions(self) -> Array:
        """The strengths of `angle_ridge` at a scale of 1."""
        return _ANGLE_PRECISION * self.is_angle

    def angle_ridge(self, scale: float) -> Penalty:
        """Return a faint penalty on turning, which is part of every system."""
        return Penalty.ridge(scale * self.angle_precisions)

    def aim(self, directions: Mapping[int, Array]) -> Array:
        """Return θ for flat curves along the given directions."""
        theta = np.zeros(self.width)
        for i, term in self.moving.items():
            theta[self.raw[i]] += term.aim(term.index.admissible(directions[self.owner_of[i]]))
        return theta

    def directions(self, theta: Array) -> dict[int, Array]:
        """Return the direction of each learnt variable, by its owner."""
        return {i: term.direction(theta[self.raw[i]]) for i, term in self.owners.items()}

    def aligned(self, theta: Array) -> Array:
        """Return θ with all readers of a variable along one direction, which a long step upsets."""
        if not self.is_shared:
            return theta
        theta = theta.copy()
        directions = self.directions(theta)
        for i, term in self.moving.items():
            theta[self.raw[i]] = term.along(theta[self.raw[i]], directions[self.owner_of[i]])
        return theta

    def turns(self, i: int) -> slice:
        """Return the columns of a term's constraint that turn one of its variables."""
        start = self.terms[i].basis.shape[1] + self.terms[i].n_angles * (i < 0)
        return slice(start, start + self.moving[i].n_angles)

    def coefficients(self, theta: Array) -> Array:
        """Return the free parameters ψ, in which angles count from the present direction."""
        psi = np.zeros(self.n_free)
        for term, raw, free in zip(self.terms, self.raw, self.curves):
            psi[free] = term.free(theta[raw])
        return psi

    def constraint(self, theta: Array, totals: Array, anchors: Mapping[int, Any]) -> Any:
        """Return the map from ψ to θ, sparse if it is large."""
        blocks = [
            term.constraint(theta[raw], totals[raw], anchors.get(i))
            for i, (term, raw) in enumerate(zip(self.terms, self.raw))
        ]
        for i in (key for key in self.moving if key < 0):
            constraint = self.moving[i].constraint(
                theta[self.raw[i]], totals[self.raw[i]], anchors[i]
            )
            blocks[i] = np.hstack([blocks[i], constraint[:, -self.moving[i].n_angles :]])
        is_thin = (
            self.width > _MOST_DENSE and sum(b.size for b in blocks) < _DENSE_SHARE * self.width**2
        )
        if is_thin or self.is_blocked:
            return self.joined(blocks)
        matrix = np.zeros((self.width, self.n_free))
        for block, raw, free in zip(blocks, self.raw, self.free):
            matrix[raw, free] = as_dense(block)
        return matrix

    def joined(self, blocks: Sequence[Matrix]) -> Any:
        """Stack maps from each term's `free` parameters into one sparse map from all of ψ."""
        stacked = block_diagonal(blocks)
        if not self.is_shared:
            return stacked
        return stacked @ sparse.eye_array(self.n_free, format="csr")[np.r_[tuple(self.free)]]
