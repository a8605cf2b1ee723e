"""Unit vectors: scaling to them, spreading them evenly, and turning them."""

import math
from functools import lru_cache

import numpy as np
import scipy

from gplsiam._typing import TINY, Array

_GOLDEN_ANGLE = np.pi * (1 + 5**0.5)


def unit(vectors: Array) -> Array:
    """Scale each row to unit length."""
    return vectors / np.sqrt(np.einsum("ij,ij->i", vectors, vectors) + TINY)[:, None]


def tangent_basis(vector: Array) -> Array:
    """Return orthonormal columns that span the space at right angles to a vector."""
    # They are the last columns of the Householder reflection that takes it to the first axis.
    mirror = vector / math.sqrt(vector @ vector)
    mirror[0] += math.copysign(1.0, mirror[0])
    basis = mirror[:, None] * (mirror[1:] / -abs(mirror[0]))
    basis.reshape(-1)[len(vector) - 1 :: len(vector)] += 1
    return basis


@lru_cache(maxsize=64)
def lattice(dimensions: int, size: int) -> Array:
    """Return evenly spread unit vectors, as rows; opposite ones count as the same."""
    steps = (np.arange(size) + 0.5)[:, None]
    if dimensions == 2:
        return np.hstack([np.cos(np.pi * steps / size), np.sin(np.pi * steps / size)])
    if dimensions == 3:
        # A Fibonacci spiral over the upper half.
        height = steps / size
        turn = _GOLDEN_ANGLE * steps
        radius = np.sqrt(1 - height**2)
        return np.hstack([radius * np.cos(turn), radius * np.sin(turn), height])
    # Richtmyer's points fill the cube evenly, and normal quantiles of them point every way alike.
    primes = [p for p in range(2, 12 * dimensions) if all(p % q for q in range(2, int(p**0.5) + 1))]
    points = steps * np.sqrt(primes[:dimensions]) % 1
    points[:, 0] = 0.5 + 0.5 * steps[:, 0] / size
    return unit(scipy.special.ndtri(points))
