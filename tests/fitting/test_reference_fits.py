"""A change of the solver leaves settled fits where they are."""

import pytest

from benchmarks.consistency import reference_fits


@pytest.mark.parametrize("name", reference_fits.NAMES[:340:17])
def test_a_fit_stays_where_it_was_frozen(name):
    assert reference_fits.move(name) < reference_fits.CLOSE
