"""Gather what `plot()` draws for each smooth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from gplsiam.data.memory import MemorySource
from gplsiam.data.source import Source
from gplsiam.errors import GPLSIAMError
from gplsiam.fitting.estimate import Estimate
from gplsiam.inference import bands
from gplsiam.inference.diagnostics import own_rows, thinned
from gplsiam.inference.predictor import smooths


@dataclass(frozen=True)
class Panel:
    """One smooth: its `grid`, and the same columns plus `partial` at some of its `rows`."""

    label: str
    call_label: str
    axis_names: list[str]
    edf: float
    is_random: bool
    grid: pd.DataFrame
    rows: pd.DataFrame | None
    quantity: str = "Effect on the link scale"

    def of_scale(self) -> "Panel":
        """Return the panel as that of a dispersion model."""
        return replace(
            self,
            label=f"Dispersion: {self.label}",
            call_label=f"Dispersion: {self.call_label}",
            quantity="Effect on the log of the scale",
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
        names = terms[i].axis_names(estimate.own(i))
        grid = bands.on_grid(estimate, i, 200 if len(names) == 1 else 50, band)
        rows = None
        if frame is not None:
            own, residuals = own_rows(estimate, i, frame)
            rows = bands.at_rows(estimate, i, MemorySource(own), bands.Band())
            rows["partial"] = rows["fit"] + residuals
        edf = float(estimate.edf[estimate.design.curves[i]].sum())
        found.append(Panel(term.label, term.call_label, names, edf, term.is_random, grid, rows))
    return found
