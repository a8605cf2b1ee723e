"""The terms that a search has chosen, and its moves from one choice to the next."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from gplsiam._typing import TINY, Array


class Choice(NamedTuple):
    """One term: a "line", a "curve", an "index" or a "pair", of some covariates as they were
    written.
    """

    kind: str
    names: tuple[str, ...]

    @property
    def label(self) -> str:
        function = {"line": "", "curve": "s", "index": "si", "pair": "ti"}[self.kind]
        return f"{function}({', '.join(self.names)})" if function else self.names[0]

    @property
    def text(self) -> str:
        """The term as a formula has it. Small bases keep the search quick and the ends of curves
        calm.
        """
        return self.label[:-1] + ", k=10)" if self.kind in ("curve", "index") else self.label


Structure = tuple[Choice, ...]


def without(structure: Structure, gone: Collection[Choice]) -> Structure:
    """Return the other terms."""
    return tuple(term for term in structure if term not in gone)


def mains_of(structure: Structure, names: Collection[str]) -> list[Choice]:
    """Return the lines and curves of some covariates."""
    return [term for term in structure if len(term.names) == 1 and term.names[0] in names]


def ranked(
    columns: Mapping[Any, Array], residuals: Array, weights: Array
) -> list[tuple[float, Any]]:
    """Return the χ² with which each stack of columns explains residuals, the largest first."""
    roots = np.sqrt(weights)
    target = roots * residuals / np.sqrt(np.mean(weights * residuals**2) + TINY)
    found = []
    for name, stack in columns.items():
        own = (roots * (stack - (stack @ weights / weights.sum())[:, None])).T
        explained = own @ np.linalg.lstsq(own, target)[0]
        found.append((float(explained @ explained), name))
    return sorted(found, key=lambda pair: -pair[0])


def products(first: Array, second: Array) -> Array:
    """Return the lowest products of two covariates that no sum of two curves can give."""
    return np.array([first * second, (first**2 - 1) * second, first * (second**2 - 1)])
