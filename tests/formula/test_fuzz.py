"""Any formula and any small frame is accepted or refused with a `GPLSIAMError`.

`try_formula` and `try_fit` let every other exception and warning through, and the latter asserts
that results are finite.
"""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.consistency.fuzz import (
    OTHERS,
    PIECES,
    random_fit,
    random_formula,
    try_fit,
    try_formula,
)
from gplsiam import gam

pytestmark = pytest.mark.statistical


@settings(max_examples=400)
@given(st.text() | st.lists(st.sampled_from(PIECES)).map(lambda parts: "y ~ " + "".join(parts)))
def test_any_string(text):
    assert try_formula(text) in (True, False)


def test_damaged_formulas():
    assert 20 < sum(try_formula(random_formula(seed)) for seed in range(400)) < 380


def test_small_frames():
    assert 30 < sum(map(try_fit, range(150))) < 140


def test_small_frames_in_the_other_families():
    assert 3 < sum(try_fit(seed, families=OTHERS) for seed in range(20, 60)) < 37


def test_a_frame_that_overflows_is_refused():
    assert not try_fit(1521)


@pytest.mark.filterwarnings("ignore::gplsiam.GPLSIAMWarning")
@pytest.mark.parametrize("seed", [5958, 6292, 8186, 31884])
def test_means_that_end_within_rounding_of_a_bound(seed):
    assert try_fit(seed)
    formula, data, family, link, weights = random_fit(seed)
    residuals = gam(formula, data, family, link, weights).resid_pearson
    assert np.isfinite(residuals[data["w"] > 0] if weights else residuals).all()
