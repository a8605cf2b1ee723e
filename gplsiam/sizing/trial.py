"""A fit at some sizes of its bases, and what its residuals say of finer ones."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.fitting.criterion import PER_STEP, Rank, is_better
from gplsiam.fitting.solution import Solution
from gplsiam.fitting.solver import Solver
from gplsiam.sizing.cells import Cells, cell_sums
from gplsiam.sizing.features import cycle, sharp_change
from gplsiam.sizing.spectrum import (
    Noise,
    crowding,
    energy,
    noise_along,
    normal_score,
    periodogram,
    whitened,
)
from gplsiam.terms.sizes import MOST_FUNCTIONS, Sizes, Steps

WORTH_A_FIT = 2.0  # the z of the residuals' energy at the frequencies that a basis would reach
_REACH = 0.8  # half-cycles that a basis can follow, for each of its functions
_NO_RESIDUAL = 1e-3  # of the variance that the family expects
_FULL = 0.7  # the share of its basis from which a curve may be held back by its size


class Proposal(NamedTuple):
    """Some steps, with the z of the residuals' energy, and that z beyond any dependent noise."""

    z: float
    beyond_noise: float
    steps: Steps


@frozen
class Trial:
    """`steps` are those of the terms that are being sized, unless these have their first bases."""

    solver: Solver
    solution: Solution
    sizes: Mapping[int, Sizes]
    steps: Steps | None = None

    @cached_property
    def _cells(self) -> dict[int, Cells]:
        return cell_sums(self.solver.like(self.solution), self.solution, self.sizes)

    def _has_residuals(self, i: int) -> bool:
        """A group with no events has none."""
        pearson, n = self._cells[i].totals[:2]
        return bool(pearson > _NO_RESIDUAL * self.solution.scale * n)

    @cached_property
    def _noises(self) -> dict[int, list[Noise]]:
        """The noise along each coordinate of each term."""
        fit, found = self.solution, {}
        for i, cells in self._cells.items():
            if not self._has_residuals(i):
                continue
            # Less spread than the family expects is no dependence, and would reward an overfit.
            scale = min(fit.scale, cells.totals[0] / cells.totals[1]) * fit.design.penalties.gamma
            # The means of a binary response fix its spread within a cell.
            totals = None if fit.point.family.takes_trials else cells.totals[:2] / (scale, 1)
            lines = (cells.grids[j,] for j in range(self.sizes[i].dimensions))
            found[i] = [noise_along(line[0], scale * line[1], totals) for line in lines]
        return found

    @cached_property
    def _gains(self) -> Array:
        """What the best noise along one coordinate gains, and may gain from the fitted curves."""
        found: dict[object, Array] = defaultdict(lambda: np.zeros(2))
        for i, noises in self._noises.items():
            waves = max(self.solution.curve_edf(i), 0) ** (1 / len(noises))
            for j, noise in enumerate(noises):
                taken = waves * math.log(noise.variance * noise.spectrum(1)[0])
                found[self.solution.design.terms[i].call_name, j] += noise.gain, taken
        return max(found.values(), key=tuple, default=np.zeros(2))

    @property
    def noise_gain(self) -> float:
        return float(self._gains[0])

    @property
    def rank(self) -> Rank:
        """V, with dependent noise allowed for. A finer fit that did not converge ranks last."""
        has_failed = self.steps and not self.solution.converged
        return self.solution.rank + (math.inf if has_failed else -self.noise_gain)

    def beats(self, smaller: "Trial") -> bool:
        """Tell a clear win, even if noise explains what the smaller curves took up too."""
        is_clear = self.rank + smaller._gains[1] < smaller.rank
        return bool(is_clear and is_better(self.solution, smaller.solution))

    def is_full(self, i: int) -> bool:
        size = self.solution.design.terms[i].basis.shape[1]
        return bool(self.solution.curve_edf(i) > _FULL * size)

    def proposal(self, positions: Sequence[int], options: list[Steps]) -> Proposal:
        """Return the option at which the residuals of some terms stand out most."""
        every = tuple(range(self.sizes[positions[0]].dimensions))
        if not all(i in self._cells and every in self._cells[i].grids for i in positions):
            if len(every) == 1:  # a far finer curve costs little to try
                return Proposal(WORTH_A_FIT, 0, options[:4][-1])
            return Proposal(WORTH_A_FIT * any(map(self.is_full, positions)), 0, options[0])
        if not (positions := [i for i in positions if self._has_residuals(i)]):
            return Proposal(0, 0, options[0])
        # The noise is costly to fit, and can only lower z. So z is first found without it.
        for with_noise in (False, True):
            bands = [self._bands(i, every, options, with_noise) for i in positions]
            z = _joined([(energy(squares, reach), df) for squares, reach, df in bands])
            # A size gains about z² in V, which charges for each step.
            z = np.sqrt(np.maximum(z * abs(z) - [PER_STEP * sum(s.margins) for s in options], 0))
            if z.max() < WORTH_A_FIT:
                return Proposal(float(z.max()), 0, options[z.argmax()])
        beyond = _joined(
            [
                (energy(whitened(s, self._noises[i]), reach), df)
                for i, (s, reach, df) in zip(positions, bands)
            ]
        )
        return Proposal(float(z.max()), float(beyond.max()), options[beyond.argmax()])

    def feature(self, positions: Sequence[int]) -> Array | None:
        """Return the half-cycles along each coordinate that a clear cycle, spike or jump needs.

        Either may add too little to the energy of all waves to stand out there.
        """
        every = tuple(range(self.sizes[positions[0]].dimensions))
        for i in positions:
            if i not in self._cells or not self._has_residuals(i):
                continue
            cells, scale = self._cells[i], self.solution.scale
            # A ridge along one coordinate of a surface stands out best in that one's own spectrum.
            for axes in sorted(cells.grids, key=lambda axes: (-len(axes), axes)):
                if (waves := self._cycle(i, axes)) is not None:
                    return np.maximum(waves @ np.eye(len(every))[list(axes)], 1)
            if len(every) == 1 and (count := sharp_change(cells.grids[every], scale)):
                return np.array([count])
        return None

    def _cycle(self, i: int, axes: tuple[int, ...]) -> Array | None:
        sums = self._cells[i].grids[axes]
        squares, levels = periodogram(sums[0], sums[1], sums[2], MOST_FUNCTIONS), sums.shape[1]
        if cycle(squares, levels) is None:
            return None
        cells, kept = self._cells[i], min(noise.kept for noise in self._noises[i])
        beyond_noise = whitened(squares, [self._noises[i][j] for j in axes]) / cells.tie_effect(
            kept
        )
        return cycle(np.minimum(beyond_noise, squares / cells.design_effect(kept)), levels)

    def reaching(self, positions: Sequence[int], options: list[Steps], waves: Array) -> Steps:
        """Return the smallest option that can follow some half-cycles, or else the nearest."""
        sizes = self.sizes[positions[0]].by_coordinate(options)
        shares = np.minimum(_REACH * sizes / waves, 1).min(axis=1)
        return options[np.lexsort([sizes.prod(axis=1), -shares])[0]]

    def _bands(
        self, i: int, axes: tuple[int, ...], options: list[Steps], with_noise: bool
    ) -> tuple[Array, ...]:
        """Return a term's periodogram, how far each option reaches, and the df left there."""
        sums = self._cells[i].grids[axes]
        kept = min(noise.kept for noise in self._noises[i]) if with_noise else 0
        effect = self._cells[i].design_effect(kept)
        squares = periodogram(sums[0], sums[1], sums[2] * effect, MOST_FUNCTIONS)
        reach = np.minimum(np.ceil(_REACH * self.sizes[i].by_coordinate(options)), len(squares))
        df = sums.shape[1] * reach.prod(axis=1) - self.solution.curve_edf(i)
        crowded = crowding(sums[1])
        return squares / crowded, reach.astype(int), np.maximum(df / crowded, 1)


def _joined(groups: Sequence[tuple[Array, Array]]) -> Array:
    """One group's χ² must stand out among them all, unless they have the structure in common."""
    chi_squares, df = np.swapaxes(groups, 0, 1)
    alone = normal_score(chi_squares, df).max(axis=0) - math.sqrt(2 * math.log(len(groups)))
    return np.asarray(np.maximum(alone, normal_score(chi_squares.sum(axis=0), df.sum(axis=0))))
