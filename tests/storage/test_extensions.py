"""The file format is apart from the classes: they can be renamed, and new ones registered."""

import zipfile
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gplsiam
from gplsiam import gam, load
from gplsiam._frozen import frozen
from gplsiam.families.base import Family
from gplsiam.families.registry import FAMILIES
from gplsiam.storage.schema import record_kinds
from gplsiam.terms.registry import SMOOTHS
from gplsiam.terms.spline import SplineTerm

FORMULA = "count ~ C(g) + scale(c) + s(x) + te(o, c, k=4) + s(w, bs='re') + si(a, b, by=g, k=6)"


def contents(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def test_renaming_every_stored_class_changes_no_file(data, tmp_path):
    res = gam(FORMULA, data, "nb")
    res.save(tmp_path / "before")
    classes = {kind.python_class for kind in record_kinds()}
    names = {each: (each.__name__, each.__qualname__, each.__module__) for each in classes}
    try:
        for each in classes:
            each.__name__ = each.__qualname__ = each.__module__ = "Renamed"
        res.save(tmp_path / "after")
        assert_allclose(load(tmp_path / "before").predict(data), res.predict(data))
    finally:
        for each in classes:
            each.__name__, each.__qualname__, each.__module__ = names[each]
    assert contents(tmp_path / "after") == contents(tmp_path / "before")


class Quartic(Family):
    name = "quartic"
    has_distribution = False

    def variance(self, mu):
        return mu**4

    def deviance(self, y, mu):
        return 1 / (3 * y**2) + 2 * y / (3 * mu**3) - 1 / mu**2


@frozen(kw_only=True)
class Shrunk(SplineTerm):
    floor: float = 0.0

    @classmethod
    def build(cls, setting):
        term = super().build(setting)
        floor = 0.1 * term.penalties[term.penalties > 0].min()
        return replace(term, penalties=np.maximum(term.penalties, floor), floor=floor)


def test_a_registered_family_and_smooth_are_saved(data, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(FAMILIES, "quartic", Quartic)
        patch.setitem(SMOOTHS, "s:shrunk", Shrunk)
        res = gam("positive ~ s(x) + s(c, bs='shrunk') + si(a, b)", data, "quartic")
        res.save(tmp_path / "model")
        loaded = load(tmp_path / "model")
    assert loaded._estimate.terms[2].floor == res._estimate.terms[2].floor > 0
    assert str(loaded.summary()) == str(res.summary())
    assert_allclose(loaded.predict(data), res.predict(data))
    with pytest.raises(gplsiam.GPLSIAMError, match=r"(quartic|shrunk).*not registered"):
        load(tmp_path / "model")
