"""A seeded generator of whole models: terms × options × family × weights × missing rows × source.

A new feature joins one of the tables here, and `laws.py` then tries it beside all the others.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from gplsiam import SurveyDesign, gam

# In a term, each column stands in braces so that it can be renamed.
LINEAR = ["{g} + {z}", "{z}", "{g} * {z}", "I({z}**2)", "scale({z})", "poly({z}, 2)", "{flag}:{z}"]
SMOOTHS = [
    "s({x}, k=6)",
    "s({x}, k=5, by={g})",
    "s({x}, k=5, by={g}, id=1)",
    "s({x}, k=6, shape='increasing')",
    "s({x}, k=5, fx=True)",
    "s({x}, bs='ts', k=6)",
    "s({x}, k=5) + s({hour}, bs='cp', period=(0, 24), k=6)",
    "te({x}, {hour}, k=4)",
    "s({x}, k=5) + ti({x}, {hour}, k=3)",
    "s({x}, k=5) + s({id}, bs='re')",
    "s({x}, k=5) + s({x}, {id}, bs='fs', k=3)",
    "{x}",
]
INDICES = [
    "si({a}, {b}, k=6)",
    "si({a}, {b}, {c}, k=6)",
    "si({a}, {b}, k=5, by={flag})",
    "si({a}, {b}, {c}, k=6, sign=1)",
    "si({a}, {b}, {c}, k=5, q=4)",
    "si({a}, {b}, {c}, k=6, penalty='ridge')",
    "si({a}, {b}, {c}, k=6, penalty='lasso')",
    "si({a}, {b}, k=6, shape='increasing')",
    "si(lags({a}, 2), {b}, k=6)",
    "{a} + {b}",
    "s(index({a}, {b}, {c}), k=5, by={flag})",
    "te(index({a}, {b}), {z}, k=4)",
    "lags({a}, 1) + {b}",
    "s(index({a}, {b}), k=5) + s({hour}, k=4, by=index({a}, {b}))",
    "s(ewma({a}), k=5) + {b}",
]
# Only the seeds from this one on draw these too, so that earlier seeds keep their models.
LATER_SEEDS = 30_000
LATER_SMOOTHS = [
    "s({x})",
    "s({x}, k=10, bs='ad', m=3)",
    "{x} + s({id}, bs='mrf', xt=list(nb=RING))",
]
MIXED_SEEDS = 50_000
MIXED = [
    "{x} + ({x} | {id})",
    "s({x}, k=5) + (1 | {site}/{id})",
    "{x} + ({x} || {id}) + (1 | {site})",
]
COHORT_SEEDS = 80_000  # from here on, Cox models with competing causes or a term of the time
CLASS_SEEDS = 100_000  # from here on, multinomial models
SURFACE_SEEDS = 60_000
SURFACES = [
    "te(lags({a}, 3), k=4) + {b}",
    "te(lags({a}, 2), k=c(4, 3), by={flag}) + {b}",
    "te(lags(index({a}, {b}), 2), k=4)",
    "te(index({a}, {b}), index({c}, {v}), k=4)",
    "s(index({a}, {b}), k=5) + ti(index({a}, {b}), {c}, k=4)",
    "te(ewma({a}), {b}, k=4)",
]
RING = {f"i{i}": [f"i{(i + 1) % 24}"] for i in range(24)}
# How to draw a response about a predictor η with prior weights w.
FAMILIES = {
    "gaussian": lambda r, eta, w: eta + r.normal(0, 0.4 / w**0.5),
    "poisson": lambda r, eta, w: r.poisson(w * np.exp(1.5 + 0.6 * eta)) / w,
    "quasipoisson": lambda r, eta, w: r.negative_binomial(20, 20 / (20 + np.exp(2 + 0.6 * eta))),
    "nb": lambda r, eta, w: r.negative_binomial(8, 8 / (8 + np.exp(2 + 0.6 * eta))),
    "gamma": lambda r, eta, w: r.gamma(12 * w, np.exp(0.6 * eta) / (12 * w)),
    "inverse_gaussian": lambda r, eta, w: r.wald(np.exp(0.5 * eta), 20 * w),
    "binomial": lambda r, eta, w: r.binomial(w, 1 / (1 + np.exp(-1.2 * eta))) / w,
    "beta": lambda r, eta, w: r.beta(25 / (1 + np.exp(-eta)), 25 / (1 + np.exp(eta))),
    "tweedie": lambda r, eta, w: r.gamma(3 * r.poisson(np.exp(2 + 0.6 * eta)), 0.1),
}
# Families beyond one mean for each row: also their left side, and what they add on the right.
STUDIES = {
    "cox": (
        lambda r, eta, w: r.exponential(np.exp(-eta)).round(2),
        "Surv({y}, {seen})",
        " + strata({site})",
    ),
    "weibull": (lambda r, eta, w: r.weibull(3, len(eta)) * np.exp(eta), "Surv({y}, {seen})", ""),
    "poisson in sets": (
        lambda r, eta, w: r.poisson(np.exp(1.5 + 0.6 * eta)),
        "{y}",
        " + strata({set})",
    ),
    "binomial in sets": (
        lambda r, eta, w: r.binomial(1, 1 / (1 + np.exp(-eta))),
        "{y}",
        " + strata({set})",
    ),
    "t": (lambda r, eta, w: eta + 0.4 * r.standard_t(4, len(eta)), "{y}", ""),
    "ordinal": (
        lambda r, eta, w: np.digitize(2 * eta + r.logistic(size=len(eta)), [-2, 0, 2]),
        "{y}",
        "",
    ),
    "quantile(0.7)": (lambda r, eta, w: eta + 0.2 * r.gamma(4, size=len(eta)), "{y}", ""),
    "lognormal": (lambda r, eta, w: np.exp(r.normal(eta, 0.4)), "Surv({y}, {seen})", ""),
    "gaussian censored": (lambda r, eta, w: r.normal(eta + 6, 0.4), "Surv({y}, {seen})", ""),
    "gaulss": (lambda r, eta, w: eta + r.normal(0, 0.4, len(eta)), "{y}", ""),
    "gammals": (FAMILIES["gamma"], "{y}", ""),
    "zip": (lambda r, eta, w: _with_zeros(r, r.poisson(np.exp(2 + 0.6 * eta))), "{y}", ""),
    "zinb": (lambda r, eta, w: _with_zeros(r, FAMILIES["nb"](r, eta, w)), "{y}", ""),
    "hurdle": (lambda r, eta, w: _with_zeros(r, r.poisson(np.exp(2 + 0.6 * eta))), "{y}", ""),
    "ziplss": (lambda r, eta, w: _with_zeros(r, r.poisson(np.exp(2 + 0.6 * eta))), "{y}", ""),
    "shash": (
        lambda r, eta, w: eta + 0.3 * np.sinh(1.2 * np.arcsinh(r.normal(size=len(eta))) + 0.3),
        "{y}",
        "",
    ),
    "gev": (lambda r, eta, w: r.gumbel(eta, 0.4), "{y}", ""),
    "gpd": (lambda r, eta, w: stats.genpareto.rvs(0.1, 0, np.exp(eta), random_state=r), "{y}", ""),
}
# The second formula of a family that takes a list.
LATER = ["~ 1", "~ {z}", "~ s({z}, k=4)"]
TAKES_LIST = ("gaulss", "gammals", "zip", "zinb", "hurdle", "ziplss", "shash", "gev")
# Each option with its chance. Values that are text name columns in braces.
OPTIONS = [
    (0.12, {"rho": 0.3}),
    (0.08, {"rho": "estimate"}),
    (0.12, {"dispersion": "~ {z}"}),
    (0.1, {"select": True}),
    (0.1, {"gamma": 1.4}),
    (0.15, {"offset": "{o}"}),
    (0.1, {"cov_type": "HC1"}),
    (0.1, {"cov_type": "HAC", "maxlags": 3}),
    (0.1, {"cov_type": "cluster", "groups": "{id}"}),
    (0.08, {"subset": "{hour} > 2"}),
    (0.08, {"design": "clusters"}),
    (0.04, {"design": "replicates"}),
]
HAS_SCALE = ("gaussian", "gamma", "inverse_gaussian", "quasipoisson", "t", "nb", "beta")
REPLICATES = [f"rw{j}" for j in range(24)]
SOURCES = ("pandas", "pandas", "polars", "dict", "arrow", "pandas", "pandas", "dask")


@dataclass(frozen=True)
class Model:
    """A model and its data. `names` maps each column of the templates to its name in the data."""

    terms: str
    family: str
    options: dict
    data: pd.DataFrame
    source: str
    names: dict
    later: str = "~ 1"

    def fit(self, source: str = "pandas"):
        formula = self.formula(self.terms)
        formulas = [formula, self.written(self.later)] if self.later != "~ 1" else formula
        return gam(formulas, as_source(self.data, source), **self.arguments)

    def written(self, template: str) -> str:
        """Return a part of a formula with the columns' names in it."""
        names = self.names.items()
        return template.format(**{k: own if own.isidentifier() else f"`{own}`" for k, own in names})

    def formula(self, terms: str) -> str:
        _, left, right = STUDIES.get(self.family, (None, "{y}", ""))
        left = "Surv({y}, factor({seen}))" if self.data[self.names["seen"]].max() > 1 else left
        return self.written(f"{left} ~ {terms}{right}")

    @property
    def arguments(self) -> dict:
        """The family and the options, as `gam` takes them."""
        options = {
            name: value.format(**self.names) if isinstance(value, str) else value
            for name, value in self.options.items()
        }
        for name in {"dispersion", "subset"} & set(options):
            options[name] = self.written(self.options[name])
        if options.get("design") == "clusters":
            options["design"] = SurveyDesign(*(self.names[name] for name in ("pw", "site", "id")))
        elif "design" in options:
            columns = [self.names[name] for name in REPLICATES]
            options["design"] = SurveyDesign(self.names["pw"], replicates=columns, method="JK1")
        return options | {"family": self.family.split()[0]}

    @property
    def has_sets(self) -> bool:
        return self.family == "cox" or self.family.endswith("in sets")

    @property
    def of_class(self) -> dict:
        """What picks the log odds or the probability of one class, if there are classes."""
        return {"category": 2} if self.family == "multinomial" else {}

    @property
    def mean(self) -> str:
        """The `which` of the mean, or of what stands for it."""
        return "linear" if self.has_sets else "probability" if self.of_class else "mean"

    @property
    def has_subjects(self) -> bool:
        return any(mark in self.terms for mark in ("'re'", "'fs'", "|"))

    @property
    def has_predictors(self) -> bool:
        return _has_predictors(self.family, self.options)

    @property
    def is_series(self) -> bool:
        return "time" in self.options

    def __repr__(self) -> str:
        return f"{self.terms} {self.later} | {self.family} {self.options} | {self.source}"


def as_source(data: pd.DataFrame, source: str):
    """Return a frame as another library holds it."""
    if source == "dask":
        import dask.dataframe as dd

        return dd.from_pandas(data, npartitions=2, sort=False)
    if source == "polars":
        import polars

        return polars.from_pandas(data)
    if source == "arrow":
        import pyarrow

        return pyarrow.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype)
    return {name: data[name].to_numpy() for name in data} if source == "dict" else data


def draw(seed: int) -> Model:
    """Return the model of a seed."""
    random = np.random.default_rng([seed, 2203])
    family = random.choice([*FAMILIES, *STUDIES], p=_family_chances())
    is_cohort = COHORT_SEEDS <= seed < CLASS_SEEDS
    family = "multinomial" if seed >= CLASS_SEEDS else family
    family, has_causes = "cox" if is_cohort else family, is_cohort and seed % 3 > 0
    smooths = SMOOTHS + LATER_SMOOTHS * (seed >= LATER_SEEDS) + MIXED * (seed >= MIXED_SEEDS)
    smooths = [each for each in smooths if not (is_cohort and "{site}" in each)]
    indices = INDICES + SURFACES * 3 * (seed >= SURFACE_SEEDS)
    terms = " + ".join(random.choice(pool) for pool in (LINEAR, smooths, indices))
    terms += " + I({z} * ({y} > 0.5))" * (is_cohort and seed % 3 < 2)
    options = {}
    for chance, option in OPTIONS:
        if random.random() < chance and not option.keys() & options.keys():
            options |= option
    if family not in HAS_SCALE:
        options.pop("dispersion", None)
    has_predictors = _has_predictors(family, options)
    if has_predictors or "design" in options:
        options.pop("rho", None)
    if has_causes or family == "multinomial":
        options.pop("offset", None)
    if family.endswith("in sets"):
        options.pop("design", None)
    if "design" in options or (has_predictors and options.get("cov_type") == "HAC"):
        options = {k: v for k, v in options.items() if k not in ("cov_type", "groups", "maxlags")}
    if "lags" in terms or "ewma" in terms or "rho" in options or options.get("cov_type") == "HAC":
        options |= {"time": "{date}", "series": "{site}"}
    if family == "binomial" or (random.random() < 0.3 and family != "binomial in sets"):
        options["weights"] = "{w}"

    data = _covariates(random, int(random.integers(200, 320)))
    if "weights" not in options:
        data["w"] = 1
    eta = 1.3 * np.tanh(data.a + 0.7 * data.b) + np.sin(1.2 * data.x) + 0.3 * data.z
    eta += 0.4 * (data.g == "q") + data.o * ("offset" in options)
    if "{v}" in terms:
        data["v"] = random.uniform(-1.5, 1.5, len(data))
        eta += 0.4 * (data.c - data.v) * (1 + np.tanh(data.a + 0.7 * data.b) / 2)
    response = (FAMILIES | {"multinomial": _classes}).get(family) or STUDIES[family][0]
    data["y"] = response(random, eta.to_numpy(), data.w.to_numpy()).astype(float)
    if has_causes:
        data["seen"] *= random.integers(1, 3, len(data))
    if random.random() < 0.4:
        for name in ("y", "x", "a", "g"):
            data[name] = data[name].mask(random.random(len(data)) < 0.015)
        data.loc[random.random(len(data)) < 0.02, "w"] = 0
    names = {name: name for name in data}
    later = str(random.choice(LATER)) if family in TAKES_LIST else "~ 1"
    model = Model(terms, str(family), options, data, str(random.choice(SOURCES)), names, later)
    if model.has_subjects and "design" in options:
        # A random effect cannot weigh its levels.
        data[["pw", *REPLICATES]] = 200 * data[["pw", *REPLICATES]].div(data.pw, axis=0).round(12)
    is_refused = model.source == "dask" and (
        model.has_sets or "design" in options or "ewma" in terms
    )
    return replace(model, source="pandas") if is_refused else model


def _has_predictors(family: str, options: dict) -> bool:
    """Tell a likelihood that is not that of one mean for each row."""
    return family not in FAMILIES or (family in ("nb", "beta") and "dispersion" in options)


def _classes(random: np.random.Generator, eta: np.ndarray, _: np.ndarray) -> np.ndarray:
    return np.argmax(np.outer([0, 0.7, 1.4], eta) + random.gumbel(size=(3, len(eta))), axis=0)


def _with_zeros(random: np.random.Generator, counts: np.ndarray) -> np.ndarray:
    return counts * (random.random(len(counts)) < 0.8)


def _family_chances() -> np.ndarray:
    """The slow families, whose own parameters take most of a fit, come less often."""
    weights = np.array(
        [0.2 if name in ("tweedie", "beta", *STUDIES) else 1 for name in [*FAMILIES, *STUDIES]]
    )
    return weights / weights.sum()


def _covariates(random: np.random.Generator, n: int) -> pd.DataFrame:
    data = pd.DataFrame(random.uniform(-1.5, 1.5, (n, 5)), columns=list("xzabc"))
    days = np.concatenate(
        [np.sort(random.choice(size + 4, size, False)) for size in (n // 2, n - n // 2)]
    )
    data = data.assign(
        g=random.choice(["p", "q", "r"], n),
        flag=random.random(n) < 0.5,
        id=[f"i{i}" for i in random.integers(0, 24, n)],
        hour=random.uniform(0, 24, n),
        site=np.repeat(["north", "south"], [n // 2, n - n // 2]),
        date=pd.Timestamp("2020-02-01") + pd.to_timedelta(days, "D"),
        w=random.integers(3, 9, n),
        o=random.uniform(0, 0.3, n),
        seen=random.random(n) < 0.8,
        set=np.arange(n) // 8,
        pw=random.uniform(100, 300, n),
    )
    # A jackknife of the subjects.
    weights = {name: data.pw * (data.id != f"i{j}") * 24 / 23 for j, name in enumerate(REPLICATES)}
    return data.assign(**weights)
