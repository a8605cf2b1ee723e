"""`discover`: from a list of candidates to an ordinary fit with a short formula."""

import numbers
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gplsiam._typing import Array
from gplsiam.data.expressions.evaluation import compiled
from gplsiam.data.series.timeline import series_codes
from gplsiam.data.sources.clusters import ways_of
from gplsiam.data.table import Table
from gplsiam.discovery.stepwise import Limits
from gplsiam.discovery.task import Task
from gplsiam.discovery.term_places import places_of
from gplsiam.errors import GPLSIAMError, check_whole, listing, quietly
from gplsiam.formula.parse import parse
from gplsiam.formula.spelling import alias, display
from gplsiam.formula.tokens import right_side
from gplsiam.model import caller_scope, gam
from gplsiam.results.fitted_model import GPLSIAMResults
from gplsiam.results.recipe import Recipe, in_parallel

_MOST_ROWS = 30_000  # that are searched; the formula is then fitted to all


class DiscoveredResults(GPLSIAMResults):
    """A fit whose formula `discover` chose. Saved, it is an ordinary one with a note.

    Attributes
    ----------
    selection : DataFrame
        The path of the search: each step's `action`, its `terms`, and the `criterion` after it,
        which estimates the deviance in new rows.
    """

    selection: pd.DataFrame
    _is_held_out = False
    _floors: dict[str, float]
    _search: tuple[Task, Array, list[str]] | None

    @property
    def _kept_apart(self) -> dict[str, Any]:
        return {"selection": self.selection} if "selection" in vars(self) else {}

    def _require_recipe(self, member: str) -> Recipe:
        recipe = super()._require_recipe(member)
        if member == "refit" and self._is_held_out:
            raise GPLSIAMError(
                "The rows that holdout= drew have no like in other data. Give its formula to gam."
            )
        return recipe

    def stability(self, n: int = 10, *, seed: int = 0, n_jobs: int | None = None) -> pd.DataFrame:
        """Search again on `n` random subsets of 80% of the rows.

        Returns
        -------
        DataFrame
            For each term that some search chose, the `share` that did, and whether this fit has it
            as `chosen`.
        """
        check_whole("n", n, 1)
        check_whole("seed", seed, 0)
        self._require_recipe("stability")
        assert self._search is not None
        task, rows, ours = self._search
        task = replace(task, recipe=task.recipe.for_workers())
        masks = [rows & ~_drawn(task.recipe, 0.2, [seed, j]) for j in range(n)]
        counts = Counter(
            label
            for chosen in in_parallel(partial(_labels, task), masks, n_jobs)
            for label in chosen
        )
        labels = list(dict.fromkeys([*ours, *(label for label, _ in counts.most_common())]))
        columns = {
            "share": [counts[label] / n for label in labels],
            "chosen": [label in ours for label in labels],
        }
        return pd.DataFrame(columns, pd.Index(labels, name="term"))


def _labels(task: Task, rows: Array) -> list[str]:
    return [term.name for term in task.search(rows).terms]


def _drawn(recipe: Any, share: float, seed: Any) -> Array:
    """Mark a random share of the rows. Matched sets and clusters are taken whole."""
    table, formula = Table(recipe.data), recipe.arguments["formula"]
    parsed, groups = parse(formula, list(table.names)), recipe.arguments.get("groups")
    ways = parsed.clusters if groups is None else ways_of(groups, table)
    sets = [] if "Surv(" in formula else list(map(display, parsed.strata))
    if ways and not isinstance(ways[0], str):
        units = pd.factorize(table.aligned(ways[0], "groups="), use_na_sentinel=False)[0]
    else:
        names = list(ways[:1]) or sets
        units = series_codes(table, names) if names else np.arange(len(table))
    return np.asarray(
        (np.random.default_rng(seed).permutation(units.max() + 1) < share * (units.max() + 1))[
            units
        ]
    )


def discover(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    *,
    keep: str | None = None,
    holdout: float | None = None,
    max_terms: int | None = None,
    max_time: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
    **options: Any,
) -> DiscoveredResults:
    """Find which covariates matter, and which of them act through an index or together.

    Parameters
    ----------
    formula : str
        The response and the candidates, such as `"y ~ ."`. Offsets and `strata()` stay.
    data : DataFrame
    family : str
        As for `gam`.
    keep : str, optional
        Terms for every model, such as `"sex + s(age)"`. Their columns are no candidates.
    holdout : float, optional
        The share of the rows to hide from the search. The result is fitted to those alone, so its
        p-values owe nothing to the selection.
    max_terms : int, optional
        The most terms to choose. The `ridge()` of minor covariates counts as one.
    max_time : float, optional
        The seconds after which the search stops at the best model so far, which is then fitted.
    seed : int
        For that split, and as for `gam`.
    progress : bool, optional
        By default only long searches show it, in terminals and notebooks.
    context : mapping, optional
    **options
        Others of `gam`. Here `missing` is `"indicate"` by default.

    Returns
    -------
    GPLSIAMResults
        With `selection` and `stability()` too. Its `formula` gives the same fit in `gam`.

    Examples
    --------
    >>> from gplsiam import datasets, discover
    >>> data, truth = datasets.simulate("poisson1", n=800, seed=0)
    >>> "si(z1, z2" in discover("y ~ x + z1 + z2", data, "poisson").formula
    True
    """
    scope, table = caller_scope() if context is None else context, Table(data)
    if table.is_lazy:
        raise GPLSIAMError("discover takes rows in memory. Give it a sample of the Dask frame.")
    if holdout is not None and not (isinstance(holdout, numbers.Real) and 0 < holdout < 1):
        raise GPLSIAMError(f"holdout is a share of the rows, such as 0.3, not {holdout!r}.")
    if options.get("start") is not None:
        raise GPLSIAMError("discover takes no start=. In keep=, write it inside the si().")
    if options.get("design") is not None:
        raise GPLSIAMError(
            "discover chooses by the likelihood, so it takes no design=. Refit its formula with "
            "one."
        )
    if keep is not None and not isinstance(keep, str):
        raise GPLSIAMError(f"keep= takes terms as text, such as 'a + s(b)', not {keep!r}.")
    limits = Limits.of(max_terms, max_time)
    fixed, candidates = _read(formula, keep, table, options)
    arguments = {"formula": formula, "family": family, "seed": seed, "context": scope}
    arguments |= {"missing": "indicate", **options}
    numbered = {
        k: table.aligned(v, f"{k}=").array if isinstance(v, pd.Series) else v
        for k, v in arguments.items()
    }
    recipe = Recipe(gam, table.data.reset_index(drop=True), numbered)
    recipe = recipe.detached(table.names, {}, keep or "")
    _refuse_frequencies(recipe, fixed)
    task = Task(recipe, fixed, candidates, limits, progress)
    is_hidden = _drawn(task.recipe, holdout or 0, seed)
    is_spare = _drawn(task.recipe, max(1 - _MOST_ROWS / max((~is_hidden).sum(), 1), 0), [seed, 1])
    found = task.search(rows := ~is_hidden & ~is_spare)
    final = Recipe(gam, table.data, arguments).fit(
        is_hidden if holdout else None, formula=found.formula, context=recipe.arguments["context"]
    )
    note = (
        "The terms were chosen on other rows than these, so the p-values owe nothing to the "
        "selection."
        if holdout
        else "The terms were chosen on these rows, so they have no p-values, and their intervals "
        "ignore that. For honest ones, use holdout=."
    )
    estimate = final._record.estimate
    lost = [label for label in found.categories if label not in estimate.family.categories]
    if lost and estimate.family.is_nominal:
        raise GPLSIAMError(
            f"None of the rows that holdout= drew has the response {listing(lost)}, so their fit "
            "could not predict it. Merge rare classes, or hold out a larger share."
        )
    chosen = [label for term in found.terms for label in places_of(term, estimate).labels]
    record = replace(
        final._record,
        estimate=replace(estimate, chosen=() if holdout else tuple(chosen)),
        notes=(note, *found.notes, *final._record.notes),
    )
    results = DiscoveredResults(record, final._source, recipe=final._recipe)
    results.selection = pd.DataFrame(
        found.path, columns=["action", "terms", "criterion"]
    ).rename_axis("step")
    if estimate.family.classes:
        results.formula = found.formula  # once, and not for each class
    results._floors, results._is_held_out = found.floors, bool(holdout)
    results._search = task, rows, [term.name for term in found.terms]
    return results


def _refuse_frequencies(recipe: Recipe, fixed: str) -> None:
    """The search leaves out one row at a time, which in a table of frequencies is a whole cell."""
    if recipe.arguments.get("weights") is None:
        return
    with quietly():
        res = recipe.fit(formula=fixed)
    family, rows = res._joint.family, res._rows.frame
    weights = rows.weights / np.maximum(rows.columns.get("trials", 1.0), 1)
    is_table = (family.discrete or family.categories) and not (rows["y"] % 1).any()
    if is_table and not (weights % 1).any() and weights.mean() > 1:
        raise GPLSIAMError(
            "The weights are whole numbers, and discover cannot tell what they mean. If they are "
            "frequencies, repeat the rows, as in data.loc[data.index.repeat(data['n'])]. If they "
            "are sampling weights, divide them by their mean."
        )


def _read(
    formula: str, keep: str | None, table: Table, options: Mapping[str, Any]
) -> tuple[str, tuple[str, ...]]:
    """Return the formula that every model has, and the candidates."""
    parsed = parse(formula, list(table.names))
    if parsed.smooths or any(len(product.factors) > 1 for product in parsed.linear):
        raise GPLSIAMError(
            "For discover, list single covariates right of '~'. Put other terms in keep=."
        )
    parts = [keep or "1", *(f"offset({_written(each)})" for each in parsed.offsets)]
    parts += [f"strata({', '.join(map(_written, parsed.strata))})"] * bool(parsed.strata)
    parts += [f"cluster({_written(alias(each))})" for each in parsed.clusters]
    fixed = f"{formula[: -len(right_side(formula))].strip()} {' + '.join(parts)}"
    kept = parse(fixed, list(table.names))
    sources = [
        *(s for p in kept.linear for s in p.factors),
        *(s for c in kept.smooths for s in c.variables),
        *kept.offsets,
        *kept.strata,
    ]
    used = {display(name) for source in sources for name in compiled(source).values}
    named = {name: value for name, value in options.items() if isinstance(value, str)}
    # A trend is a candidate if it is listed, but "." does not stand for the column of time=.
    if "." not in right_side(formula).replace(" ", "").replace("-", "+").split("+"):
        named.pop("time", None)
    used |= {*named.values(), *kept.clusters}
    if options.get("groups") is not None:
        used |= {each for each in ways_of(options["groups"], table) if isinstance(each, str)}
    candidates = tuple(
        _written(s) for p in parsed.linear for s in p.factors if display(s) not in used
    )
    if not candidates:
        raise GPLSIAMError(
            "discover has no candidates. List some right of '~', or write '.' for all."
        )
    return fixed, candidates


def _written(source: str) -> str:
    shown = display(source)
    return f"`{shown}`" if source.isidentifier() and shown != source else shown
