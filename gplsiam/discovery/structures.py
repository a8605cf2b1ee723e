"""The terms that a search has chosen, and how a formula writes them."""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import Literal, NamedTuple

from gplsiam.discovery.candidate import Candidate

_FEW_VALUES = 31  # the days of a month, each of which may need a function of its own
_CURVE_K = 12
_MOST_K = 20
_BY_LEVEL_K = 8
_SURFACE_K = 5
_FEWEST_K = 4
_NAMED_FROM = 5  # members, which would make too long a label
MOST_COLUMNS = 150  # of an interaction

Kind = Literal["pool", "line", "log", "curve", "levels", "pair", "index"]


class Choice(NamedTuple):
    """One term of some candidates.

    The "pool" is the `ridge()` of all that have no term of their own. "log" is a line in the log.
    """

    kind: Kind
    of: tuple[Candidate, ...] = ()

    @property
    def is_main(self) -> bool:
        return len(self.of) == 1

    @property
    def holds_line(self) -> bool:
        """Whether the term gives all that its candidate's place in the pool would."""
        return self.is_main and (self.kind != "levels" or not self.of[0].has_curve)

    @property
    def k(self) -> int:
        """The size of a curve, or of each level's curve."""
        curve, *levels = sorted(self.of, key=lambda each: not each.has_curve)
        usual = _BY_LEVEL_K if levels else _CURVE_K
        size = min(curve.count, _MOST_K) if curve.count <= _FEW_VALUES else usual
        return max(min([size, *(MOST_COLUMNS // each.count for each in levels)]), _FEWEST_K)

    @property
    def level_columns(self) -> int:
        """The number of coefficients that the term gives to levels, beyond those in the pool."""
        if self.kind == "levels":
            return self.of[0].count * (not self.holds_line)
        if self.kind != "pair" or all(each.has_curve for each in self.of):
            return 0
        return math.prod(self.k if each.has_curve else each.count for each in self.of)

    @property
    def call(self) -> tuple[str, list[str], str]:
        """The function, its covariates and its options."""
        curves = [each.evened for each in self.of if each.has_curve]
        others = [each for each in self.of if not each.has_curve]
        match self.kind, len(curves):
            case "line", _:
                return "", [self.of[0].name], ""
            case "log", _:
                return "", curves, ""
            case "levels", _:
                return "ridge", [self.of[0].as_levels], ""
            case "curve", _:
                return "s", curves, f", k={self.k}"
            case "index", _:
                return "si", [each.evened for each in self.of], ", k=10"
            case "pair", 2:
                return "ti", curves, f", k={_SURFACE_K}"
            case "pair", 1:
                return "s", [*curves, others[0].as_levels], f", bs='fs', k={self.k}"
            case "pair", 0:
                return "ridge", [f"interaction({', '.join(each.name for each in others)})"], ""
        name = ", name='others'" * (len(self.of) >= _NAMED_FROM)
        return "ridge", [each.evened for each in self.of], name

    @property
    def label(self) -> str:
        function, covariates, _ = self.call
        return f"{function}({', '.join(covariates)})" if function else covariates[0]

    @property
    def name(self) -> str:
        """A label that other rows would give it too: without the constants in logs."""
        label = "ridge of the others" if self.kind == "pool" else self.label
        for each in (candidate for candidate in self.of if candidate.is_skewed):
            label = label.replace(each.evened, f"log({each.name})")
        return label

    def text(self, start: Iterable[float] | None = None, may_grow: bool = False) -> str:
        """Return the term for a formula. A small basis keeps the ends of an index's curve calm."""
        function, _, options = self.call
        if may_grow and self.kind == "curve" and self.of[0].count >= _MOST_K:
            options = ""
        if start is not None:
            options += f", start=[{', '.join(f'{weight:.2g}' for weight in start)}]"
        return f"{self.label[:-1]}{options})" if function else self.label


POOL = Choice("pool")
Structure = tuple[Choice, ...]


def spelt(structure: Structure, candidates: Sequence[Candidate]) -> dict[Choice, Choice]:
    """Return each term as it is fitted: the pool has its members, or is left out without any."""
    with_line = {term.of[0] for term in structure if term.holds_line}
    pool = POOL._replace(of=tuple(each for each in candidates if each not in with_line))
    return {term: pool if term == POOL else term for term in structure if term != POOL or pool.of}


def without(structure: Structure, gone: Collection[Choice]) -> Structure:
    """Return the other terms."""
    return tuple(term for term in structure if term not in gone)


def joined(structure: Structure, new: Sequence[Choice]) -> Structure:
    """Return the terms with some more, each in place of any line or curve of its candidate."""
    for term in new:
        gone = mains_of(structure, term.of) if term.holds_line else []
        structure = (*without(structure, [*gone, term]), term)
    return structure


def mains_of(structure: Structure, candidates: Collection[Candidate]) -> list[Choice]:
    """Return the lines and curves of some candidates."""
    return [term for term in structure if term.holds_line and term.of[0] in candidates]
