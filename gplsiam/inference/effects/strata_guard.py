"""Refuse to compare strata, which each have a baseline that the model does not estimate."""

from collections.abc import Collection
from typing import Any

from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.table import Table
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.spelling import display


def _columns(encoder: Encoder) -> list[str]:
    sources = [each.source for each in encoder.others if each.role == "effect"]
    return list(map(display, encoder.reader.columns(sources)))


def _across(name: str) -> GPLSIAMError:
    return GPLSIAMError(
        f"Each stratum of {name} has a baseline of its own, so the model cannot compare two of "
        f"them. Compare within strata, as by effect(by={name!r}), or fit {name} as a term."
    )


def require_outside_strata(encoder: Encoder, names: Collection[str]) -> None:
    """Refuse a change of the columns that make the strata."""
    for name in _columns(encoder):
        if name in names:
            raise _across(name)


def require_same_strata(encoder: Encoder, data: Any, reference: Any) -> None:
    """Refuse rows whose reference names another stratum. Rows that name none share theirs."""
    tables = [Table.of(each) for each in (data, reference)]
    for name in _columns(encoder):
        if all(name in table.names and not table.is_lazy for table in tables):
            ours, theirs = (table.column(name).reset_index(drop=True) for table in tables)
            if len(theirs) == 1:
                theirs = theirs.repeat(len(ours)).reset_index(drop=True)
            if (
                len(ours) == len(theirs)
                and (
                    ours.astype(object).ne(theirs.astype(object)) & ours.notna() & theirs.notna()
                ).any()
            ):
                raise _across(name)
