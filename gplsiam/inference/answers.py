"""An answer: estimates with their errors, on a scale where those are about normal.

Every member that gives an interval makes one from its quantities and the fit's source of error.
Only here do they become limits and p-values, and only here are imputations joined.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from gplsiam._frozen import frozen
from gplsiam._typing import TINY, Array
from gplsiam.errors import GPLSIAMError
from gplsiam.inference import pooling
from gplsiam.inference.covariance.reference import Reference

COLUMNS = ["estimate", "se", "lower", "upper"]
# The estimate and the error to report. Then, for its interval: the error, how far the centre lies
# from the estimate, and the degrees of freedom.
MOMENTS = [" value", " se", " wide", " shift", " df"]

# From the four `COLUMNS` on the working scale, as rows, to those that are shown.
Shown = Callable[[Array], Array]


def exponentiated(columns: Array) -> Array:
    """Show a ratio. The error stays that of its log."""
    with np.errstate(over="ignore"):
        return np.array([np.exp(columns[0]), columns[1], *np.exp(columns[2:])])


def through(function: Callable[[Array], Array], slope: Callable[[Array], Array]) -> Shown:
    """Show a monotone function, with its error by the delta method."""

    def shown(columns: Array) -> Array:
        with np.errstate(all="ignore"):
            se = columns[1] * np.abs(slope(columns[0]))
            return np.array([function(columns[0]), se, *np.sort(function(columns[2:]), axis=0)])

    return shown


def interval(value: Array, shift: Array, reach: Array) -> Array:
    """Return both limits about a shifted centre. They always hold the estimate itself."""
    return np.array([value + np.minimum(shift - reach, 0), value + np.maximum(shift + reach, 0)])


def limits(moments: Array, alpha: float) -> Array:
    """Return the `COLUMNS` as rows, from a row of `MOMENTS` for each estimate."""
    value, se, wide, shift, df = moments.T
    ends = interval(value, shift, Reference(df).critical_value(alpha) * wide)
    return np.array([value, np.where(np.isnan(value), np.nan, se), *ends])


class Joint(Protocol):
    """The errors of an answer's rows together, as in `covariance/joint.py`."""

    def covariance(self, rows: Array) -> Array: ...

    def undersmoothed(self, count: int) -> tuple[Array, Array]: ...


@frozen
class _PooledJoint:
    """Rubin's rule for a vector. `centres` has a row for each imputation."""

    each: Sequence[Joint]
    centres: Array

    def covariance(self, rows: Array) -> Array:
        return _total(self.centres[:, rows], [answer.covariance(rows) for answer in self.each])

    def undersmoothed(self, count: int) -> tuple[Array, Array]:
        values, covariances = zip(*(answer.undersmoothed(count) for answer in self.each))
        return np.mean(values, axis=0), _total(np.array(values), covariances)


def _total(values: Array, within: Sequence[Array]) -> Array:
    return np.asarray(np.mean(within, axis=0) + (1 + 1 / len(values)) * np.cov(values.T))


@frozen
class Answer:
    """`moments` has the `MOMENTS`, after any columns that say what each row is about.

    It may be a Dask frame. `settled` holds the arguments that the rows decided, such as a median,
    which other imputations are to take over. If `tested`, each row gets the p-value that it is nil.
    Effects also have their `joint` errors.
    """

    moments: Any
    alpha: float = 0.05
    shown: Shown = np.asarray
    tested: bool = False
    settled: Mapping[str, Any] = field(default_factory=dict)
    attrs: Mapping[str, Any] = field(default_factory=dict)
    missing_information: Array | None = None
    joint: Joint | None = None

    def table(self) -> Any:
        """Return the `COLUMNS`, in place of the `MOMENTS`."""
        if isinstance(self.moments, pd.DataFrame):
            return self._table(self.moments)
        return self.moments.map_partitions(self._table, meta=self._table(self.moments._meta))

    def _table(self, moments: pd.DataFrame) -> pd.DataFrame:
        values = moments[MOMENTS].to_numpy(float)
        columns = dict(zip(COLUMNS, self.shown(limits(values, self.alpha))))
        if self.tested:
            value, _, wide, shift, df = values.T
            centre = np.where(value * (value + shift) < 0, 0, value + shift)
            columns["pvalue"] = Reference(df).two_sided(centre / (wide + TINY))
        if self.missing_information is not None:
            columns["missing_information"] = self.missing_information
        labels = moments.drop(columns=MOMENTS)
        table = labels.rename(columns={name: f"{name}_value" for name in columns}).assign(**columns)
        table.attrs = dict(self.attrs)
        return table


def pooled(answers: Sequence[Answer], df: float) -> Answer:
    """Join one answer for each imputation, given the degrees of freedom of complete data."""
    tables = in_memory([each.moments for each in answers])
    labels = [each.drop(columns=MOMENTS) for each in tables]
    if not all(each.equals(labels[0]) for each in labels):
        raise GPLSIAMError(
            "The imputations differ in their groups, values or rows, so these cannot be pooled. "
            "Merge rare groups, or pass the same rows to all as data=."
        )
    stacked = np.array([each[MOMENTS] for each in tables], float)
    value, se, wide, shift, own_df = stacked.transpose(2, 0, 1)
    own_df = np.minimum(own_df.mean(axis=0), df)
    reported, joined = pooling.rubin(value, se, own_df), pooling.rubin(value + shift, wide, own_df)
    columns = (value.mean(axis=0), reported["se"], joined["se"], shift.mean(axis=0), joined["df"])
    moments = tables[0].assign(**dict(zip(MOMENTS, map(np.asarray, columns))))
    missing = reported["missing_information"].to_numpy()
    joints = [each.joint for each in answers if each.joint]
    joint = _PooledJoint(joints, value + shift) if joints else None
    return replace(answers[0], moments=moments, missing_information=missing, joint=joint)


def in_memory(results: Sequence[Any]) -> list[Any]:
    """Refuse to pool what is still to be computed."""
    if any(hasattr(each, "compute") for each in results):
        raise GPLSIAMError("Pooled results take rows in memory. Use the frame's .compute().")
    return list(results)
