"""Run the cells, and judge them."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.consistency.answers.members import MEMBERS, Found, is_refused, why_no_truth
from benchmarks.consistency.answers.processes import RESPONSES, SOURCES, Study
from gplsiam import GPLSIAMError, GPLSIAMWarning

CELL = ["response", "source", "member"]
KINDS = [(response, source) for response in RESPONSES for source in SOURCES]
LARGE = 9_000
_FARTHEST = 4.0  # standard errors from the truth
_RATIOS = (0.85, 1.2)  # of the mean error to the spread of the estimates
_LEVELS = (0.92, 0.98)
_DOUBT = 3.0  # Monte Carlo errors; the table has over a thousand cells
_DISCRETE = ("poisson", "binomial", "nb", "zip", "ordinal")
_HEADINGS = {
    "competing": "Competing risks",
    "varying": "Varying with time",
    "matched": "Matched sets",
}


def answers(response: str, source: str, seed: int, n: int = Study.n, members=MEMBERS) -> list[dict]:
    """Return what each member found in one sample, or its `fault`."""
    study, rows = Study(response, source, seed, n), []
    for name in members:
        member, found, fault = MEMBERS[name], Found(), None
        if why_no_truth(member, response, source):
            continue
        must_refuse = is_refused(member, response, source)
        try:
            with warnings.catch_warnings(action="ignore", category=GPLSIAMWarning):
                found = member(study)
            fault = "not refused" if must_refuse else "NaN" if np.isnan(found.holds) else None
        except GPLSIAMError as error:
            fault = None if must_refuse else f"refused: {error}"
        except Exception as error:
            fault = repr(error)
        rows.append(dict(zip(CELL, (response, source, name)), fault=fault, **found._asdict()))
    return rows


def far_from_truth(rows: list[dict]) -> pd.DataFrame:
    """Return the cells of single large samples that fail."""
    table = pd.DataFrame(rows).eval("z = error / se")
    return table[table["fault"].notna() | (table["z"].abs() > _FARTHEST)][[*CELL, "z", "fault"]]


def by_cell(rows: list[dict]) -> pd.DataFrame:
    """Return each cell's `ratio` of error to spread, how often it `holds`, and if it `fails`."""
    cells = pd.DataFrame(rows).astype({"holds": float}).groupby(CELL, sort=False)
    table = pd.DataFrame(
        {
            "runs": cells["holds"].count(),
            "ratio": cells["se"].mean() / cells["error"].std(),
            "holds": cells["holds"].mean(),
            "fault": cells["fault"].first(),
        }
    ).reset_index()
    runs, tail = table["runs"].clip(lower=1), stats.norm.sf(_DOUBT)
    slack = np.exp(_DOUBT / np.sqrt(2 * runs))
    is_off = (table["ratio"] * slack < _RATIOS[0]) | (table["ratio"] / slack > _RATIOS[1])
    is_off |= stats.binom.cdf(table["holds"] * runs, runs, _LEVELS[0]) < tail
    # The interval of a whole number holds more than its level.
    is_coarse = table["response"].isin(_DISCRETE) & table["member"].str.contains("obs|forecast")
    is_off |= ~is_coarse & (stats.binom.sf(table["holds"] * runs - 1, runs, _LEVELS[1]) < tail)
    return table.assign(fails=is_off | table["fault"].notna())


def marks() -> pd.DataFrame:
    """Return the table of the manual, whose refusals `answers` holds the package to."""
    cells = {
        _HEADINGS.get(response, f"`{response}`"): [
            "no" if is_refused(member, response, "model") else "✓" for member in MEMBERS.values()
        ]
        for response in RESPONSES
    }
    return pd.DataFrame({"Member": list(MEMBERS)} | cells)
