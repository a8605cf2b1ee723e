"""Formulas beyond the limits, each with a pattern for its error."""

import numpy as np
import pandas as pd

_WIDE = [f"v{i}" for i in range(30)]
OVERSIZED = {
    "characters": ("y ~ " + "x + " * 25_000 + "x", "100,000"),
    "depth": ("y ~ " + "np.abs(" * 51 + "x" + ")" * 51, "50"),
    "k": ("y ~ s(x, k=1001)", "limit of 1,000"),
    "huge k": ("y ~ si(x, v0, k=10**12)", "limit of 1,000"),
    "groups": ("y ~ s(x, by=g501)", "limit of 500 groups"),
    "groups times k": ("y ~ s(x, by=g200, k=1000)", "limit of 5,000"),
    "tensor": ("y ~ te(x, v0, k=1000)", "limit of 5,000"),
    "levels": ("y ~ C(x)", "limit of 5,000"),
    "random levels": ("y ~ s(x, bs='re') + s(v0, bs='re')", "limit of 5,000"),
    "levels times levels": ("y ~ s(C(x), g200, bs='re')", "limit is 1,000,000"),
    "crossed levels": ("y ~ g200:g501", "limit of 5,000"),
    "products": ("y ~ " + " * ".join(_WIDE), "limit of 5,000"),
    "powers": (f"y ~ ({' + '.join(_WIDE)})**9", "limit of 5,000"),
    "terms": ("y ~ " + " + ".join(f"I(x*{i})" for i in range(6000)), "limit of 5,000"),
    "basis columns": ("y ~ bs(x, df=6000)", "limit of 5,000"),
    "polynomial columns": ("y ~ poly(x, 6000)", "limit of 5,000"),
}


def make_data(n: int) -> pd.DataFrame:
    """Return the columns that the formulas use."""
    data = pd.DataFrame(np.random.default_rng(0).random((n, 32)), columns=["y", "x", *_WIDE])
    return data.assign(**{f"g{m}": pd.Categorical(np.arange(n) % m) for m in (200, 501)})
