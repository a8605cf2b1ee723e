"""Plant each of some bugs in a copy of the package, and see that a test fails.

python -m benchmarks planted
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.common import in_parallel, report

ROOT = Path(__file__).parents[2]
# The file, the text, what takes its place, and words of the test that should notice.
BUGS = {
    "None, as a control": ("_version.py", "__version__ =", "__version__ =", "both_limits or fays"),
    "A survival curve's upper limit at half its width": (
        "results/survival_members.py",
        "np.exp(-np.maximum(h, 0))",
        "np.exp(-(np.maximum(h, (h + h.mean(axis=0)) / 2) if h.ndim > 1 else h))",
        "both_limits",
    ),
    "Fay's factor unsquared": ("data/replicate_factors.py", "rho)) ** 2)", "rho)))", "fays"),
    "A pooled smooth's p-value as the smallest": (
        "results/pooled.py",
        'pooling.pooled_pvalues(stacked["pvalue"])',
        'stacked["pvalue"].min(axis=0)',
        "pooled_smooth",
    ),
    "A count forecast ignores the last residual": (
        "inference/predictions/forecasts.py",
        "if not self.estimate.rho:",
        "if not self.estimate.rho or self.estimate.family.discrete:",
        "count_carries",
    ),
    "discover sees its holdout": (
        "discovery/discover.py",
        "rows := ~is_hidden & ~is_spare",
        "rows := ~is_spare",
        "holdout",
    ),
    "A holdout splits clusters": (
        "discovery/discover.py",
        "is_hidden = _drawn(task.recipe, holdout or 0, seed)",
        "is_hidden = np.random.default_rng(seed).permutation(_drawn(task.recipe, holdout or 0, 0))",
        "holdout",
    ),
    "An ordinal quantile one category high": (
        "families/distributional/ordinal.py",
        "(self.below[1:-1] < level)",
        "(self.below[:-2] < level)",
        "ordered_labels",
    ),
    "An ordinal mean counted from 0": (
        "families/distributional/ordinal.py",
        "self.numbers @ self.probabilities",
        "(self.numbers - 1) @ self.probabilities",
        "ordered_labels",
    ),
    "The 1/2 coding ignored under censoring": (
        "families/distributional/censored.py",
        "(status != self.event)",
        "(status != 1)",
        "coded_one_and_two",
    ),
    "No variance between imputations": (
        "inference/pooling.py",
        "between = (1 + 1 / m) * np.var",
        "between = 1 / m * np.var",
        "follows_imputations",
    ),
    "D1 without its increase": (
        "inference/pooling.py",
        "z.mean(axis=0) / (1 + increase)",
        "z.mean(axis=0)",
        "d1",
    ),
    "Each imputation finds its own minimum": (
        "results/joining.py",
        "given.arguments.update(first.settled)",
        "given.arguments.update(at=first.settled.get('at'))",
        "values_of_the_first",
    ),
    "A survey's rows taken as fixed": (
        "results/fitted_rows.py",
        "if survey is None or scale.is_risk:",
        "if True:",
        "surveys_total",
    ),
    "A baseline's influence without its risk sets": (
        "families/survival/risk_sets.py",
        "influences = -self.risks * sets",
        "influences = 0 * self.risks * sets",
        "jackknife_of_clusters",
    ),
    "Added curves tested by the likelihood under clusters": (
        "inference/testing/comparison.py",
        "None, robust, rivals)",
        "None, None, rivals)",
        "added_curves",
    ),
    "One kernel for all spreads": (
        "families/quantile.py",
        "even = _EVEN_SHARE / block.scale",
        "even = _EVEN_SHARE",
        "each_groups_spread",
    ),
    "Paths of the response with no noise": (
        "inference/predictions/recursion.py",
        "distribution.at_score(scores[row, path])",
        "distribution.at_score(0 * scores[row, path])",
        "in_turn",
    ),
    "Quantile groups counted for steps": (
        "inference/effects/mixtures.py",
        "step / count",
        "step / (count + 1)",
        "one_quantile_group",
    ),
    "An observation ignores the error of its predictors": (
        "inference/predictions/observations.py",
        "np.arctan2(se, unknown * noise)",
        "np.arctan2(0 * se, unknown * noise)",
        "several_predictors",
    ),
}


def outcome(name: str) -> dict:
    """pytest exits with 1 only if it ran tests and some failed."""
    path, text, bug, words = BUGS[name]
    with tempfile.TemporaryDirectory() as folder:
        for part in ("gplsiam", "tests", "benchmarks"):
            shutil.copytree(ROOT / part, Path(folder, part))
        shutil.copy(ROOT / "pyproject.toml", folder)
        file = Path(folder, "gplsiam", path)
        source = file.read_text("utf-8")
        assert source.count(text) == 1, f"{path} no longer has {text!r} once"
        file.write_text(source.replace(text, bug), "utf-8")
        command = [sys.executable, "-m", "pytest", "-qx", "-n0", "tests/answers", "-k", words]
        options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": folder}, "text": True}
        run = subprocess.run(command, capture_output=True, check=False, **options)
    return {"bug": name, "caught": run.returncode == 1}


if __name__ == "__main__":
    report("planted", pd.DataFrame(in_parallel(outcome, [(name,) for name in BUGS])))
