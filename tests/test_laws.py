"""A quick draw of whole models, each tried against every law."""

from dataclasses import replace

import pytest

from benchmarks.consistency.laws import answers, assert_alike, broken
from benchmarks.problems.models import draw

pytestmark = pytest.mark.statistical


@pytest.mark.parametrize("seed", [*range(8), 10725, 11728, 30719, 31091, 80002, 80003, 100001])
def test_no_law_is_broken(seed):
    assert broken(seed) == []


def test_the_laws_notice_a_changed_fit():
    model = draw(3)
    other = replace(model, data=model.data[20:])
    found, expected = (answers(each.fit(), model) for each in (other, model))
    with pytest.raises(AssertionError, match="differ"):
        assert_alike(found, expected | {"rows": expected["rows"].loc[found["rows"].index]})
