"""A draw of the table of members and kinds of model. The benchmark `answers` runs all of it."""

from itertools import chain
from pathlib import Path

import pytest

from benchmarks.common import markdown
from benchmarks.consistency.answers import table
from benchmarks.consistency.answers.processes import RESPONSES, SOURCES

pytestmark = pytest.mark.statistical

# Each family once, and each source of error once or twice.
DRAW = list(zip(sorted(RESPONSES, key="multinomial".__eq__), [*reversed(SOURCES), *SOURCES]))


@pytest.mark.parametrize(("response", "source"), DRAW)
def test_every_member_is_near_the_truth_or_refused_by_name(response, source):
    assert table.far_from_truth(table.answers(response, source, 0, 3_000)).to_dict("records") == []


def test_errors_follow_the_spread_of_the_estimates_under_a_design():
    members = ["`params`, `conf_int`", "`survival`", "`effect(ratio=True)`"]
    runs = (table.answers("cox", "design", seed, 300, members) for seed in range(40))
    cells = table.by_cell(list(chain(*runs)))
    assert len(cells) == 3 and not cells["fails"].any(), cells


def test_the_manual_shows_what_is_refused():
    page = Path(__file__).parents[2] / "docs/combinations.md"
    assert markdown(table.marks()) in page.read_text("utf-8")
