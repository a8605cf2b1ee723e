"""Fuzz formulas and small frames: each must give finite results or a `GPLSIAMError`."""

import argparse
import contextlib
import random
import traceback
import warnings
from collections import Counter

import numpy as np
import pandas as pd

from benchmarks.common import in_parallel
from gplsiam import GPLSIAM, GPLSIAMError, GPLSIAMWarning, gam
from gplsiam.families.base import Family
from gplsiam.families.registry import FAMILIES

# A formula is run as code, so the pieces name nothing that could touch the machine.
_WORDS = """
    y x a b g w day Solar.R `x` `w z` é s( si( te( C( I( offset( factor( cbind( c( np.log(
    poly( bs( cr( center( scale( as.numeric( contr.sum TRUE None True 0 1 2 5 -1 0.5 1e9 . ''
    k= by= sp= fx= m= bs= name= period= degree= diff= levels= df= 're' 'cp' 'p' lambda
    ( ) ) ) , , + + - * : / ^ ** ~ | [ ] { } ` ' " = == > %in% # \\ ! @ $
"""
PIECES = [*_WORDS.split(), " ", "\n", "\0", "\t"]
TERMS = [
    "x", "g", "0", "a:g", "g*w", "C(g, contr.sum)", "poly(a, 2)", "scale(b)", "offset(a)", "s(x)",
    "s(x, k=5, fx=True)", "s(a, by=g)", "s(b, by=x)", "si(a, b)", "si(a, b, x, k=6)", "s(w, sp=1)",
    "si(a, b, by=g)", "si(x, w, by=a)", "te(a, b)", "s(g, bs='re')", "s(x, g, bs='re')",
    "s(x, bs='cp', period=(0, 1))",
]  # fmt: skip
# Tests name seeds of the list above, so it stays as it is.
FURTHER_TERMS = [
    "si(a, b, x, sign=1)", "si(a, b, x, w, penalty='lasso')",
    "si(a, b, q=3, penalty='ridge', orient='rising')", "si(lags(x, 3, by=g))",
    "s(b, shape='increasing')", "si(x, b, shape='concave', sign=c(0, -1))", "s(a, b)",
    "ti(x, a, k=3)", "t2(a, b, k=3)", "s(x, g, bs='fs', k=4)", "s(a, g, bs='sz', k=4)",
    "s(a, b, bs='gp', k=8, by=g, id=1)", "s(b, bs='cs', pc=0)", "te(x, g, bs=c('cc', 're'))",
]  # fmt: skip
_RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame(_RANDOM.random((60, 6)), columns=["y", "x", "a", "b", "Solar.R", "é"]).assign(
    g=list("pqr") * 20, w=np.arange(60) % 4, day=pd.date_range("2020", periods=60)
)


def random_formula(seed: int) -> str:
    """Return a valid formula with a few pieces put in, or cut out."""
    rng = random.Random(seed)
    text = "y ~ " + " + ".join(rng.sample(TERMS, rng.randint(0, 3)))
    for _ in range(rng.choice([1, 1, 1, 2, 3, 8])):
        stops = [i for i in range(len(text) + 1) if not text[max(i - 1, 0) : i + 1].isalnum()]
        at = rng.choice(stops or [0])
        added = "".join(rng.choices(PIECES, k=rng.choice([0, 1, 1, 2, 3])))
        text = text[:at] + added + text[at + rng.choice([0, 0, 1, 1, 3]) :]
    return text


def try_formula(text: str) -> bool:
    """Return whether a formula was accepted."""
    with _strict():
        GPLSIAM.from_formula(text, DATA, context={})
        return True
    return False


WITH_ONE_MEAN = tuple(name for name, kind in FAMILIES.items() if issubclass(kind, Family))
OTHERS = tuple(name for name in FAMILIES if name not in WITH_ONE_MEAN)


def random_fit(
    seed: int, terms: list[str] = TERMS, families: tuple[str, ...] = WITH_ONE_MEAN
) -> tuple[str, pd.DataFrame, str, str, str | None]:
    """Return the arguments of `gam` for a small and often degenerate frame."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice([1, 3, 8, 15, 30, 30, 80, 80]))

    def column() -> np.ndarray:
        kinds = [rng.normal(size=n), rng.random(n), rng.integers(0, 4, n), rng.standard_cauchy(n)]
        values = kinds[rng.integers(4)] * rng.choice([1.0, 1, 1, 1e-6, 1e6]) + rng.choice(
            [0, 0, 1e3]
        )
        if rng.random() < 0.1:
            values[rng.integers(n)] = rng.choice([np.nan, np.nan, np.inf, 1e9])
        return values

    family = str(rng.choice(families))
    links = [link for link in FAMILIES[family].links if link != "power"]
    link = links[0] if rng.random() < 0.7 else str(rng.choice(links))
    data = pd.DataFrame({name: column() for name in "xab"})
    data = data.assign(g=rng.choice(["p", "q"], n), w=rng.integers(0, 4, n))
    y = column()
    if FAMILIES[family].bounds[1] == 1:
        y = rng.beta(0.5, 0.5, n) if family == "beta" else rng.random(n) < rng.random()
    elif family != "gaussian":
        is_whole = (
            FAMILIES[family].reaches_bounds or FAMILIES[family].discrete or family == "ordinal"
        )
        y = np.abs(y).round() if is_whole else np.abs(y)
    formula = "y ~ " + " + ".join(rng.choice(terms, rng.integers(1, 4), replace=False))
    return formula, data.assign(y=y), family, link, "w" if rng.random() < 0.3 else None


def try_fit(seed: int, terms: list[str] = TERMS, families: tuple[str, ...] = WITH_ONE_MEAN) -> bool:
    """Return whether a random frame was fitted."""
    with _strict():
        formula, data, family, link, weights = random_fit(seed, terms, families)
        res = gam(formula, data, family, link, weights)
        res.summary(), res.check()
        assert np.isfinite([*res.params, *res.bse, *res.edf, res.deviance, res.scale]).all()
        assert np.isfinite(res.index_coefs.drop(columns=["z", "pvalue"])).all(axis=None)
        assert np.isfinite(res.index_coefs.query("coef != 0")).all(axis=None)
        assert np.isfinite(res.influence()).all(axis=None)
        # A row of weight zero may lie in a cell that cannot be estimated.
        gaps = res.get_prediction().summary_frame().isna().any(axis=1)
        assert not gaps.any() or (weights and (data[weights][gaps.index[gaps]] == 0).all())
        assert np.isfinite(res.fittedvalues[~gaps]).all()
        for label in res.edf.index:
            assert (
                res.smooth_estimates(label, n=5, simultaneous=seed % 5 == 0).notna().all(axis=None)
            )
        res.sample(2)
        for name in sorted(res._record.encoder.columns())[:1]:
            res.effect(name)
        return True
    return False


@contextlib.contextmanager
def _strict():
    with warnings.catch_warnings(), contextlib.suppress(GPLSIAMError):
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", GPLSIAMWarning)
        yield


def _batch(kind: str, seeds: range) -> tuple[Counter, dict]:
    counts, faults = Counter(), {}
    terms = TERMS + FURTHER_TERMS
    for seed in seeds:
        try:
            counts[
                try_fit(seed, terms) if kind == "frames" else try_formula(random_formula(seed))
            ] += 1
        except Exception as error:
            counts["fault"] += 1
            frames = traceback.extract_tb(error.__traceback__)
            last = [frame for frame in frames if "site-packages" not in frame.filename][-1]
            case = random_fit(seed, terms)[::2] if kind == "frames" else random_formula(seed)
            faults[f"{last.name}:{last.lineno} {type(error).__name__}"] = seed, case, str(error)
    return counts, faults


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--formulas", type=int, default=500_000)
    parser.add_argument("--frames", type=int, default=10_000)
    for kind, count in vars(parser.parse_args()).items():
        batches = in_parallel(_batch, [(kind, range(i, count, 50)) for i in range(50)], kind)
        counts = sum((each for each, _ in batches), Counter())
        print(f"{kind}: {counts[True]} accepted, {counts[False]} refused, {counts['fault']} faults")
        for place, case in {k: v for _, faults in batches for k, v in faults.items()}.items():
            print(" ", place, case)


if __name__ == "__main__":
    main()
