"""A few thousand rows that show how some covariates are spread, however the rows are stored.

Rows are chosen by a hash of their values, so the sample depends neither on their order nor on how
they are split into parts.
"""

from functools import reduce

import numpy as np

from gplsiam._typing import Array

_SIZE = 5_000
_MOST_WAITING = 300_000  # cells
_SURPLUS = 1.2  # a first cut at this multiple of the expected hash nearly always leaves enough
# Odd constants that spread the bits of a product, from the SplitMix64 generator.
_MIXERS = (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB))
_HALF = np.uint64(32)


def roughly_thin(values: Array) -> Array:
    """Return some rows that `thin` makes the same sample of. It sorts only once they are many."""
    return thin(values) if values.size > _MOST_WAITING else values


def thin(values: Array) -> Array:
    """Return a (covariates, rows) array whole if it is small, else a sample and its extremes."""
    n = values.shape[1]
    if n <= _SIZE:
        return values
    bits = values.view(np.uint64)
    hashes = reduce(np.add, (word ^ (word >> _HALF) for word in bits)) * _MIXERS[0]
    hashes = (hashes ^ (hashes >> _HALF)) * _MIXERS[1]
    rows = np.flatnonzero(hashes < np.uint64(min(_SURPLUS * _SIZE / n, 0.99) * 2.0**64))
    chosen = _first_of_each(hashes, rows)
    if len(chosen) < _SIZE:
        chosen = _first_of_each(hashes, np.arange(n))
    is_kept = np.zeros(n, bool)
    is_kept[chosen[:_SIZE]] = is_kept[values.argmin(axis=1)] = is_kept[values.argmax(axis=1)] = True
    return np.asarray(values.take(np.flatnonzero(is_kept), axis=1))


def _first_of_each(hashes: Array, rows: Array) -> Array:
    """Return one of the rows with each hash, in the order of the hashes."""
    rows = rows[hashes[rows].argsort()]
    ordered = hashes[rows]
    return np.asarray(rows[np.append(True, ordered[1:] != ordered[:-1])[: len(rows)]])
