"""Centres for a radial basis that follow the points, and are none of them.

A model keeps its centres, so on a map the points themselves would be everyone's address.
"""

from collections.abc import Iterator

import numpy as np

from gplsiam._typing import Array

_NEIGHBOURS = 4  # the point itself among them
_PULL = 1 / 3


def centres_among(points: Array, count: int) -> Array:
    """Return the means of `count` compact groups of distinct points, all as columns.

    A point that is a group of its own is moved towards its neighbours.
    """
    centres = []
    for group in _groups(points, count):
        centre = group.mean(axis=1)
        if group.shape[1] == 1:
            nearest = ((points - group) ** 2).sum(axis=0).argsort(kind="stable")[:_NEIGHBOURS]
            centre += _PULL * (points[:, nearest].mean(axis=1) - centre)
        centres.append(centre)
    return np.column_stack(centres)


def _groups(points: Array, count: int) -> Iterator[Array]:
    """Halve the points across their principal axis, which turns as they do."""
    if count == 1:
        yield points
        return
    centred = points - points.mean(axis=1, keepdims=True)
    along = np.linalg.eigh(centred @ centred.T)[1][:, -1] @ centred
    order = (along * np.copysign(1, (along**3).sum())).argsort(kind="stable")
    size = len(order) * (count // 2) // count
    yield from _groups(points[:, order[:size]], count // 2)
    yield from _groups(points[:, order[size:]], count - count // 2)
