"""Refuse a model that is too large, before its terms are built."""

from collections import Counter
from collections.abc import Sequence

from gplsiam.data.encoding.contrasts import Block
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.limits import (
    MAX_ALL_COEFFICIENTS,
    MAX_CELLS,
    MAX_COEFFICIENTS,
    MAX_PER_LEVEL,
    check_coefficients,
)
from gplsiam.formula.spelling import bare
from gplsiam.terms.smooth import Setting, Smooth


def check_size(
    blocks: Sequence[Block],
    settings: Sequence[tuple[type[Smooth], Setting]],
    eliminates: str,
) -> None:
    """The coefficients of the factor that has the most are eliminated; the others are dense."""
    sizes: Counter[str] = Counter()
    by_factor: dict[tuple[str, int], Counter[str]] = {}
    for block in blocks:
        sizes[block.label] += block.width
    is_restricted = any(_is_restricted(setting) for _, setting in settings)
    for kind, setting in settings:
        size = kind.size(setting)
        sizes[setting.call_label] += size
        if _is_restricted(setting) or (is_restricted and setting.options.weights):
            continue
        factors = [(bare(each.source), len(each.levels or ())) for each in kind.factors(setting)]
        factors += [(setting.group.key, 0)] if setting.group and eliminates == "groups" else []
        for factor in factors:
            if size <= MAX_PER_LEVEL * max(factor[1], 1):
                by_factor.setdefault(factor, Counter())[setting.call_label] += size
    if not settings and not sizes.total():
        raise GPLSIAMError("The formula has no terms to fit; write at least 'y ~ 1'.")
    eliminated = max(by_factor.values(), key=Counter.total, default=Counter())
    if eliminates == "nothing" and sizes.total() > MAX_COEFFICIENTS:
        raise GPLSIAMError(
            f"The model would have {sizes.total():,} coefficients, most from "
            f"{max(sizes, key=sizes.__getitem__)}, and in this family the limit is "
            f"{MAX_COEFFICIENTS:,}. For many subjects, use cov_type='cluster'."
        )
    dense = sizes - eliminated
    check_coefficients(dense.total(), max(dense, key=dense.__getitem__, default=""))
    if sizes.total() > MAX_ALL_COEFFICIENTS or sizes.total() * dense.total() > MAX_CELLS:
        raise GPLSIAMError(
            f"The model would have {eliminated.total():,} coefficients for levels or groups, most "
            f"from {max(eliminated, key=eliminated.__getitem__)}, and {dense.total():,} others. "
            f"The limit is {MAX_ALL_COEFFICIENTS:,} in all, and {MAX_CELLS:,} for all times the "
            "others."
        )


def _is_restricted(setting: Setting) -> bool:
    weights = setting.options.weights
    return bool(setting.options.shape or (weights and (weights.penalty or any(weights.signs))))
