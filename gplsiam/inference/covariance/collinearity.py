"""Find combinations of an index's covariates that hardly vary, and whose weight is then unknown.

Such a weight can be as large as noise likes. Scaled to unit length it looks all but certain, so
the delta method reports the smallest errors just where they should be the largest.
"""

import numpy as np

from gplsiam._typing import Array
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.predictor import index_terms

_NEARLY_CONSTANT = 5e-3  # the variance of a unit-length combination of standardised covariates
_SIGNIFICANT = 4.0  # standard errors, from which even such a combination has shown its effect
_LOOSE = 0.5  # an error of its weight, as a share of the length of all that is known
_INVOLVED = 0.1  # of the largest loading


def unidentified(estimate: Estimate, i: int) -> Array:
    """Return the combinations of standardised covariates, as rows, whose weight is unknown."""
    term = index_terms(estimate)[i]
    if term.index.penalty:
        return np.zeros((0, len(term.index.sd)))
    sd, variances, axes = term.index.principal_axes
    if variances[0] > _NEARLY_CONSTANT:
        return np.zeros((0, len(sd)))
    to_axes = axes.T * sd @ term.index.whitening.T
    slopes = slice(term.line.start, term.line.stop - 1)
    weights = to_axes @ estimate.term_theta(i)[slopes]
    errors = np.sqrt((to_axes @ estimate.term_covariance(i)[slopes, slopes] * to_axes).sum(axis=1))
    is_unknown = (variances < _NEARLY_CONSTANT) & (np.abs(weights) < _SIGNIFICANT * errors)
    return np.asarray(axes.T[is_unknown & (errors > _LOOSE * np.linalg.norm(weights[~is_unknown]))])


def involved(combinations: Array) -> Array:
    """Mark the covariates that take part in some combination."""
    if not len(combinations):
        return np.zeros(combinations.shape[1], bool)
    loadings = np.linalg.norm(combinations, axis=0)
    return np.asarray(loadings > _INVOLVED * loadings.max())


def in_words(estimate: Estimate, i: int, combination: Array) -> str:
    """Write a combination in the data's units, with its largest loading as 1."""
    term = index_terms(estimate)[i]
    kept = np.flatnonzero(involved(combination[None]))
    loadings = (combination / np.linalg.norm(term.index.axes(), axis=1))[kept]
    loadings *= np.sign(loadings[0]) / np.abs(loadings).max()
    parts = [
        f"{'−' if loading < 0 else '+'} {f'{abs(loading):.2g} '.removeprefix('1 ')}"
        + term.variables[j].name
        for j, loading in zip(kept, loadings)
    ]
    return " ".join(parts)[2:]
