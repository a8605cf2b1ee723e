"""A greedy search for terms.

It starts from the additive model, and drops what does nothing. Each round ranks pairs of covariates
by score tests, fits the best few as an index and as a `ti`, grows the best index while that pays,
and prunes. Last, every choice is looked at again beside all the later ones.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import TypeVar

import numpy as np

from gplsiam._typing import Array
from gplsiam.discovery.screening import Screen
from gplsiam.discovery.structures import Choice, Structure, exchanged, mains_of, without
from gplsiam.discovery.trials import Fit, Trials

T = TypeVar("T")

_MOST_ROUNDS = 7
_PAIRS_AT_ONCE = 3
_TRIED_PAIRS = 6
_TRIED_ADDITIONS = 2
_WIDEST_INDEX = 6
_HOPEFUL = 10.0  # a χ² on two or three degrees of freedom, below which no fit could pay its charge
_LEVEL = 0.07  # of keeping some line or curve that does nothing
_FEWEST_TESTS = 4  # that share it, or the last idle term would stay too easily
_PLAINLY_IDLE = 0.3  # a p-value; such terms go several at a time, and others one by one
_STRAIGHT = 1.5  # edf


class Stepwise:
    """One search, all on the same rows. `numeric` holds their covariates that can have a curve."""

    def __init__(self, fit: Fit, numeric: Mapping[str, Array], start: Structure) -> None:
        self._trials = Trials(fit, start)
        self._screen = Screen(numeric)
        self._start = self.structure = start
        self.path = [("start", "the additive model", self._trials.criterion(start))]

    def run(self) -> Structure:
        """Return the terms at which no move pays."""
        self._prune()
        for _ in range(_MOST_ROUNDS):
            if not self._add_pair():
                break
            self._prune()
        for term in [each for each in self.structure if len(each.names) > 1]:
            self._revise(term)
        self._restore_mains()
        self._prune()
        return self.structure

    def starts(self) -> dict[Choice, Array]:
        """Return the weights of each index that shares a covariate with another term.

        Such a model has several optima, and a search from scratch need not find this one.
        """
        counts = Counter(name for term in self.structure for name in term.names)
        indices = (term for term in self.structure if term.kind == "index")
        return {t: self._trials.weights[t] for t in indices if any(counts[n] > 1 for n in t.names)}

    def _move(self, action: str, terms: Iterable[Choice], structure: Structure) -> None:
        self.structure = structure
        self._trials.go_on_from(structure)
        labels = " + ".join(term.label for term in terms)
        self.path.append((action, labels, self._trials.criterion(structure)))

    # Lines and curves.

    def _absent(self) -> list[Choice]:
        present = {term.names for term in self.structure}
        return [term for term in self._start if term.names not in present]

    def _prune(self) -> None:
        """Drop idle lines and curves by Holm's (1979) rule, and then straighten curves."""
        trials = self._trials
        while pvalues := trials.pvalues(self.structure):
            worst = sorted(pvalues, key=lambda term: -pvalues[term])
            plain = [term for term in worst if pvalues[term] > _PLAINLY_IDLE]
            gone = plain[: (len(plain) + 1) // 2] or worst[:1]
            is_needed = pvalues[worst[0]] < _LEVEL / max(len(self._absent()) + 1, _FEWEST_TESTS)
            if is_needed or not trials.can_fit(without(self.structure, gone)):
                break
            self._move("drop", gone, without(self.structure, gone))
        edf = trials.at_hand.edf
        for term in [each for each in self.structure if each.kind == "curve"]:
            straight = exchanged(self.structure, term, Choice("line", term.names))
            own = edf[term.fitted_label]
            may_be = own < 2 * _STRAIGHT and trials.can_fit(straight)
            if may_be and (own < _STRAIGHT or trials.is_better(straight, self.structure)):
                self._move("straighten", [term], straight)

    def _restore_mains(self) -> None:
        """A dropped term may show beside a smaller residual, or without a rival that has gone."""
        hopeful = self._absent()
        while hopeful:
            pvalues = {t: self._trials.pvalues((*self.structure, t))[t] for t in hopeful}
            best = min(hopeful, key=pvalues.__getitem__)
            wider, choices = (*self.structure, best), len(self._absent())
            if pvalues[best] > _LEVEL / max(choices, _FEWEST_TESTS):
                break
            if self._trials.is_better(wider, self.structure, choices):
                self._move("add", [best], wider)
            hopeful = [term for term in hopeful if term != best and pvalues[term] < _PLAINLY_IDLE]

    # Indices and pairs.

    def _add_pair(self) -> bool:
        trials, screen = self._trials, self._screen
        taken = {term.names for term in self.structure}
        pairs = [pair for pair in combinations(screen.names, 2) if pair not in taken]
        hopeful = _best(pairs, screen.pairs(trials.at_hand, pairs), _TRIED_PAIRS) if pairs else []
        for first in range(0, len(hopeful), _PAIRS_AT_ONCE):
            batch = hopeful[first : first + _PAIRS_AT_ONCE]
            for pair in batch:
                trials.weights[Choice("index", pair)] = screen.direction(trials.at_hand, pair)
            indices = [(*self.structure, Choice("index", pair)) for pair in batch]
            surfaces = [(*self.structure, Choice("pair", pair)) for pair in batch]
            moves = sorted([*indices, *surfaces], key=trials.criterion)
            index = min(indices, key=trials.criterion)
            for move in sorted([self._grown(index, index[-1]), *moves], key=trials.criterion):
                if trials.is_clearly_better(move, self.structure, len(pairs)):
                    self._move("add", move[-1:], move)
                    return True
            trials.go_on_from(self.structure)
        return False

    def _grown(self, structure: Structure, term: Choice) -> Structure:
        """Add to an index the covariates towards which it would turn, while that pays."""
        trials = self._trials
        structure = self._in_place_of_mains(structure, term)
        while trials.can_fit(structure) and len(term.names) < _WIDEST_INDEX:
            trials.go_on_from(structure)
            others = [name for name in self._screen.names if name not in term.names]
            if not others:
                break
            turns = self._screen.turns(trials.at_hand, term.fitted_label, others)
            names = _best(others, turns, _TRIED_ADDITIONS)
            wider = [self._with_names(term, [*term.names, name]) for name in names]
            moves = {own: exchanged(structure, term, own) for own in wider if own not in structure}
            if not moves:
                break
            best = min(moves, key=lambda own: trials.criterion(moves[own]))
            grown = self._in_place_of_mains(moves[best], best)
            if not trials.is_clearly_better(grown, structure, len(others)):
                break
            structure, term = grown, best
        return structure

    def _with_names(self, term: Choice, names: Sequence[str]) -> Choice:
        """Return an index of other covariates, which starts at the weights that they have now."""
        other = Choice("index", tuple(name for name in self._screen.names if name in names))
        weights = dict(zip(term.names, self._trials.weights[term]))
        self._trials.weights[other] = [weights.get(name, 0.0) for name in other.names]
        return other

    def _in_place_of_mains(self, structure: Structure, term: Choice) -> Structure:
        """An index may take over the main effects of its covariates, or stand beside them."""
        if not self._trials.can_fit(structure):
            return structure
        self._trials.go_on_from(structure)
        alone = without(structure, mains_of(structure, term.names))
        return structure if self._trials.is_better(structure, alone, len(self._start)) else alone

    def _revise(self, term: Choice) -> None:
        """Drop a term that later ones made idle. Let an index lose a covariate, and gain others."""
        trials = self._trials
        if trials.is_better(without(self.structure, [term]), self.structure):
            self._move("drop", [term], without(self.structure, [term]))
            return
        if term.kind != "index":
            return
        while len(term.names) > 2 and (squares := trials.z_of_weights(term) ** 2).min() < _HOPEFUL:
            narrower = self._with_names(term, np.delete(term.names, squares.argmin()).tolist())
            move = exchanged(self.structure, term, narrower)
            if narrower in self.structure or not trials.can_fit(move):
                break
            if trials.is_better(self.structure, move, len(self._screen.names)):
                break
            self._move("narrow", [narrower], move)
            term = narrower
        grown = self._grown(self.structure, term)
        if new := without(grown, self.structure):
            self._move("widen", new, grown)
        elif gone := without(self.structure, grown):
            self._move("drop", gone, grown)
        trials.go_on_from(self.structure)


def _best(items: Sequence[T], statistics: Iterable[float], count: int) -> list[T]:
    ranked = sorted(zip(statistics, items), key=lambda pair: -pair[0])
    return [item for statistic, item in ranked[:count] if statistic > _HOPEFUL]
