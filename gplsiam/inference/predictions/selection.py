"""A fit with some terms set to zero, and the design matrix of what is left."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from gplsiam._typing import Array
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.frame import Frame
from gplsiam.errors import GPLSIAMError, check_choice, listing, suggestion
from gplsiam.fitting.estimate import Estimate
from gplsiam.formula.bars import labels_of
from gplsiam.inference.covariance.coefficients import report_of
from gplsiam.inference.predictor import (
    class_prefix,
    evaluate,
    keys_of_terms,
    smooths,
)
from gplsiam.linalg.bordered import principal
from gplsiam.linalg.low_rank import take
from gplsiam.linalg.mixed import as_dense

Labels = str | Sequence[str] | None


def only(estimate: Estimate, terms: Labels, exclude: Labels) -> Estimate:
    """Return the fit with only the `terms` (all for None), less any to `exclude`.

    It serves for predictions and their errors, and for nothing else.
    """
    if terms is None and exclude is None:
        return estimate
    kept, chosen = kept_labels(estimate, terms, exclude), _selectable(estimate)
    gone = {i for i in chosen & smooths(estimate).keys() if _label(estimate, i) not in kept}
    positions = [i for i in range(len(estimate.terms)) if i not in gone]
    part = _of_terms(estimate, positions)
    theta, constraints = part.theta.copy(), list(part.constraints)
    for j, linear in part.design.linear.items():
        if positions[j] not in chosen:
            continue
        is_kept = np.array([_label(part, j, owner) in kept for owner in linear.owners()], float)
        masking = linear.basis * is_kept
        if linear.rotation is not None:
            masking = np.linalg.solve(linear.rotation, is_kept[:, None] * linear.rotation)
        theta[part.design.raw[j]], constraints[j] = (
            masking @ part.term_theta(j),
            masking @ constraints[j],
        )
    return replace(part, theta=theta, constraints=tuple(constraints))


def _selectable(estimate: Estimate) -> set[int]:
    """Return the terms of the first predictor, or of all classes."""
    terms = enumerate(estimate.terms)
    return {i for i, term in terms if not term.predictor or estimate.family.classes}


def _label(estimate: Estimate, i: int, name: str | None = None) -> str:
    return class_prefix(estimate, i) + (name or estimate.terms[i].label)


def extrapolating(estimate: Estimate, how: str) -> Estimate:
    """Return the fit with curves that go on as "linear" or as "constant" beyond their range."""
    check_choice("extrapolate", how, ("linear", "constant"))
    if how == "linear":
        return estimate
    terms = (
        replace(term, level_at=estimate.term_theta(i)) for i, term in enumerate(estimate.terms)
    )
    return replace(estimate, terms=tuple(terms))


def of_predictor(estimate: Estimate, number: int) -> Estimate:
    """Return one predictor of several as a fit of its own, for its tables, curves and effects."""
    if len(estimate.design.linear) == 1:
        return estimate
    positions = [i for i, term in enumerate(estimate.terms) if term.predictor == number]
    part = _of_terms(estimate, positions)
    design = estimate.design
    free = _free_places(estimate, positions)
    penalties = [np.r_[design.sp_slices[i]] for i in positions]
    penalties += [np.array([design.selectors[i]]) for i in positions if i in design.selectors]
    return replace(
        part,
        terms=tuple(replace(term, predictor=0) for term in part.terms),
        family=estimate.family.of_predictor(number),
        information=principal(estimate.information, free),
        bayesian=take(estimate.bayesian, free),
        bound=None,
        edf=estimate.edf[free],
        test_edf=estimate.test_edf[free],
        sp=estimate.sp[np.concatenate(penalties)],
        linear_totals=None if number else estimate.linear_totals,
    )


def _of_terms(estimate: Estimate, positions: Sequence[int]) -> Estimate:
    free = _free_places(estimate, positions)
    drawn, errors = estimate.direction_draws, estimate.variance_errors
    return replace(
        estimate,
        terms=tuple(estimate.terms[i] for i in positions),
        theta=np.concatenate([estimate.term_theta(i) for i in positions]),
        constraints=tuple(estimate.constraints[i] for i in positions),
        covariance=take(estimate.covariance, free),
        widening=estimate.widening_root[free],
        shift=estimate.free_shift[free],
        variance_errors=errors and errors.of_terms(positions, free),
        score=np.zeros(0),
        by_cluster=None,
        references=None,
        direction_draws={j: drawn[i] for j, i in enumerate(positions) if i in drawn},
    )


def _free_places(estimate: Estimate, positions: Sequence[int]) -> Array:
    """Shared angles follow the first of these terms that reads them."""
    return np.asarray(pd.unique(np.r_[tuple(estimate.design.free[i] for i in positions)]))


def kept_labels(estimate: Estimate, terms: Labels, exclude: Labels) -> set[str]:
    """Return the labels of the parts that stay."""
    kept = {_label(estimate, *part) for part in _parts(estimate)}
    kept = kept if terms is None else _named(estimate, terms)
    return kept - _named(estimate, exclude or [])


def _parts(estimate: Estimate) -> list[tuple[int, str]]:
    """Return the position and the name of each part that can be chosen."""
    linear = estimate.design.linear
    return [
        (i, name)
        for i in sorted(_selectable(estimate))
        for name in (
            dict.fromkeys(linear[i].owners()) if i in linear else [estimate.terms[i].label]
        )
    ]


def _named(estimate: Estimate, labels: str | Sequence[str]) -> set[str]:
    """A label stands for all its groups and classes, and spaces do not matter."""
    parts, curves = _parts(estimate), smooths(estimate)
    known = [_label(estimate, *part) for part in parts]
    meanings: dict[str, set[str]] = {}
    for (i, name), full in zip(parts, known):
        is_call = i in curves and _label(estimate, i, curves[i].call_label) not in known
        for written in (name, curves[i].call_label if is_call else name):
            for spelling in (written, _label(estimate, i, written)):
                meanings.setdefault(spelling.replace(" ", ""), set()).add(full)
    found: set[str] = set()
    given = [labels] if isinstance(labels, str) else labels
    for label in (name_given for each in given for name_given in _spelt_out(str(each), known)):
        bare = str(label).replace(" ", "").replace("(Intercept)", "Intercept")
        if bare not in meanings:
            raise GPLSIAMError(
                f"No term has the label {label!r}; the model has {listing(known)}."
                + suggestion(label, known)
            )
        found |= meanings[bare]
    return found


def _spelt_out(label: str, known: Sequence[str]) -> Sequence[str]:
    """Return the terms that a bar such as `(1 | site/id)` stands for."""
    return [label] if label in known else labels_of(label) or [label]


def encoder_for(estimate: Estimate, encoder: Encoder) -> Encoder:
    """Return an encoder that reads no variable which only a smooth that is gone needed."""
    keys = set().union(
        *(term_keys for _, term_keys in keys_of_terms(estimate)), *encoder.later_offsets
    )
    return replace(encoder, variables={k: v for k, v in encoder.variables.items() if k in keys})


def design_names(estimate: Estimate) -> list[str]:
    """Return the names in `params`."""
    reports = (report_of(estimate, i) for i in range(len(estimate.terms)))
    return [name for report in reports for name in report.names]


def design_matrix(whole: Estimate, part: Estimate, frame: Frame, _: int) -> Array:
    """Return X, with η = X `params` + offset for the `part` of a fit. Weights have zeros."""
    raw = np.zeros((frame.n, part.design.width))
    for each in evaluate(part, frame):
        raw[np.ix_(np.arange(frame.n)[each.rows], each.chunk.columns)] = as_dense(each.matrix).T
    places = {term.label: j for j, term in enumerate(part.terms)}
    blocks = []
    for i, term in enumerate(whole.terms):
        report = report_of(whole, i)
        block = np.zeros((frame.n, len(report.names)))
        if (j := places.get(term.label)) is not None and sparse.issparse(term.basis):
            block = raw[:, part.design.raw[j]]
        elif j is not None:
            curve = slice(term.basis.shape[1])
            to_shown = report.jacobian @ whole.constraints[i][:, curve]
            columns = raw[:, part.design.raw[j]] @ part.constraints[j][:, curve]
            block = columns @ (np.linalg.pinv(to_shown) if i else np.linalg.inv(to_shown))
        blocks.append(block)
    return np.hstack(blocks)
