"""Write models whose expressions meant something else in an earlier release, with their numbers.

Run it with that release installed: `python make_expressions.py 1` writes into `version1`.
"""

import json
import sys
from pathlib import Path
from statistics import NormalDist

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from gplsiam import gam

HERE = Path(__file__).parent
TERMS = {
    "gaps": "I(holed > 0) + I(holed != 0.5):a + np.where(holed > 1, b, 0) + holed.between(0, 1)",
    "meanings": "I((a > 0.5) + (b > 0.5)) + center(exp10(a)) + log(b + 1, a + 2) + when.dt.hour",
    "loop": "I(np.sum([center(v) for v in (a, b)], axis=0))",
    "own": "quantile(a)",
    "imported": "logit(a)",
}


def quantile(values):
    return np.array([NormalDist().inv_cdf(0.01 + 0.98 * value) for value in values])


def rows():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.uniform(size=(40, 3)), columns=["y", "a", "b"])
    data["holed"] = pd.Series(random.normal(size=40)).mask(data.index % 5 == 0)
    return data.assign(when=pd.date_range("2020-03-01", periods=40, freq="7h", tz="Asia/Tokyo"))


if __name__ == "__main__":
    from scipy.special import logit

    folder, expected = HERE / f"version{sys.argv[1]}", {}
    for name, terms in TERMS.items():
        res = gam(f"y ~ {terms}", rows(), context={"quantile": quantile, "logit": logit})
        res.save(folder / f"expression_{name}.gplsiam")
        expected[name] = [None if np.isnan(each) else each for each in res.predict(rows())]
        assert_allclose(res.predict(rows()).dropna(), res.fittedvalues)
    (folder / "expressions.json").write_text(json.dumps(expected) + "\n")
