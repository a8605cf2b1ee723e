"""A greedy search for terms.

It starts with all candidates in one `ridge()`, the pool. Each round proposes the terms that the
residuals ask for, first of single candidates and then of pairs too, and keeps them if the criterion
falls. A pair of numbers may start an index, which grows while that pays. Then what has become idle
is dropped, and last the pool itself must pay.
"""

import math
import numbers
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.discovery.candidate import Candidate
from gplsiam.discovery.screening import Screen
from gplsiam.discovery.structures import (
    MOST_COLUMNS,
    POOL,
    Choice,
    Structure,
    joined,
    mains_of,
    spelt,
    without,
)
from gplsiam.discovery.trials import Fit, Trials
from gplsiam.errors import GPLSIAMError, check_whole
from gplsiam.linalg.mixed import MOST_DENSE
from gplsiam.terms.ridge import Ridge

_MOST_ROUNDS = 6
_AT_ONCE = 8  # terms
_WIDEST_INDEX = 6
_HOPEFUL = 10.0  # a χ² on two or three degrees of freedom, below which no fit could pay its charge
_STRAIGHT = 3.0  # edf, below which a line may be the better
_SMALLEST_POOL = 4  # fewer are easier to read as terms of their own
_ROWS_PER_LEVEL = 2.5
_MOST_LEVELS = 300
_MOST_IN_PAIRS = 40  # candidates; of more, a pair needs one that has a term already
_LEAST_COLUMNS = 4  # of a curve in a pair
# In standard errors over the rows. Real noise has heavy tails, and a term that fits a few wild rows
# can lower any criterion by much.
_LEAST_LEAD = 1.5


@frozen
class Limits:
    """The most `terms`, and the `seconds` after which no move is begun."""

    terms: float = math.inf
    seconds: float = math.inf

    @classmethod
    def of(cls, terms: int | None, seconds: float | None) -> "Limits":
        if terms is not None:
            check_whole("max_terms", terms, 1)
        if seconds is not None and not (isinstance(seconds, numbers.Real) and seconds > 0):
            raise GPLSIAMError(f"max_time must be a positive number of seconds, not {seconds!r}.")
        return cls(terms or math.inf, seconds or math.inf)


class Stepwise:
    """One search, all on the same rows."""

    def __init__(self, fit: Fit, candidates: Sequence[Candidate], limits: Limits) -> None:
        self._deadline, self._most_terms = time.monotonic() + limits.seconds, limits.terms
        self.candidates = candidates
        self.structure: Structure = (POOL,)
        self.trials = Trials(fit, candidates, self.structure)
        terms = self.trials.at_hand._joint.terms
        self._predictors = sorted({t.predictor for t in terms if isinstance(t, Ridge)})
        self._screen = Screen(self._predictors, len(candidates[0].values))
        self._seeks_indices = True
        self._refused: set[Choice] = set()
        self._tried_straight: set[Choice] = set()
        self.path = [("start", "all candidates, shrunk", self.trials.criterion(self.structure))]

    def run(self) -> None:
        """Move until no move pays."""
        self._add(self._mains())
        self._try_without_pool()
        self._try_without_logs()
        for _ in range(_MOST_ROUNDS):
            if not self._add([*self._mains(), *self._pairs()]):
                break
            self._prune()
        self._prune()
        self._try_without_pool()
        self._try_without_logs()
        for term in [each for each in self.structure if each.kind == "index"]:
            self._revise(term)
        if POOL not in self.structure and not self._is_small((*self.structure, POOL)):
            self._move("add", [POOL], (*self.structure, POOL))

    def starts(self) -> dict[Choice, Array]:
        """Return the weights of each index that shares a covariate with another term.

        Such a model has several optima, and a search from scratch need not find this one.
        """
        terms = spelt(self.structure, self.candidates).values()
        counts = Counter(each for term in terms for each in term.of)
        indices = (term for term in terms if term.kind == "index")
        return {t: self.trials.weights[t] for t in indices if any(counts[c] > 1 for c in t.of)}

    @property
    def _is_late(self) -> bool:
        return time.monotonic() > self._deadline

    def _is_small(self, structure: Structure) -> bool:
        """Tell a pool with too few members."""
        terms = spelt(structure, self.candidates)
        return POOL in structure and len(terms.get(POOL, POOL).of) < _SMALLEST_POOL

    def _is_better(self, new: Structure, old: Structure) -> bool:
        if self._is_late or len(spelt(new, self.candidates)) > self._most_terms:
            return False
        trials = self.trials
        if (
            self._is_small(old)
            and POOL not in new
            and self._most_terms >= len(old) + _SMALLEST_POOL
        ):
            return bool(trials.criterion(new) < np.inf)
        if not trials.criterion(new) < trials.criterion(old):
            return False
        has_new_pair = any(len(term.of) > 1 for term in without(new, old))
        return not has_new_pair or trials.lead(new, old) > _LEAST_LEAD

    def _move(self, action: str, terms: Sequence[Choice], structure: Structure) -> bool:
        """Go to another structure, if it is better."""
        if is_better := self._is_better(structure, self.structure):
            self.structure = structure
            labels = " + ".join(term.name for term in terms)
            self.path.append((action, labels, self.trials.criterion(structure)))
        self.trials.go_on_from(self.structure)
        return is_better

    # Adding terms.

    def _mains(self, structure: Structure | None = None) -> Iterator[Choice]:
        structure = self.structure if structure is None else structure
        for each in self.candidates:
            kinds, of = {term.kind for term in mains_of(structure, [each])}, (each,)
            # A number with ties may have what no curve can follow, as when rows share a batch.
            is_tied = each.count <= min(len(each.values) / _ROWS_PER_LEVEL, _MOST_LEVELS)
            has_levels = each.is_factor or (is_tied and ("curve" in kinds or not each.has_curve))
            if not kinds and (each.count == 2 or not each.is_factor):
                yield Choice("line", of)
            if not kinds and each.is_skewed:
                yield Choice("log", of)
            if each.has_curve and "curve" not in kinds:
                yield Choice("curve", of)
            if each.count > 2 and has_levels:
                yield Choice("levels", of)

    def _pairs(self) -> Iterator[Choice]:
        is_wide = len(self.candidates) > _MOST_IN_PAIRS
        present = {each for term in self.structure for each in term.of}
        for pair in combinations(self.candidates, 2):
            if is_wide and present.isdisjoint(pair):
                continue
            columns = math.prod(_LEAST_COLUMNS if each.has_curve else each.count for each in pair)
            if columns <= MOST_COLUMNS and len({each.follows or each.name for each in pair}) == 2:
                yield Choice("pair", pair)

    def _proposals(self, structure: Structure, terms: Sequence[Choice]) -> list[Choice]:
        """Return the terms to add to the structure at hand, the most promising first."""
        terms = [term for term in terms if term not in structure and term not in self._refused]
        if self._is_late or not terms:
            return []

        def cost(new: Sequence[Choice]) -> float:
            wider = joined(structure, new)
            is_allowed = len(spelt(wider, self.candidates)) <= self._most_terms
            if (count := len(self._predictors)) > 1:
                # With more, levels would be eliminated, which is slow where classes tie them.
                is_allowed &= count * sum(term.level_columns for term in wider) <= MOST_DENSE
            return self.trials.charge(wider) if is_allowed else math.inf

        return list(self._screen.best(self.trials.at_hand, terms, cost, _AT_ONCE))

    def _add(self, terms: Iterable[Choice]) -> bool:
        """Add what is proposed, or else the better half of it. Tell whether another round may."""
        new = self._proposals(self.structure, list(terms))
        # Indices that share covariates are slow to fit, and hard to read.
        taken = {each for term in self.structure if term.kind == "index" for each in term.of}
        free = {each for each in self.candidates if each.has_curve} - taken
        surfaces = [term for term in new if term.kind == "pair" and free.issuperset(term.of)]
        if surfaces and self._seeks_indices:
            before = new[: new.index(surfaces[0])]
            if before and not self._move("add", before, joined(self.structure, before)):
                self._refused.update(before)
            if self._add_index(surfaces[0]):
                return True
            self._seeks_indices = False
            new = new[len(before) :]
        while new:
            if self._move("add", new, joined(self.structure, new)):
                return True
            self._refused.update(new[len(new) // 2 :])
            new = new[: len(new) // 2]
        return bool(surfaces)

    # Dropping terms.

    def _prune(self) -> None:
        """Drop the terms that seem idle and straighten curves: all at once, or the surer half."""
        trials, margins, lines = self.trials, {}, {}
        for term in without(self.structure, [POOL]):
            worth, edf = trials.worth(term)
            saved = trials.charge(self.structure) - trials.charge(without(self.structure, [term]))
            if worth < saved:
                margins[term] = worth - saved
            elif term.kind == "curve" and edf < _STRAIGHT * len(self._predictors):
                (candidate,) = term.of
                lines[term] = Choice("log" if candidate.is_skewed else "line", term.of)
        idle = sorted(margins, key=margins.__getitem__)
        while idle and not self._move("drop", idle, without(self.structure, idle)):
            idle = idle[: len(idle) // 2]
        for term, line in lines.items():
            self._move("straighten", [term], joined(self.structure, [line]))

    def _try_without_logs(self) -> None:
        """A skewed covariate may still act in a straight line. Try that for all, and for each."""
        bent = [t for t in self.structure if t.kind in ("curve", "log") and t.of[0].is_skewed]
        bent = [term for term in bent if term not in self._tried_straight]
        self._tried_straight.update(bent)
        for terms in [bent] * (len(bent) > 1) + [[term] for term in bent]:
            if set(terms) <= set(self.structure):
                lines = [Choice("line", term.of) for term in terms]
                self._move("straighten", terms, joined(self.structure, lines))

    def _try_without_pool(self) -> None:
        """Put in the pool's place those of its members that stand out, if they are few."""
        if POOL not in self.structure or self._is_late:
            return
        rest = without(self.structure, [POOL])
        if self.trials.go_on_from(rest):
            rest = joined(rest, self._proposals(rest, list(self._mains(rest))))
            self._move("replace the ridge by", without(rest, self.structure), rest)

    # Indices.

    def _add_index(self, surface: Choice) -> bool:
        """Add an index that starts from a pair, unless the pair's surface does better."""
        trials, term = self.trials, surface._replace(kind="index")
        if term in self.structure or self._is_late:
            return False
        trials.weights[term] = self._screen.direction(trials.at_hand, term.of)
        grown = self._grown((*self.structure, term), term)
        trials.go_on_from(self.structure)
        if trials.criterion(grown) > trials.criterion((*self.structure, surface)):
            return False
        return self._move("add", without(grown, self.structure), grown)

    def _grown(self, structure: Structure, term: Choice) -> Structure:
        """Add to an index the covariates towards which it would turn, while that pays."""
        trials = self.trials
        if not trials.go_on_from(structure):
            # Beside curves of its own covariates, a direction may be too vague to converge.
            structure = without(structure, mains_of(structure, term.of))
        while trials.go_on_from(structure) and len(term.of) < _WIDEST_INDEX and not self._is_late:
            others = [each for each in self.candidates if each.has_curve and each not in term.of]
            turns = self._screen.turns(trials.at_hand, term, others) if others else np.zeros(1)
            if turns.max() < _HOPEFUL:
                break
            wider = self._with_members(term, [*term.of, others[turns.argmax()]])
            move = (*without(structure, [term]), wider)
            if wider in structure or not self._is_better(move, structure):
                break
            structure, term = move, wider
        # An index may take over the main effects of its covariates, or stand beside them.
        alone = without(structure, mains_of(structure, term.of))
        return (
            alone
            if trials.go_on_from(structure) and self._is_better(alone, structure)
            else structure
        )

    def _with_members(self, term: Choice, members: Sequence[Candidate]) -> Choice:
        """Return an index of other covariates, which starts at the weights that they have now."""
        other = Choice("index", tuple(each for each in self.candidates if each in members))
        weights = dict(zip(term.of, self.trials.weights[term]))
        self.trials.weights[other] = [weights.get(each, 0.0) for each in other.of]
        return other

    def _revise(self, term: Choice) -> None:
        """Let an index lose the covariates that later terms have made idle."""
        while len(term.of) > 2 and (z := self.trials.z_of_weights(term)).min() ** 2 < _HOPEFUL:
            narrower = self._with_members(
                term, [c for j, c in enumerate(term.of) if j != z.argmin()]
            )
            move = (*without(self.structure, [term]), narrower)
            if narrower in self.structure or not self._move("narrow", [narrower], move):
                break
            term = narrower
