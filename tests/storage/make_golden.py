"""Write models in the present format, with what they predict. Run once for each format version."""

import json
from pathlib import Path

import pandas as pd

from gplsiam import SurveyDesign, gam
from gplsiam.storage.archive import FORMAT_VERSION

HERE = Path(__file__).parent
MODELS = {
    "nb": (
        "spread ~ C(g, contr.sum) + scale(x) + poly(v, 2) + s(hour, bs='cp', period=(0, 24), k=5)"
        " + si(a, b, by=g, k=5) + s(site, bs='re') + te(o, normal, k=4) + offset(log(w))",
        {"family": "nb"},
    ),
    "paper": (
        "cbind(wins, losses) ~ g + I(x + 1e7) + s(hour, by=v, k=5) + si(np.sqrt(b), a, k=6)",
        {"family": "binomial", "link": "probit", "method": "paper", "cov_type": "HC1"},
    ),
    "tweedie": ("amount ~ x + s(x, k=5)", {"family": "tweedie", "weights": "w"}),
    "structure": (
        "count ~ s(hour, k=5, shape='convex') + si(a, b, v, sign=1, q=4, penalty='ridge', k=5)",
        {"family": "poisson"},
    ),
    "noise": ("normal ~ x + s(a, k=5)", {"rho": "estimate", "dispersion": "~ s(b, k=5)"}),
    "products": (
        "normal ~ s(a, b, k=8) + ti(x, hour, bs=c('cr', 'cc'), k=4) + s(v, g, bs='fs', k=3)",
        {"select": True, "knots": {"hour": [0, 24]}},
    ),
    "levels": ("normal ~ s(x, k=5) + s(C(round(a * 30)), C(round(b * 15)), bs='re')", {}),
    "subjects": ("count ~ x + (x | site) + (1 | g:site)", {"family": "poisson"}),
    "beta": ("fraction ~ bs(x, df=4)", {"family": "beta"}),
    "series": (
        "normal ~ x + ns(a, 3)",
        {"time": "day", "series": "g", "rho": 0.3, "subset": "o > 0.01"},
    ),
    "cox": (
        "Surv(amount + 1, x > -1) ~ x + si(a, b, k=5) + strata(g)",
        {"family": "cox", "cov_type": "cluster", "groups": "site"},
    ),
    "causes": (
        "Surv(amount, factor(count % 3)) ~ x:amount + s(index(a, b), k=5)",
        {"family": "cox"},
    ),
    "matched": ("count ~ s(a, k=5) + strata(site)", {"family": "quasipoisson"}),
    "predictors": (["count ~ s(index(a, b), k=5, by=g)", "~ x"], {"family": "zinb"}),
    "learnt": (
        "a ~ s(ewma(normal), k=5) + s(x, by=index(b, v), k=5) + te(hour, index(x, o), k=4)",
        {},
    ),
    "lags": ("count ~ te(lags(x, 2), k=4) + te(lags(index(a, b), 1), k=4)", {"family": "poisson"}),
    "survey": ("normal ~ te(index(a, b), x, k=4)", {"design": SurveyDesign("w", "g", "site")}),
}

if __name__ == "__main__":
    data = pd.read_csv(HERE.parent / "reference" / "data.csv")[:200]
    data["day"] = data.groupby("g").cumcount()
    folder, expected = HERE / f"version{FORMAT_VERSION}", {}
    folder.mkdir()
    for name, (formula, options) in MODELS.items():
        res = gam(formula, data, **options)
        res.save(folder / f"{name}.gplsiam", include_data=True)
        expected[name] = {
            "prediction": res.get_prediction(data[:5]).summary_frame().to_numpy().tolist(),
            "params": res.params.to_dict(),
            "aic": res.aic,
            "pvalues": res.smooth_table["pvalue"].tolist(),
            "residuals": None
            if name in ("matched", "predictors")
            else res.resid_deviance[:5].to_numpy().tolist(),
        }
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
