"""One search, from the user's rows and the names of the candidates to a formula."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.encoding.stand_ins import is_text
from gplsiam.data.table import Table
from gplsiam.discovery.candidate import Candidate, copies, difference, with_heaps
from gplsiam.discovery.screening import Screen
from gplsiam.discovery.stepwise import Limits, Stepwise
from gplsiam.discovery.structures import Choice, Structure, spelt
from gplsiam.discovery.term_places import places_of, sources_of
from gplsiam.errors import GPLSIAMError, listing, quietly
from gplsiam.formula.spelling import display
from gplsiam.results.fitted_model import GPLSIAMResults
from gplsiam.results.recipe import Recipe

_ROUGH: Mapping[str, Any] = {"maxiter": 20, "tol": 0.1}  # enough to compare two fits
_PATIENCE = 2.0  # seconds before progress is shown
_ID = 0.5  # labels for each row, from which most tell nothing of any other row
_MOST_LABELS = 1_000


def is_id(series: pd.Series) -> bool:
    """Tell text whose labels are too many to learn from."""
    return is_text(series) and series.nunique() > min(_ID * series.count(), _MOST_LABELS)


class Found(NamedTuple):
    """The formula, its chosen terms, the steps that led to it, and what was left out.

    `floors` has the least value of each candidate whose log it takes, and `categories` are
    those of the response in the searched rows.
    """

    formula: str
    terms: list[Choice]
    path: list[tuple[str, str, float]]
    notes: list[str]
    floors: dict[str, float]
    categories: Sequence[Any]


@frozen
class Task:
    """What to search: the `fixed` part of the formula, the `names` of the candidates, and how."""

    recipe: Recipe
    fixed: str
    names: tuple[str, ...]
    limits: Limits
    progress: bool | None

    def _formula(self, texts: Iterable[str]) -> str:
        return " + ".join([self.fixed, *texts]).replace("~ 1 + ", "~ ")

    def search(self, rows: Array) -> Found:
        """Search on the marked rows."""
        from tqdm import tqdm

        is_hidden = None if self.progress is None else not self.progress
        bar = tqdm(
            desc="Discovering", unit=" fits", disable=is_hidden, delay=_PATIENCE, leave=False
        )
        with quietly(), bar:
            candidates, used, notes = self._candidates(rows)

            def fit(structure: Structure, weights: Mapping[Choice, Any], near: Any) -> Any:
                bar.update()
                terms = spelt(structure, candidates).values()
                formula = self._formula(term.text(weights.get(term)) for term in terms)
                return self.recipe.fit(used, near and near._record, formula=formula, **_ROUGH)

            stepwise = Stepwise(fit, candidates, self.limits)
            stepwise.run()
        terms, starts = list(spelt(stepwise.structure, candidates).values()), stepwise.starts()
        terms.sort(key=partial(_importance, stepwise.trials.at_hand), reverse=True)
        family = stepwise.trials.at_hand._joint.family
        # With a curve for each of several classes, trials of larger bases would outlast the search.
        may_grow = len(family.classes) < 2
        texts = (term.text(starts.get(term), may_grow) for term in terms)
        formula = self._formula(texts)
        logged = (each for each in candidates if each.is_skewed and each.evened in formula)
        floors = {each.name.strip("`"): each.values.min() for each in logged}
        return Found(formula, terms, stepwise.path, notes, floors, family.categories)

    def _candidates(self, rows: Array) -> tuple[list[Candidate], Array, list[str]]:
        """Return the candidates, the rows that can be fitted, and notes on what is left out."""
        table, names, flags, unfit = Table(self.recipe.data), [], dict[str, str](), []
        for name, source in zip(self.names, sources_of(list(self.names))):
            if display(source) in table.names:
                series = table.column(display(source))[rows]
                if is_id(series) or not series.count():
                    unfit.append(display(source))
                    continue
                is_gappy = series.hasnans and not is_text(series)
                is_period = isinstance(series.dtype, pd.PeriodDtype)
                flag, name = f"is.na({name})", f"I({name}.dt.to_timestamp())" if is_period else name
                flags |= {flag: name} if is_gappy else {}
            names.append(name)
        if not names:
            raise GPLSIAMError(f"discover has no candidates: {listing(unfit)} are ids, or empty.")
        names += flags
        plain = self.recipe.fit(
            rows, formula=self._formula([f"ridge({', '.join(names)})"]), **_ROUGH
        )
        source, variables = plain._fitted_rows.required(), plain._record.encoder.variables
        used = np.isin(np.arange(len(rows)), source.index)
        order = slice(None) if source.kept is None else source.kept.argsort()
        found = []
        for name, of_name in zip(names, sources_of(names)):
            variable = variables[f"slope:{of_name}"]
            values = source.frame[variable.key][order].astype(float)
            found.append(
                Candidate(name, values, bool(variable.levels), flags.get(name), variable.is_date)
            )
        if not (found := list(with_heaps(found))):
            raise GPLSIAMError("discover has no candidates: each has one value in all rows.")
        repeated = copies(found)
        notes = [
            f"{listing(unfit, 20)}: left out, as empty or as labels of single rows. "
            "If one holds numbers or dates as text, convert it."
        ] * bool(unfit)
        scores = Screen([0], used.sum()).by_row(plain)[0] if repeated else np.zeros(0)
        instead = {copy: difference(copy, first, scores) for copy, first in repeated.items()}
        gone = [copy for copy in repeated if copy.name in self.names and not instead[copy]]
        named = ", ".join(f"{copy.name} (of {repeated[copy].name})" for copy in gone)
        notes += [f"Left out as near copies: {named}."] * bool(named)
        return [kept for each in found if (kept := instead.get(each, each))], used, notes


def _importance(res: GPLSIAMResults, term: Choice) -> float:
    labels = set(places_of(term, res._joint).labels)
    sizes = (predictor.importance() for predictor in res.predictors)
    return float(sum(by_term[by_term.index.isin(labels)].sum() for by_term in sizes))
