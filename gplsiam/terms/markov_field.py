"""`s(region, bs="mrf")`: an effect for each region, drawn towards those of its neighbours.

The penalty is Σ (fᵢ - fⱼ)² over all pairs of neighbours (Besag, York and Mollié 1991). A region
with no rows gets its effect from the others.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse

from gplsiam._frozen import frozen
from gplsiam._typing import Array
from gplsiam.data.encoding.levels import Level, as_level, sorted_levels
from gplsiam.data.encoding.variables import Role, Variable
from gplsiam.errors import GPLSIAMError, listing
from gplsiam.formula.parse import SmoothCall
from gplsiam.terms.call_options import Options, read_options
from gplsiam.terms.random_effect import RandomEffect
from gplsiam.terms.smooth import Setting

_VAGUE = 1e-4  # of the weakest penalty on the map


@frozen
class FieldOptions(Options):
    """`links` marks the neighbours among the `regions`."""

    regions: tuple[Level, ...] = ()
    links: Any = None

    def levels(self, variable: Variable) -> tuple[Level, ...]:
        """Return the regions that have rows, or a path to some that have."""
        places = {region: j for j, region in enumerate(self.regions)}
        if unknown := [level for level in variable.levels or () if level not in places]:
            raise GPLSIAMError(
                f"{variable.name} has regions that xt={{'nb': ...}} lacks: {listing(unknown)}. "
                f"Its regions are {listing(self.regions)}."
            )
        # With no penalty and a full basis, nothing passes from a region to its neighbours.
        is_unlinked = 0 in self.sp and not self.margins[0].k
        parts = np.arange(len(places)) if is_unlinked else _parts(self.links)
        seen = parts[[places[level] for level in variable.levels or ()]]
        return tuple(self.regions[j] for j in np.flatnonzero(np.isin(parts, seen)))


def _parts(links: Any) -> Array:
    from scipy.sparse.csgraph import connected_components

    return np.asarray(connected_components(links, directed=False)[1])


@frozen(kw_only=True)
class MarkovField(RandomEffect):
    """Its coefficients are the eigenvectors of the map, of which `k` keeps the smoothest."""

    option_names = ("bs", "k", "sp", "fx", "name", "id", "xt")
    is_random = False

    @classmethod
    def check(cls, call: SmoothCall) -> Options:
        xt = call.options.get("xt")
        nb: Any = xt.get("nb") if isinstance(xt, Mapping) and len(xt) == 1 else None
        if len(call.variables) > 1 or not hasattr(nb, "items"):
            raise call.error(
                "bs='mrf' takes one variable, and xt={'nb': neighbours} with a mapping from each "
                "region to a list of its neighbours."
            )
        lists = {as_level(region): _listed(neighbours) for region, neighbours in nb.items()}
        regions = sorted_levels(
            list({*lists, *(each for neighbours in lists.values() for each in neighbours)})
        )
        if unknown := [region for region in regions if region not in lists]:
            raise call.error(f"xt= names neighbours that are no regions of it: {listing(unknown)}.")
        places = {region: j for j, region in enumerate(regions)}
        pairs = [
            (places[a], places[b]) for a, neighbours in lists.items() for b in neighbours if a != b
        ]
        if not pairs:
            raise call.error("no region has a neighbour. Use bs='re' for unrelated levels.")
        links = sparse.csr_array((np.ones(len(pairs)), np.transpose(pairs)), (len(regions),) * 2)
        plain = read_options(call, cls.option_names, 1)
        return FieldOptions(**vars(plain), regions=regions, links=(links + links.T) > 0)

    @classmethod
    def role(cls, call: SmoothCall) -> Role:
        return "region"

    @classmethod
    def factors(cls, setting: Setting) -> list[Variable]:
        return []

    @classmethod
    def build(cls, setting: Setting) -> Self:
        options, levels = setting.options, setting.variables[0].levels or ()
        assert isinstance(options, FieldOptions)
        places = {region: j for j, region in enumerate(options.regions)}
        if not places.keys() >= set(levels):
            raise setting.error("two terms give these regions different maps.")
        order = [places[level] for level in levels]
        links = options.links[order][:, order]
        if not links.nnz:
            raise setting.error("no region with rows has a neighbour.")
        penalty = np.diag(links.sum(axis=1)) - 1.0 * links.toarray()
        # Each part of the map that has no link to the others keeps a level of its own.
        parts = _parts(links)
        marks = np.column_stack(
            [np.ones(len(order)), parts[:, None] == np.arange(1, parts.max() + 1)]
        )
        flat = np.linalg.qr(marks)[0]
        k, span = options.margins[0].k or len(order), None
        if not flat.shape[1] < k <= len(order):
            raise setting.error(f"k= must be from {flat.shape[1] + 1} to the {len(order)} regions.")
        if k < len(order):
            counts = np.bincount(setting.pooled.sample[0].astype(np.intp), minlength=len(order))
            smoothest = linalg.eigh(
                penalty, np.diag(np.maximum(counts, 1.0)), subset_by_index=(0, k - 1)
            )
            span = np.linalg.qr(smoothest[1])[0]
        values, vectors = np.linalg.eigh(penalty if span is None else span.T @ penalty @ span)
        vectors = vectors if span is None else span @ vectors
        values[: flat.shape[1]], vectors[:, : flat.shape[1]] = 0, flat
        return cls(**setting.fields(vectors, values[None], centre=True))

    def without(self, dropped: Array) -> tuple[Self, str]:
        """A part of the map with no informative row keeps its level, with a very wide band."""
        if len(dropped) == self.basis.shape[1]:
            return super().without(dropped)
        if not self.penalties.any():
            raise GPLSIAMError(
                f"Without a penalty, {self.label} cannot estimate a region with no informative "
                "row, or that other terms span. Leave out fx= and sp=, or those rows."
            )
        penalties = self.penalties.copy()
        penalties[0, dropped] = _VAGUE * penalties[penalties > 0].min()
        return replace(self, penalties=penalties), ""

    @property
    def set_name(self) -> Any:
        return self.call_name if self.group else None


def _listed(neighbours: Any) -> Sequence[Level]:
    is_one = isinstance(neighbours, str) or not hasattr(neighbours, "__iter__")
    return [as_level(each) for each in ([neighbours] if is_one else neighbours) if each is not None]
