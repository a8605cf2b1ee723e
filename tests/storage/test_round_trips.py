"""A saved model reads back as it was, or saving names what it leaves out."""

import collections
import datetime
import enum
import re
import warnings
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from hypothesis import given, settings
from hypothesis import strategies as st

from gplsiam import GPLSIAMError, GPLSIAMWarning, gam, load

N = 24
COUNT = np.arange(N)
DATA = pd.DataFrame(
    {
        "y": np.sin(COUNT),
        "i": COUNT % 5,
        "g": list("pqr") * 8,
        "t": pd.date_range("2021-03-20", periods=N, tz="Europe/Oslo"),
    }
)
Colour = enum.Enum("Colour", "RED BLUE")

ZONES = [None, "UTC", "Asia/Kolkata", "dateutil/America/Lima", tz.tzutc(), tz.tzoffset("x", 5400)]
FREQUENCIES = [
    *("D", "90min", "W-TUE", "QS-FEB", pd.DateOffset(months=2)),
    pd.offsets.CustomBusinessDay(holidays=["2020-01-06"], weekmask="Mon Tue Sat"),
    pd.offsets.BusinessHour(start="08:00"),
]
DTYPES = ["int8", "uint64", "float32", "Int64", "Float64", "str", "string", "category", object]
DTYPES += ["int32[pyarrow]", "timedelta64[s]", "datetime64[ms]", complex]
FLAT = st.one_of(
    st.builds(
        lambda zone, freq: pd.date_range("2020", periods=N, tz=zone, freq=freq),
        st.sampled_from(ZONES),
        st.sampled_from(FREQUENCIES),
    ),
    st.sampled_from(DTYPES).map(lambda dtype: pd.Index(COUNT[::-1] % 7).astype(dtype)),
    st.sampled_from(
        [
            pd.RangeIndex(90, 90 - 2 * N, -2),
            pd.period_range("2020", periods=N, freq="Q-MAR"),
            pd.timedelta_range("1h", periods=N, freq="2h"),
            pd.interval_range(pd.Timestamp("2020", tz="UTC"), periods=N, closed="both"),
            pd.CategoricalIndex(pd.cut(COUNT, 3)),
            pd.Index([datetime.date(2020, 1, 1), Decimal("1.5"), b"x", (1, "a"), None, np.nan] * 4),
            pd.Index([pd.Period("2020-03"), pd.Interval(0, 1), datetime.time(3)] * 8),
        ]
    ),
)
INDEXES = st.one_of(
    st.builds(pd.Index.rename, FLAT, st.sampled_from([None, "row", 3, ("a", 1)])),
    st.builds(lambda index: pd.MultiIndex.from_arrays([index, COUNT], names=["a", None]), FLAT),
)
STORED = [
    *(("np.isin(i, v)", kind([1, 3])) for kind in (list, tuple, np.array, pd.Index, pd.array)),
    *(("i.isin(v)", value) for value in (range(1, 3), {1, 4}, frozenset([2]), {1: 0}.keys())),
    *(("g.isin(v)", kind(["p"])) for kind in (np.array, pd.Categorical, pd.array, pd.Series)),
    *(("I(i > v)", kind(2)) for kind in (int, float, np.float32, np.uint8, Decimal, Fraction)),
    *(
        ("g.map(v)", kind({"p": 1.0, "q": np.inf**0, "r": -2.0}))
        for kind in (dict, pd.Series, collections.OrderedDict)
    ),
    ("g.map(v['a'])", pd.DataFrame({"a": [1.0, 5, 2], 0: list("xyz")}, list("pqr"))),
    ("I(t > v)", pd.Timestamp("2021-03-30", tz="Europe/Oslo")),
    ("I(t > v)", datetime.datetime(2021, 3, 30, tzinfo=datetime.UTC)),
    ("I((t + v).dt.day)", pd.DateOffset(months=1)),
    ("I((t + v).dt.day)", datetime.timedelta(hours=50)),
    ("I((t + v).dt.day)", np.timedelta64(3, "D")),
    ("I(t.dt.tz_convert(v).dt.hour)", tz.gettz("Asia/Tokyo")),
    ("I(t.dt.date > v)", datetime.date(2021, 3, 30)),
    ("I(i > v.cut)", collections.namedtuple("Limits", "cut")(2)),
    ("I(i > v.value)", Colour.BLUE),
    ("I(i > v.sum())", np.ma.array([1, 2], mask=[False, True])),
    ("I(i > v.left)", pd.Interval(1, 3)),
    ("g.str.contains(v)", re.compile("P", re.IGNORECASE)),
]
NOT_STORED = [
    ("g.map(v)", collections.defaultdict(lambda: 3.0, p=1.0)),
    ("np.digitize(i, v)", collections.namedtuple("Limits", "low high")(1, 3)),
]


@settings(max_examples=120)
@given(INDEXES, st.sampled_from(STORED + NOT_STORED))
def test_indexes_and_values_of_many_types(tmp_path_factory, index, case):
    terms, value = case
    path, data = tmp_path_factory.getbasetemp() / "model", DATA.set_axis(index)
    res = gam(f"y ~ {terms}", data, context={"v": value})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GPLSIAMWarning)
        res.save(path, include_data=True)
    is_stored = any(case is each for each in STORED)
    assert [str(each.message)[:3] for each in caught] == ([] if is_stored else ["'v'"])
    loaded = load(path, context={} if is_stored else {"v": value})
    pd.testing.assert_series_equal(loaded.fittedvalues, res.fittedvalues)
    pd.testing.assert_series_equal(loaded.predict(data), res.fittedvalues)
    if not is_stored:
        with pytest.raises(GPLSIAMError, match="does not hold 'v'"):
            load(path, context={}).predict(data)


def test_an_index_that_cannot_be_stored_is_named(tmp_path):
    res = gam("y ~ i", DATA.set_axis([Colour.RED, Colour.BLUE] * 12))
    with pytest.raises(GPLSIAMError, match=r"index.*include_data=False"):
        res.save(tmp_path / "model", include_data=True)
    assert not list(tmp_path.iterdir())
