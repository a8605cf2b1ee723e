"""A few thousand rows that show how some covariates are spread, however the rows are stored.

Rows are chosen by a hash of their values, so the sample depends neither on their order nor on how
they are split into parts.
"""

import numpy as np

from gplsiam._typing import Array

_SIZE = 5_000
_SURPLUS = 1.2  # a first cut at this multiple of the expected hash nearly always leaves enough
# Odd constants that spread the bits of a product, from the SplitMix64 generator.
_MIXERS = (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB))
_HALF = np.uint64(32)


def thin(values: Array) -> Array:
    """Return a (covariates, rows) array whole if it is small, else a sample and its extremes."""
    n = values.shape[1]
    if n <= _SIZE:
        return values
    bits = values.view(np.uint64)
    hashes = ((bits ^ (bits >> _HALF)) * _MIXERS[0]).sum(axis=0)
    hashes = (hashes ^ (hashes >> _HALF)) * _MIXERS[1]
    rows = np.flatnonzero(hashes < np.uint64(min(_SURPLUS * _SIZE / n, 0.99) * 2.0**64))
    chosen = rows[np.unique(hashes[rows], return_index=True)[1]]
    if len(chosen) < _SIZE:
        chosen = np.unique(hashes, return_index=True)[1]
    extremes = [values.argmin(axis=1), values.argmax(axis=1)]
    return np.ascontiguousarray(values[:, np.unique(np.concatenate([chosen[:_SIZE], *extremes]))])
