"""`bs="ad"`: a P-spline whose smoothness varies along the curve (Wood 2017, section 5.3.5).

Each squared difference of the coefficients has the weight Σⱼ λⱼ Bⱼ, for `m` B-splines Bⱼ along the
curve. So there are `m` penalties, which overlap.
"""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.formula.parse import SmoothCall
from gplsiam.linalg.penalties import roughness
from gplsiam.terms.bases.bspline import BSplines
from gplsiam.terms.call_options import Options, is_sequence, read_options, whole
from gplsiam.terms.index_curve import IndexTerm
from gplsiam.terms.smooth import Setting, Smooth
from gplsiam.terms.spline import SplineTerm

DEFAULT_M = 5
_MOST_M = 30


@frozen(kw_only=True)
class _Adaptive(Smooth):
    default_k: ClassVar[int] = 40

    @classmethod
    def check(cls, call: SmoothCall) -> Options:
        given: Any = dict(call.options)
        if call.function == "s" and len(call.variables) > 1:
            raise call.error("bs='ad' is for one covariate. For a surface, leave it out.")
        count = whole(call, "m", given.pop("m", None), 1, _MOST_M) or DEFAULT_M
        xt, sp = given.pop("xt", None) or {}, given.pop("sp", None)
        if not isinstance(xt, dict) or xt.keys() - {"bs"}:
            raise call.error("xt= takes only the basis, as in xt={'bs': 'cp'} for a cyclic curve.")
        options = super().check(replace(call, options=given | {"bs": xt.get("bs")}))
        each = list(sp) if is_sequence(sp) else [sp] * count
        sp = [
            read_options(replace(call, options={"sp": margin}), ["sp"], 1).sp[0] for margin in each
        ]
        if len(sp) != count or 0 in (*sp, *options.sp):
            raise call.error(f"bs='ad' has {count} penalties, and each needs a positive sp=.")
        return replace(options, sp=tuple(sp))

    @classmethod
    def build(cls, setting: Setting) -> Self:
        term: Any = super().build(replace(setting, options=replace(setting.options, sp=(None,))))
        adaptive: Self = replace(term, sp=setting.options.sp)._with_splines(term.splines)
        return adaptive

    def _with_splines(self, splines: BSplines) -> Self:
        term = super()._with_splines(splines)
        root = splines.penalty_root() @ term.basis * (roughness(term.penalties) > 0)
        weights = _weights(len(self.sp), splines.k - splines.diff * (not splines.cyclic))
        # Uneven knots add rows for a trend, which belongs to the whole curve.
        weights = np.pad(weights, ((0, 0), (0, len(root) - weights.shape[1])), "mean")
        return replace(term, penalties=root.T * weights[:, None] @ root)

    def banded_form(self) -> None:
        return None


def _weights(count: int, size: int) -> Array:
    """Return each penalty's weight on `size` differences. Two are a level and a slope."""
    if count < 3:
        return np.array([np.ones(size), np.arange(1, size + 1) / (size + 2)])[:count]
    splines = BSplines(count, degree=min(count - 1, 3))
    return splines.dense(splines.spread(size))


@frozen(kw_only=True)
class AdaptiveSpline(_Adaptive, SplineTerm):
    """`s(x, bs="ad")`."""


@frozen(kw_only=True)
class AdaptiveIndex(_Adaptive, IndexTerm):
    """`si(a, b, bs="ad")`."""


ADAPTIVE_FORMS: dict[type, type[Smooth]] = {SplineTerm: AdaptiveSpline, IndexTerm: AdaptiveIndex}
