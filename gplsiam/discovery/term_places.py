"""Where a chosen term lies in a fit, in each of the predictors that have it."""

from typing import NamedTuple

import numpy as np

from gplsiam._typing import Array
from gplsiam.data.encoding.variables import key
from gplsiam.discovery.structures import Choice
from gplsiam.fitting.estimate import Estimate
from gplsiam.formula.parse import parse
from gplsiam.inference.predictor import smooths
from gplsiam.terms.ridge import Ridge


class Places(NamedTuple):
    """The positions of its smooths, its free coefficients, and the labels that the fit gives it."""

    smooths: list[int]
    free: Array
    labels: list[str]


def sources_of(covariates: list[str]) -> tuple[str, ...]:
    """Return some expressions as a fit holds them."""
    return parse(f"_ ~ ridge({', '.join(covariates)})", ()).smooths[0].variables


def places_of(choice: Choice, estimate: Estimate) -> Places:
    function, covariates, _ = choice.call
    sources, design = sources_of(covariates), estimate.design
    every = np.arange(design.n_free)
    if not function:
        free, labels = [], []
        for i, term in design.linear.items():
            block_labels = [
                b.label
                for b in term.blocks
                if [c.key for c in b.codings] == [key("linear", *sources)]
            ]
            free.append(every[design.curves[i]][np.isin(term.owners(), block_labels)])
            labels += block_labels
        return Places([], np.concatenate(free), labels)
    found = [
        i
        for i, term in smooths(estimate).items()
        if tuple(each.source for each in term.variables) == sources and not term.group
        if (isinstance(term, Ridge), bool(term.n_angles)) == (function == "ridge", function == "si")
    ]
    free = [every[design.curves[i]] for i in found]
    return Places(
        found, np.concatenate([every[:0], *free]), [estimate.terms[i].label for i in found]
    )
