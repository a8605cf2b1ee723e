"""The time of a whole fit in the further families, beside R's with the indices given.

python -m benchmarks study_speed [names]
"""

import sys
import tempfile
from functools import partial

import pandas as pd

from benchmarks.common import once, peak_megabytes, report, run_r
from benchmarks.intervals.studies import draw
from gplsiam import gam

ROWS = dict.fromkeys(("t", "ordinal", "gaulss", "gammals", "hurdle", "shash", "gev"), 2000)
ROWS |= {"cox": 100_000, "matched": 150_000}


def timed(name: str, n: int) -> dict:
    """Return the seconds of both sides."""
    warm, formula, options, _ = draw(name, 400, 0)
    gam(formula, warm, **options)
    data, _, _, weights = draw(name, n, 0)
    ours = once(partial(gam, formula, data, progress=False, **options))
    with tempfile.TemporaryDirectory() as folder:
        data.assign(u=data[list("abc")] @ weights, v=data.a - data.c).to_csv(
            f"{folder}/rows.csv", index=False
        )
        theirs = float(run_r("study_speed.R", f"{folder}/rows.csv", name)["seconds"][0])
    sets = data["set"].nunique() if "set" in data else ""
    return {
        "study": name,
        "rows": n,
        "sets": sets,
        "R, s": theirs,
        "ours, s": ours,
        "ratio": ours / theirs,
    }


def main(*names: str) -> None:
    report("study_speed", pd.DataFrame([timed(name, ROWS[name]) for name in names or ROWS]))
    if not names or "cox" in names:
        data, formula, options, _ = draw("cox", 1_000_000, 0)
        seconds = once(partial(gam, formula, data, progress=False, **options))
        print(f"A million subjects: {seconds:.1f} s, with a peak of {peak_megabytes():,.0f} MB.")


if __name__ == "__main__":
    main(*sys.argv[1:])
