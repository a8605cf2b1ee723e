import tracemalloc

import pytest

from benchmarks.oversized import OVERSIZED, make_data
from gplsiam import GPLSIAMError, gam


@pytest.mark.parametrize("name", OVERSIZED)
def test_refused_before_anything_large_is_allocated(name):
    (formula, message), data = OVERSIZED[name], make_data(6000)
    tracemalloc.start()
    try:
        with pytest.raises(GPLSIAMError, match=message):
            gam(formula, data)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
