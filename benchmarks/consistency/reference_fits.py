"""Compare fits with those that were frozen, to see what a change of the solver moves.

python -m benchmarks reference_fits [--freeze]
"""

import json
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import in_parallel, report
from benchmarks.problems import real_models
from benchmarks.problems.models import draw
from gplsiam import GPLSIAMWarning, datasets, gam

FILE = Path(__file__).with_suffix(".json")
CLOSE = 0.1  # standard errors
ROWS = 12
REAL = real_models.MODELS | real_models.ROUGH_MODELS
NAMES = [
    *(f"drawn {seed}" for seed in range(300)),
    *(f"{name} {seed}" for name in datasets.SCENARIOS for seed in range(5)),
    *REAL,
]


def fit(name: str):
    if name in REAL:
        formula, family = REAL[name]
        return gam(formula, real_models.read(name), family)
    kind, seed = name.split()
    if kind == "drawn":
        return draw(int(seed)).fit()
    data, truth = datasets.simulate(kind, seed=int(seed))
    return gam(truth.formula, data, truth.family)


def predictor(name: str) -> np.ndarray:
    """Return the linear predictor of some evenly spread rows, and its standard errors."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GPLSIAMWarning)
        rows = fit(name).get_prediction(which="linear").summary_frame()
    return rows[["mean", "mean_se"]].to_numpy()[np.linspace(0, len(rows) - 1, ROWS).astype(int)].T


def move(name: str) -> float:
    """Return the root mean squared move from the frozen fit, in its standard errors."""
    mean, se = np.array(json.loads(FILE.read_text())[name])
    return float(np.sqrt(np.mean(((predictor(name)[0] - mean) / (se + 1e-6)) ** 2)))


def freeze() -> None:
    found = in_parallel(predictor, [(name,) for name in NAMES])
    lines = (f'"{name}": {own.round(5).tolist()}' for name, own in zip(NAMES, found))
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main() -> None:
    names = [name for name in NAMES if name not in REAL or "GPLSIAM_DATA" in os.environ]
    moves = pd.Series(in_parallel(move, [(name,) for name in names]), names)
    print(moves[~(moves < CLOSE)].round(2).to_string())
    counts = {"fits": len(moves), "moved": int((~(moves < CLOSE)).sum()), "median": moves.median()}
    report("reference_fits", pd.DataFrame([counts]))


if __name__ == "__main__":
    freeze() if "--freeze" in sys.argv else main()
