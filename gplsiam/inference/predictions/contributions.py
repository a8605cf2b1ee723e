"""Each term's part in the linear predictor, against its part in the average fitted row.

For η = offset + Σ fⱼ, let mⱼ be the weighted mean of fⱼ over the fitted rows. A row's contributions
are fⱼ - mⱼ, the baseline is Σ mⱼ, and a term's importance is the weighted mean of |fⱼ - mⱼ|.
"""

from collections import Counter
from collections.abc import Iterable
from functools import cached_property, partial
from typing import Any

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.frame import Frame
from gplsiam.data.sources.source import Source
from gplsiam.fitting.estimate import Estimate
from gplsiam.fitting.passes.chunks import covered, cut
from gplsiam.formula.spelling import display
from gplsiam.inference.predictions.prediction import checked
from gplsiam.inference.predictor import linear_term, not_estimable, smooths
from gplsiam.terms.ridge import Ridge


@frozen
class Contributions:
    """The terms of one predictor as its formula has them: a `by=` call is one, for all groups."""

    estimate: Estimate
    encoder: Encoder

    @cached_property
    def _calls(self) -> dict[int, str]:
        """The label of each smooth less its group, by position."""
        labels = {}
        for i, term in smooths(self.estimate).items():
            levels = self.encoder.variables[term.group.key].levels if term.group else None
            group = f"[{levels[term.group.code]}]" if levels and term.group else ""
            labels[i] = term.label.removesuffix(group)
        return labels

    @cached_property
    def names(self) -> list[str]:
        """The labels of the terms, without the intercept."""
        linear = linear_term(self.estimate)
        varying = {block.label for block in linear.blocks if block.codings}
        owners = (label for label in linear.owners() if label in varying)
        return list(dict.fromkeys([*owners, *self._calls.values()]))

    def added_name(self, name: str) -> str:
        """Return the name of a column beside the terms, with underscores if a term has it."""
        return self.added_name(f"{name}_") if name in self.names else name

    def _values(self, frame: Frame) -> Array:
        """Return each fⱼ and last the intercept, as rows."""
        estimate, linear = self.estimate, linear_term(self.estimate)
        places = {name: j for j, name in enumerate(self.names)}
        out = np.zeros((len(places) + 1, frame.n))
        edges = np.cumsum([0, *(block.width for block in linear.blocks)])
        beta = np.zeros(edges[-1])
        beta[linear.kept] = linear.report(estimate.term_theta(0)).values
        for rows in cut(estimate.design, frame, is_long=True):
            chunk = frame.take(rows)
            part = np.zeros((len(out), chunk.n))
            for block, start in zip(linear.blocks, edges):
                if block.width:
                    which, values = block.entries(chunk)
                    part[places.get(block.label, -1)] += (beta[start + which] * values).sum(axis=0)
            for i, slots, covered_rows in covered(estimate.design, chunk, self._calls):
                term = estimate.terms[i]
                active, data = term.bound(covered_rows)
                values = term.values(data, estimate.term_theta(i), active)
                values = values * covered_rows[term.multiplier] if term.multiplier else values
                part[places[self._calls[i]], slice(None) if slots is None else slots] += values
            out[:, rows] = part
        return out

    def _sums(self, means: Array | None, frame: Frame, _: int) -> tuple[Array, float]:
        frame = frame.counted()
        if not frame.n:
            return np.zeros(len(self.names) + 1), 0.0
        values, weights = self._values(frame), frame.weights * ~not_estimable(self.estimate, frame)
        values = values if means is None else np.abs(values - means[:, None])
        return values @ weights, float(weights.sum())

    def average(self, rows: Source, about: Array | None = None) -> Array:
        """Return each mⱼ, or the mean distance `about` those; NaN if no row counts."""
        is_empty = rows.frame is not None and not rows.frame.n
        found = None if is_empty else rows.reduce(partial(self._sums, about))
        sums, total = found or (np.zeros(0), 0.0)
        return np.asarray(sums / total) if total else np.full(len(self.names) + 1, np.nan)

    def table(self, rows: Source, means: Array) -> Any:
        """Return the baseline, the contributions and any offset of each row."""
        offset = [self.added_name("offset")] * bool(self.encoder.offsets)
        names = [self.added_name("baseline"), *self.names, *offset]
        return checked(self.estimate, rows, True).table(partial(self._explained, means), names)

    def _explained(self, means: Array, frame: Frame, _: int) -> Array:
        centred = (self._values(frame) - means[:, None])[:-1]
        offset = [frame.offset] * bool(self.encoder.offsets)
        table = np.column_stack([np.full(frame.n, means.sum()), centred.T, *offset])
        table[not_estimable(self.estimate, frame)] = np.nan
        return table

    def shares(self) -> dict[str, dict[str, float]]:
        """Return for each term the user's columns that it reads, with shares that add up to one.

        They are equal, but those of an index or a ridge follow its standardised weights. The groups
        of a call count by their rows.
        """
        found: dict[str, Any] = {name: Counter() for name in self.names}
        for block in linear_term(self.estimate).blocks:
            if block.label in found:
                keys = (coding.key for coding in block.codings)
                found[block.label] |= Counter(self._columns(keys))
        for i, name in self._calls.items():
            size = self.estimate.terms[i].n_rows(self.estimate.n)
            found[name].update(
                {column: size * share for column, share in self._shares_of(i).items()}
            )
        return {
            name: {column: share / total for column, share in by_column.items()}
            for name, by_column in found.items()
            for total in [by_column.total()]
        }

    def _shares_of(self, i: int) -> dict[str, float]:
        """An index gets one for each of its columns, and so does any other column."""
        term, design = smooths(self.estimate)[i], self.estimate.design
        weighted: Any = Counter()
        for reading in (design.moving[key] for key in design.keys.get(i, ())):
            if (index := reading.index).has_weights:
                sizes = np.abs(
                    index.weights(self.estimate.term_theta(i)[reading.line][:-1], True)[0]
                )
                sizes *= len(self._columns(each.key for each in index.covariates)) / sizes.sum()
                for variable, size in zip(index.covariates, sizes):
                    columns = self._columns([variable.key])
                    weighted.update({column: size / len(columns) for column in columns})
        if isinstance(term, Ridge):
            for variable, size in zip(term.variables, term.shares(self.estimate.term_theta(i))):
                columns = self._columns([variable.key])
                weighted.update({column: size / len(columns) for column in columns})
        by = term.group.key if term.group else term.multiplier
        columns = self._columns([*(each.key for each in term.reads), *([by] if by else [])])
        return {column: float(weighted.get(column, 1)) for column in columns}

    def _columns(self, keys: Iterable[str]) -> list[str]:
        reader = self.encoder.reader
        names = reader.columns(self.encoder.variables[key].source for key in keys)
        return list(dict.fromkeys(reader.origin(display(name)) for name in names))
