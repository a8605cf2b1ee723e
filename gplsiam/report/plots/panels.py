"""Gather what `plot()` draws for each smooth."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gplsiam._frozen import frozen
from gplsiam.data.encoding.encoder import Encoder
from gplsiam.data.frame import Frame
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference.answers import interval
from gplsiam.inference.covariance.coefficients import Coefficients
from gplsiam.inference.covariance.reference import critical_value
from gplsiam.inference.diagnostics.residual_table import own_rows, thinned
from gplsiam.inference.predictions import bands
from gplsiam.inference.predictions.linear_curves import against_average, levels_of, single_blocks
from gplsiam.inference.predictions.selection import only
from gplsiam.inference.predictor import linear_term, smooths, with_errors
from gplsiam.terms.random_effect import RandomEffect
from gplsiam.terms.smooth import Smooth

LARGEST_LOG = 50.0  # of a ratio that is drawn
_HEIGHTS = ("fit", "lower", "upper", "partial")


@frozen
class Panel:
    """One smooth: its `grid`, and the same columns plus `partial` at some of its `rows`.

    `held` names the variables that are not drawn, with their values. `by_level` says that `x2` is
    a factor. A linear term has a `band_name`, and a later predictor's panel the name of that.
    """

    label: str
    call_label: str
    axis_names: list[str]
    edf: float
    is_random: bool
    grid: pd.DataFrame
    rows: pd.DataFrame | None
    quantity: str = "Effect on the link scale"
    held: str = ""
    by_level: bool = False
    is_map: bool = False
    band_name: str = ""
    predictor: str = ""

    def exponentiated(self) -> "Panel":
        """Return the panel with ratios in place of effects on the link scale."""
        grid, rows = (
            table
            if table is None
            else table.assign(
                **{
                    n: np.exp(table[n].clip(-LARGEST_LOG, LARGEST_LOG))
                    for n in _HEIGHTS
                    if n in table
                }
            )
            for table in (self.grid, self.rows)
        )
        return replace(self, grid=grid, rows=rows)

    def of_class(self, label: object) -> "Panel":
        """Return the panel as that of one class among several."""
        return replace(self, label=f"{label}:{self.label}", call_label=f"{label}:{self.call_label}")

    def of_predictor(self, name: str, link: str) -> "Panel":
        """Return the panel as that of a later predictor, such as the "dispersion"."""
        quantity = "scale" if name == "dispersion" else name
        return replace(
            self,
            predictor=name,
            label=f"{name.capitalize()}: {self.label}",
            call_label=f"{name.capitalize()}: {self.call_label}",
            quantity=f"Effect on the {f'{link} of the ' * (link != 'identity')}{quantity}",
        )


def panels(
    estimate: Estimate,
    labels: str | Sequence[str] | None,
    source: Source | None,
    band: bands.Band,
) -> list[Panel]:
    """Return a panel for each smooth that `labels` name, or for all."""
    terms = smooths(estimate)
    chosen = list(terms)
    if labels is not None:
        labels = [labels] if isinstance(labels, str) else labels
        chosen = [i for label in labels for i in bands.find_smooths(estimate, label)]
    if not chosen:
        raise GPLSIAMError("There is no smooth to plot; see conf_int() for linear terms.")
    frame = None if source is None else thinned(source, estimate.n, seed=0)
    found = []
    for i in chosen:
        term = terms[i]
        names = terms[i].axis_names(estimate.term_theta(i))
        grid = bands.on_grid(estimate, i, 200 if len(names) == 1 else 50, band)
        rows = None
        if frame is not None:
            covered, residuals = own_rows(estimate, i, frame)
            rows = bands.at_rows(estimate, i, MemorySource(covered), bands.Band())
            rows["partial"] = rows["fit"] + residuals
        edf = float(estimate.edf[estimate.design.curves[i]].sum())
        panel = Panel(
            term.label, term.call_label, names, edf, isinstance(term, RandomEffect), grid, rows
        )
        found.append(_in_plane(panel, term) if len(names) > 1 else panel)
    return found


def _in_plane(panel: Panel, term: Smooth) -> Panel:
    """Make the two drawn coordinates `x` and `x2`."""
    columns = bands.coordinate_names(len(panel.axis_names))
    drawn = term.drawn_axes
    others = [j for j in range(len(columns)) if j not in drawn]
    values = {panel.axis_names[j]: panel.grid[columns[j]].iloc[0] for j in others}
    held = (f"{k} = {v:.4g}" if isinstance(v, float) else f"{k} = {v}" for k, v in values.items())
    names = dict(zip((columns[j] for j in [*drawn, *others]), columns))
    return replace(
        panel,
        axis_names=[panel.axis_names[j] for j in drawn],
        grid=panel.grid.rename(columns=names),
        rows=None if panel.rows is None else panel.rows.rename(columns=names),
        held=", ".join(held),
        by_level=bool(term.reads[drawn[1]].levels),
        is_map=term.is_isotropic,
    )


def linear_panels(
    estimate: Estimate,
    coefficients: Coefficients,
    encoder: Encoder,
    source: Source,
    alpha: float,
    centres_lines: bool,
) -> list[Panel]:
    """Return a panel for each linear term of one variable. A factor's is against its average."""
    found = []
    for label, block in single_blocks(estimate).items():
        variable = encoder.variables[block.codings[0].key]
        is_factor = bool(levels_of(variable))
        if is_factor or centres_lines:
            grid = against_average(coefficients, encoder, source, label, alpha)
            bands_are = f"{'intervals' if is_factor else 'pointwise band'}, against the average"
        else:
            grid, bands_are = _line(estimate, label, variable.key, source, alpha), "pointwise band"
        df = linear_term(estimate).owners().count(label)
        name = variable.name + ", first column" * (len(variable.fields) > 1)
        found.append(Panel(label, label, [name], df, is_factor, grid, None, band_name=bands_are))
    return found


def _line(estimate: Estimate, label: str, key: str, source: Source, alpha: float) -> pd.DataFrame:
    """Return a term of a number as `predict(which="terms")` has it."""
    frame = thinned(source, estimate.n, seed=0)
    x, places = np.unique(frame[key].reshape(frame.n, -1)[:, 0], return_index=True)
    rows = frame.take(places)
    rows = Frame(
        rows.n, {name: column for name, column in rows.columns.items() if name != "offset"}
    )
    fit, _, se, shift = with_errors(only(estimate, [label], None), rows)
    lower, upper = interval(fit, shift, critical_value(alpha, estimate) * se)
    return pd.DataFrame({"x": x, "fit": fit, "lower": lower, "upper": upper})
