import pytest

from benchmarks.error_rates import notes


@pytest.mark.parametrize("name", notes.CASES)
def test_a_note_appears_for_a_flaw_and_not_without(name):
    assert notes.appears(name, True, seed=0) and not notes.appears(name, False, seed=0)
