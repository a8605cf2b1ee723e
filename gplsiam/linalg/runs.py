"""Running sums that start again in each run, so that no run takes the digits of another."""

import numpy as np

from gplsiam._typing import Array


class Runs:
    """Runs of some `lengths`, end to end. Those of about one length are summed as one array."""

    def __init__(self, lengths: Array) -> None:
        self.size = int(lengths.sum())
        starts, kinds = lengths.cumsum() - lengths, np.log2(lengths).astype(int)
        self._batches = []
        for kind in np.unique(kinds) if len(lengths) > 1 else ():
            steps = np.arange(lengths[kinds == kind].max())
            is_inside = steps < lengths[kinds == kind, None]
            self._batches.append(((starts[kinds == kind, None] + steps) * is_inside, is_inside))

    def sums(self, values: Array, backwards: bool = False) -> Array:
        """Return the sum up to, or else from, each place along the last axis."""
        order = np.s_[..., :: -1 if backwards else 1]
        if not self._batches:
            return values[order].cumsum(axis=-1)[order]
        sums = np.empty(values.shape)
        for places, is_inside in self._batches:
            padded = np.where(is_inside, values[..., places], 0)
            sums[..., places[is_inside]] = padded[order].cumsum(axis=-1)[order][..., is_inside]
        return sums
