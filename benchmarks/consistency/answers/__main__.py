"""python -m benchmarks answers [samples of each kind] [first seed] [kinds] [members]

The last two are patterns, of "family source" and of a member's name.
"""

import re
import sys
from itertools import chain

from benchmarks.common import OUTPUT, in_parallel, report
from benchmarks.consistency.answers.members import MEMBERS
from benchmarks.consistency.answers.processes import Study
from benchmarks.consistency.answers.table import (
    KINDS,
    LARGE,
    answers,
    by_cell,
    far_from_truth,
    marks,
)


def main(count: str = "200", first: str = "0", pattern: str = "", names: str = "") -> None:
    members = [name for name in MEMBERS if re.search(names, name)]
    kinds = [kind for kind in KINDS if re.search(pattern, " ".join(kind))]
    seeds = range(int(first), int(first) + int(count))
    report("answers_marks", marks())
    large = in_parallel(answers, [(*kind, int(first), LARGE, members) for kind in kinds])
    report("answers_large", far_from_truth(list(chain(*large))))
    if not seeds:
        return
    repeated = in_parallel(
        answers, [(*kind, seed, Study.n, members) for kind in kinds for seed in seeds]
    )
    cells = by_cell(list(chain(*repeated)))
    cells.to_csv(OUTPUT / "answers.csv", index=False)
    for name in ("member", "source", "response"):
        groups = cells[cells["runs"] > 0].groupby(name, sort=False)
        means = groups.agg({"runs": "size", "ratio": "mean", "holds": "mean", "fails": "sum"})
        report(f"answers_by_{name}", means.rename(columns={"runs": "cells"}).reset_index())
    report("answers_failing", cells[cells["fails"]].drop(columns="fails"))


if __name__ == "__main__":
    main(*sys.argv[1:])
