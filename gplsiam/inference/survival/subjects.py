"""Mark the rows of an average as the subjects of a fit, whose drawing has an error."""

import numpy as np

from gplsiam.data.expressions.surv import ALWAYS
from gplsiam.data.frame import Frame
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError


def as_subjects(fitted: Source, counts_all: bool) -> Source:
    """Return the fitted rows with their places under "subject". Refuse pieces of follow-up."""
    if fitted.frame is None:
        return fitted
    entry, _, _, exit = fitted.frame.counted()["response"].T
    if counts_all and np.isin(entry[entry > ALWAYS], exit).any():
        raise GPLSIAMError(
            "Some rows start where others stop, so a row may be a subject or a piece of one's "
            "follow-up. Pass one row for each subject to average over, as data=."
        )
    return fitted.mapped(lambda own: Frame(own.n, own.columns | {"subject": np.arange(own.n)}))


def among_subjects(rows: Source, fitted: Source) -> Source:
    """Return rows with those places too, if all have the labels and covariates of fitted ones."""
    if not (isinstance(rows, MemorySource) and isinstance(fitted, MemorySource)):
        return rows
    ours, theirs = (each.labels(np.arange(each.frame.n)) for each in (rows, fitted))
    if theirs.is_unique:
        places = theirs.get_indexer(ours)
    elif len(ours) == len(theirs) and rows.index.equals(fitted.index):
        ours, theirs = (np.arange(len(ours)) if s.kept is None else s.kept for s in (rows, fitted))
        places = theirs.argsort()[ours.argsort().argsort()]
    else:
        return rows
    keys = [key for key in rows.frame.columns.keys() & fitted.frame.columns if ":" in key]
    if (places < 0).any() or not all(
        np.array_equal(rows.frame[key], fitted.frame[key][places]) for key in keys
    ):
        return rows
    return rows.mapped(lambda own: Frame(own.n, own.columns | {"subject": places}))
