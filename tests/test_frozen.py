"""`frozen` must behave as `dataclass(frozen=True)` does."""

from dataclasses import FrozenInstanceError, dataclass, field, replace

import pytest

from gplsiam._frozen import frozen


@pytest.fixture(params=[frozen, dataclass(frozen=True)], ids=["ours", "standard"])
def child(request):
    @request.param
    class Parent:
        a: int
        note: str = field(default="", kw_only=True, compare=False)

    @request.param
    class Child(Parent):
        b: int = 2
        c: tuple = field(default_factory=tuple)

        def __post_init__(self):
            if self.a < 0:
                raise ValueError("negative")

    return Child


def test_fields_defaults_and_comparison(child):
    assert vars(child(1, note="x")) == {"a": 1, "b": 2, "c": (), "note": "x"}
    assert child(1, note="x") == child(b=2, a=1) != child(1, 3)
    assert len({child(1), child(1), replace(child(1), c=(1,))}) == 2
    assert repr(child(1)).endswith("Child(a=1, note='', b=2, c=())")


def test_refusals(child):
    for values, by_name in [((), {}), ((1,), {"a": 1}), ((1, 2, (), "x"), {}), ((1,), {"d": 0})]:
        with pytest.raises(TypeError):
            child(*values, **by_name)
    with pytest.raises(ValueError, match="negative"):
        replace(child(1), a=-1)
    with pytest.raises(FrozenInstanceError):
        child(1).a = 2
