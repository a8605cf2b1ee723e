import tracemalloc

import formulaic
import pytest

from benchmarks.problems.oversized import OVERSIZED, make_data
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


def test_cells_are_counted_before_an_interaction_is_expanded(data, monkeypatch):
    monkeypatch.delattr(formulaic, "model_matrix")
    factors = {f"g{j}": data["g"] for j in range(8)}
    with pytest.raises(GPLSIAMError, match="limit of 5,000"):
        gam("y ~ " + ":".join(factors), data.assign(**factors))
