"""Inequalities on the coefficients of B-splines that make a curve monotone or convex."""

from collections.abc import Collection

import numpy as np

from gplsiam._typing import Array
from gplsiam.terms.bases.bspline import BSplines

# The derivative that each shape bounds, and its sign.
SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


def trend(shape: Collection[str]) -> int:
    """Return 1 for a rising shape, -1 for a falling one, and 0 for any other."""
    return ("increasing" in shape) - ("decreasing" in shape)


def shape_rows(splines: BSplines, shape: Collection[str]) -> Array:
    """Return A such that coefficients γ with Aγ ≥ 0 give a curve of that shape everywhere.

    A spline has the shape of the polygon through its coefficients at Greville's abscissae.
    """
    slopes = np.diff(np.eye(splines.k), axis=0) / np.diff(splines.abscissae())[:, None]
    derivatives = {1: slopes, 2: np.diff(slopes, axis=0)}
    rows = np.vstack([sign * derivatives[order] for order, sign in map(SHAPES.__getitem__, shape)])
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))
