"""The terms that a search has chosen, and its moves from one choice to the next."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from gplsiam.formula.spelling import alias, display


class Choice(NamedTuple):
    """One term: a "line", "curve", "index" or "pair" of some covariates, as they were written."""

    kind: str
    names: tuple[str, ...]

    @property
    def label(self) -> str:
        function = {"line": "", "curve": "s", "index": "si", "pair": "ti"}[self.kind]
        return f"{function}({', '.join(self.names)})" if function else self.names[0]

    @property
    def fitted_label(self) -> str:
        """The label that a fit gives the term, which has no backticks."""
        names = (alias(name[1:-1]) if name.startswith("`") else name for name in self.names)
        shown = (display(name) if name.isidentifier() else name for name in names)
        return self._replace(names=tuple(shown)).label

    def text(self, start: Iterable[float] | None = None) -> str:
        """Return the term for a formula. A small basis keeps the ends of an index's curve calm."""
        if self.kind != "index":
            return self.label
        option = "" if start is None else f", start=[{', '.join(f'{w:.2g}' for w in start)}]"
        return f"{self.label[:-1]}, k=10{option})"


Structure = tuple[Choice, ...]


def without(structure: Structure, gone: Collection[Choice]) -> Structure:
    """Return the other terms."""
    return tuple(term for term in structure if term not in gone)


def exchanged(structure: Structure, old: Choice, new: Choice) -> Structure:
    """Return the terms with one in place of another."""
    return tuple(new if term == old else term for term in structure)


def mains_of(structure: Structure, names: Collection[str]) -> list[Choice]:
    """Return the lines and curves of some covariates."""
    return [term for term in structure if len(term.names) == 1 and term.names[0] in names]
