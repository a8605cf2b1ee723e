"""Refuse covariates that a survival model could know only once follow-up has ended."""

import ast

import numpy as np

from gplsiam.data.expressions.surv import FIELDS, arguments_of
from gplsiam.data.loading import Training
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.spelling import display


def require_known_covariates(training: Training) -> None:
    """Refuse the response's own time on the right of a `Surv()` formula.

    The stop is known beforehand if the rows are split at the time of every event.
    """
    encoder = training.encoder
    if encoder.response.fields != FIELDS:
        return
    parts = arguments_of(encoder.response.source)
    own = set(encoder.reader.readings[encoder.response.source].columns)
    reads = [{getattr(node, "id", None) for node in ast.walk(part)} & own for part in parts]
    start = reads.pop(0) if len(reads) == 3 else set()
    used = set(encoder.reader.columns(each.source for each in encoder.variables.values()))
    # Of `last_age - age`, either may be known from the start.
    if len(names := reads[0]) == 1 and names <= used - start and not _is_split(training):
        raise GPLSIAMError(
            f"{display(str(*names))} is the time of {encoder.response.name}, so as a covariate it "
            "gives the outcome away. For an effect that changes with time, split the follow-up "
            "into rows of Surv(start, stop, event), and use the start."
        )


def _is_split(training: Training) -> bool:
    if (frame := training.source.frame) is None:
        return False
    entry, _, status, time = frame.counted()["response"].T
    events = np.unique(time[status == status.max()])
    return bool((events.searchsorted(time) <= events.searchsorted(entry, side="right")).all())
