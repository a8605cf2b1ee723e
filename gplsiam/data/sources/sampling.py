"""Draw a subsample from any source."""

from collections.abc import Callable

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.frame import Frame, concatenate
from gplsiam.data.sources.memory import reduce_quickly
from gplsiam.data.sources.source import Source


def subsample(
    source: Source,
    rate: float,
    seed: int,
    floor: Callable[[Frame], Array] | None = None,
    clusters: tuple[str, Array] | None = None,
    whole_units: bool = False,
) -> Frame:
    """Keep each counted row with probability `rate`, or its `floor` if that is higher.

    `clusters` holds a key, and for each of its levels a factor on the `rate`.
    """

    def draw(part: Frame, number: int) -> list[Frame]:
        chance: Array | float = rate * clusters[1][part[clusters[0]]] if clusters else rate
        chance = np.maximum(chance, floor(part)) if floor else chance
        lots = np.random.default_rng([seed, number]).random(part.n)
        is_kept = lots < chance
        if whole_units:
            # A unit goes by the lot of its first row, and by the best chance among its rows.
            starts = np.flatnonzero(np.diff(part["unit"], prepend=-1))
            best = np.maximum.reduceat(np.broadcast_to(chance, part.n), starts)
            is_kept = np.repeat(lots[starts] < best, np.diff(starts, append=part.n))
        return [part.take(np.flatnonzero(is_kept)).counted()]

    return concatenate(reduce_quickly(source, draw))
