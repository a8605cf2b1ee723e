"""A greedy search for terms, by BIC with a charge for the number of moves that were open.

It starts from the additive model. Each round ranks pairs of covariates by what their products
explain of the residuals, fits the best few as an index and as a `ti`, grows a new index while that
pays, and prunes. Choosing among m moves costs 2 log m, as in the extended BIC (Chen and Chen 2008).
"""

from collections.abc import Callable, Iterable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.frame import Frame
from gplsiam.discovery.structures import Choice, Structure, mains_of, products, ranked, without
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.spelling import alias, display
from gplsiam.inference.predictor import index_terms, linear_predictor, smooths
from gplsiam.inference.testing.hypotheses import linear_tests
from gplsiam.inference.testing.smooth_tests import plain_test

_MOST_ROUNDS = 5
_TRIED_PAIRS = 3
_TRIED_ADDITIONS = 2
_WIDEST_INDEX = 6
_HOPEFUL = 10.0  # a χ² on three degrees of freedom, below which no fit could pay its charge
_LEVEL = 0.05  # of keeping some term that does nothing
_STRAIGHT = 1.5  # edf


class Stepwise:
    """One search. `fit` takes a structure and starting weights to results, all on the same rows.

    `numeric` holds those rows' values of each covariate that can have a curve.
    """

    def __init__(
        self,
        fit: Callable[[Structure, Mapping[str, Any]], Any],
        numeric: Mapping[str, Array],
        start: Structure,
    ) -> None:
        self._fit = fit
        self._fits: dict[frozenset[Choice], Any] = {frozenset(start): fit(start, {})}
        self._weights: dict[Choice, Any] = {}
        self._scores = {
            name: (x - x.mean()) / x.std()
            for name, own in numeric.items()
            for x in [pd.Series(own).rank().to_numpy()]
        }
        self._start = self.structure = start
        self.path: list[tuple[str, str, float]] = [
            ("start", "the additive model", self._bic(start))
        ]

    def _results(self, structure: Structure) -> Any:
        """An index starts at the weights that it last had, so only a new one is searched for."""
        if (key := frozenset(structure)) not in self._fits:
            start = {
                _label(term): self._weights[term] for term in structure if term in self._weights
            }
            try:
                self._fits[key] = self._fit(structure, start)
            except GPLSIAMError:
                self._fits[key] = None
        return self._fits[key]

    def _remember(self, structure: Structure) -> None:
        estimate = self._results(structure)._estimate
        found = {
            term.label: term.weights(estimate.own(i))[0]
            for i, term in index_terms(estimate).items()
        }
        self._weights |= {term: found[_label(term)] for term in structure if term.kind == "index"}

    def _bic(self, structure: Structure) -> float:
        """A fit with no likelihood has its deviance over the scale of the additive model."""
        res = self._results(structure)
        if res is None or not (res.converged or structure == self._start):
            return np.inf
        if np.isfinite(res.bic):
            return float(res.bic)
        first = self._results(self._start)
        unit = getattr(first._joint.family, "spread", first.scale)
        return float(res.deviance / unit + np.log(res.nobs) * res.edf_total)

    def _move(self, action: str, terms: Iterable[Choice], structure: Structure) -> None:
        self.structure = structure
        self._remember(structure)
        self.path.append((action, " + ".join(term.label for term in terms), self._bic(structure)))

    def run(self) -> Structure:
        """Return the terms at which no move pays."""
        self._prune()
        for _ in range(_MOST_ROUNDS):
            if not self._add_pair():
                break
            self._prune()
        # Beside a smaller residual, a main effect that was dropped may show.
        present = {term.names for term in self.structure}
        absent = [term for term in self._start if term.names not in present]
        if any(len(names) > 1 for names in present) and absent:
            wider = (*self.structure, *absent)
            clear = [
                term
                for term in absent
                if self._pvalues(wider).get(term, 1) < _LEVEL / len(self._start)
            ]
            if clear and self._bic((*self.structure, *clear)) < self._bic(self.structure):
                self._move("add", clear, (*self.structure, *clear))
                self._prune()
        return self.structure

    def _pvalues(self, structure: Structure) -> dict[Choice, float]:
        """Return Wald's p-value of each line and curve."""
        if (res := self._results(structure)) is None:
            return {}
        estimate, found = res._estimate, linear_tests(res._coefficients)
        pvalues = {label: row[-1] for label, row in found.items()}
        pvalues |= {
            t.label: plain_test(estimate, i)[1]
            for i, t in smooths(estimate).items()
            if not t.n_angles
        }
        return {
            term: np.nan_to_num(pvalues.get(_label(term), 1.0), nan=1.0)
            for term in structure
            if len(term.names) == 1
        }

    def _prune(self) -> None:
        """Drop the worse half of the idle terms until none is left. Then straighten curves."""
        while idle := sorted(
            (-p, t)
            for t, p in self._pvalues(self.structure).items()
            if p > _LEVEL / len(self._start)
        ):
            gone = [term for _, term in idle[: (len(idle) + 1) // 2]]
            self._move("drop", gone, without(self.structure, gone))
        for term in [each for each in self.structure if len(each.names) > 1]:
            if self._bic(without(self.structure, [term])) < self._bic(self.structure):
                self._move("drop", [term], without(self.structure, [term]))
        edf = self._results(self.structure).edf
        for term in [each for each in self.structure if each.kind == "curve"]:
            straight = tuple(Choice("line", t.names) if t == term else t for t in self.structure)
            own = edf[_label(term)]
            if (
                own < 2 * _STRAIGHT
                and (own < _STRAIGHT or self._bic(straight) < self._bic(self.structure))
                and self._bic(straight) < np.inf
            ):
                self._move("straighten", [term], straight)

    def _residuals(self) -> tuple[Array, Array]:
        return working_rows(self._results(self.structure))

    def _variants(self, base: Structure, term: Choice) -> list[Structure]:
        """An index may take over the main effects of its covariates, or stand beside them."""
        mains = mains_of(base, term.names) if term.kind == "index" else []
        return [(*base, term), *[(*without(base, mains), term)] * bool(mains)]

    def _add_pair(self) -> bool:
        taken = [set(term.names) for term in self.structure if len(term.names) > 1]
        pairs = [
            pair
            for pair in combinations(self._scores, 2)
            if not any(set(pair) == own for own in taken)
        ]
        ranking = ranked(
            {pair: products(*map(self._scores.__getitem__, pair)) for pair in pairs},
            *self._residuals(),
        )
        hopeful = [pair for statistic, pair in ranking[:_TRIED_PAIRS] if statistic > _HOPEFUL]
        if not hopeful:
            return False
        indices = [
            own for pair in hopeful for own in self._variants(self.structure, Choice("index", pair))
        ]
        surfaces = [(*self.structure, Choice("pair", pair)) for pair in hopeful]
        best = min([self._grown(min(indices, key=self._bic)), *surfaces], key=self._bic)
        if self._bic(best) + 2 * np.log(len(pairs)) >= self._bic(self.structure):
            return False
        self._move("add", best[-1:], best)
        return True

    def _grown(self, structure: Structure) -> Structure:
        """Add to the last term, an index, the covariates along which it would turn, while that
        pays.
        """
        while (
            len(names := structure[-1].names) < min(_WIDEST_INDEX, len(self._scores))
            and self._bic(structure) < np.inf
        ):
            res = self._results(structure)
            self._remember(structure)
            slopes = index_slopes(res)
            turns = {
                name: np.array([slopes * x, x])
                for name, x in self._scores.items()
                if name not in names
            }
            trials = []
            for statistic, name in ranked(turns, *working_rows(res))[:_TRIED_ADDITIONS]:
                if statistic > _HOPEFUL:
                    wider = Choice("index", tuple(n for n in self._scores if n in (*names, name)))
                    weights = dict(zip(names, self._weights[structure[-1]]))
                    self._weights[wider] = [weights.get(n, 0.0) for n in wider.names]
                    trials += self._variants(structure[:-1], wider)
            best = min(trials, key=self._bic, default=structure)
            if self._bic(best) + 2 * np.log(len(turns)) >= self._bic(structure):
                break
            structure = best
        return structure


def working_rows(res: Any) -> tuple[Array, Array]:
    """Return the working residual and the weight of each fitted row, in the order of the table."""

    def compute(frame: Frame, _: int) -> Array:
        rows, values = frame.counted(), np.zeros((frame.n, 2))
        block = res._joint.family.unit.block(rows)
        working = res._joint.family.at(block, linear_predictor(res._joint, block))
        values[frame.weights > 0] = np.column_stack([working.on_link_scale, working.diagonal])[
            : rows.n
        ]
        return values

    residuals, weights = res._rows.table(compute, range(2)).to_numpy().T
    return residuals, weights


def index_slopes(res: Any) -> Array:
    """Return the slope of the last index's curve at each fitted row."""
    i, term = list(index_terms(res._estimate).items())[-1]
    theta = res._estimate.own(i)
    return np.asarray(
        res._rows.series(lambda frame, _: term.matrix(term.bind(frame)[1], theta)[-1])
    )


def _label(term: Choice) -> str:
    """Return the label that a fit gives a term, which has no backticks."""
    names = (alias(name[1:-1]) if name.startswith("`") else name for name in term.names)
    shown = ", ".join(display(name) if name.isidentifier() else name for name in names)
    return shown if term.kind == "line" else term.label.partition("(")[0] + f"({shown})"
