"""The members, each with its truth. None of the truths comes from the package."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.consistency.answers.processes import (
    HORIZON,
    LAG_WEIGHTS,
    LEAST,
    MODEL_BASED,
    SLOPE,
    SUBJECT_SD,
    Study,
    eta_of,
)
from gplsiam import anova

COLUMNS = ["estimate", "se", "lower", "upper"]
AHEAD = 120


class Found(NamedTuple):
    """An estimate less its truth, and whether the interval holds that or a test keeps its null."""

    error: float = np.nan
    se: float = np.nan
    holds: float = np.nan


def against(values, truth, is_ratio=False) -> Found:
    """The error of a ratio is that of its log."""
    estimate, se, lower, upper = np.ravel(values[COLUMNS] if "se" in values else values)
    truth = float(np.ravel(truth)[0])
    error = np.log(estimate / truth) if is_ratio else estimate - truth
    return Found(error, se, lower <= truth <= upper)


def kept(pvalue) -> Found:
    return Found(holds=float(pvalue > 0.05) if pvalue == pvalue else np.nan)


def mean_of(study: Study, rows: pd.DataFrame) -> np.ndarray:
    """What `predict` gives: a mean, a quantile, or a hazard or rate up to a factor."""
    if study.response in _COX:
        return np.exp(eta_of(rows))
    return eta_of(rows) if study.response == "quantile" else study.law(rows).mean()


def high_and_low(study: Study, quantity) -> list[float]:
    return [np.mean(quantity(study.population.assign(a=a))) for a in (1.0, -0.5)]


def coefficient(study):
    res = study.first
    return against(np.r_[res.params["x"], res.bse["x"], res.conf_int().loc["x"]], SLOPE)


def weight(study):
    return against(study.first.index_coefs.iloc[1].rename({"coef": "estimate"}), 0.6)


def band(study):
    rows = study.population
    centre = np.tanh(0.8 * rows["a"] + 0.6 * rows["b"]).mean()
    table = study.first.smooth_estimates("si(a, b)", study.row.assign(a=0.8, b=0.6))
    return against(table.rename(columns={"fit": "estimate"}), 1.2 * (np.tanh(1) - centre))


def contrast(study):
    other = study.row.assign(g="r", a=-0.5, year=2005)
    return against(study.first.contrast(study.row, other), eta_of(study.row) - eta_of(other))


def effect(study):
    return against(study.first.effect("a", 1, -0.5), np.subtract(*high_and_low(study, eta_of)))


def mean_effect(study):
    table = study.res.effect("a", 1, -0.5, which="mean")
    return against(table, np.subtract(*high_and_low(study, lambda rows: mean_of(study, rows))))


def ratio(study):
    if study.response == "multinomial":
        table = study.res.effect("a", 1, -0.5, which="probability", category=0, ratio=True)
        chances = high_and_low(study, lambda rows: study.law(rows).pmf(0))
        return against(table, np.divide(*chances), True)
    table = study.res.effect("a", 1, -0.5, which="mean", ratio=True)
    return against(table, np.divide(*high_and_low(study, lambda rows: mean_of(study, rows))), True)


def probability_effect(study):
    table = study.res.effect("a", 1, -0.5, which="probability", category=1)
    name = "pmf" if study.response == "multinomial" else "cdf"  # ordered ones count from 1
    chances = high_and_low(study, lambda rows: getattr(study.law(rows), name)(1))
    return against(table, np.subtract(*chances))


def slope(study):
    rows = study.population
    return against(
        study.first.slope("b"), np.mean(0.72 / np.cosh(0.8 * rows.a + 0.6 * rows.b) ** 2)
    )


def index_effect(study):
    rows = study.population
    truth = eta_of(rows.assign(a=rows["a"] + 0.5, b=rows["b"] + 0.5)) - eta_of(rows)
    return against(study.first.index_effect(step=0.5), truth.mean())


def lag_effect(study):
    own = study.with_surfaces
    wet = 0.0 if study.is_survey else 0.6 * own.data["wet1"]
    truth = LAG_WEIGHTS[1] * np.mean((1.2 + wet - LEAST) ** 2 - (wet - LEAST) ** 2)
    return against(own.first.effect("hot", 1.5, 0, lag=1), truth)


def minimum(study):
    return against(study.with_surfaces.first.minimum("index(hot, wet)"), LEAST)


def second_weight(study):
    table = study.with_surfaces.first.index_coefs.loc[("index(c, d)", "c")]
    return against(table.rename({"coef": "estimate"}), 0.6)


def attributable(study):
    table, rows = study.res.attributable("x", -1).loc["number"], study.population
    if study.response == "matched" and not study.is_survey:
        # The totals of the sets count as known.
        means = pd.DataFrame(
            {"seen": mean_of(study, rows), "other": mean_of(study, rows.assign(x=-1))}
        )
        sums = means.assign(y=rows["y"].to_numpy()).groupby(rows["set"].to_numpy()).sum()
        return against(table, sums["y"] @ (1 - sums["other"] / sums["seen"]))
    return against(
        table, study.size * np.mean(mean_of(study, rows) - mean_of(study, rows.assign(x=-1)))
    )


def prediction(study):
    if study.response == "multinomial":
        found = study.res.get_prediction(study.row, which="probability", category=2)
        return against(found.summary_frame().to_numpy(), study.law(study.row).pmf(2))
    return against(
        study.res.get_prediction(study.row).summary_frame().to_numpy(), mean_of(study, study.row)
    )


def quantile(study):
    table = study.res.get_prediction(study.row, which="quantile", q=0.75).summary_frame()
    return against(table.to_numpy(), study.law(study.row).ppf(0.75))


def survival(study):
    return against(study.res.survival(study.row, HORIZON), study.free(study.row, HORIZON))


def incidence(study):
    table = study.res.cumulative_incidence(study.row, HORIZON)
    return against(table.head(1), study.risk(study.row))


def standardized(study):
    table = study.res.cumulative_incidence(times=HORIZON, by="g", standardized=True, at=["q"])
    return against(table.head(1), study.risk(study.everyone.assign(g="q")).mean())


def _by_horizon(study) -> dict:
    return {"time": HORIZON} | ({"cause": 1} if study.response == "competing" else {})


def risk_difference(study):
    table = study.res.effect("a", 1, -0.5, which="risk", **_by_horizon(study))
    risks = [study.risk(study.everyone.assign(a=a)).mean() for a in (1.0, -0.5)]
    return against(table, np.subtract(*risks))


def risk_ratio(study):
    table = study.res.index_effect(step=0.5, which="risk", ratio=True, **_by_horizon(study))
    rows = study.everyone
    risks = [study.risk(rows.assign(a=rows["a"] + h, b=rows["b"] + h)).mean() for h in (0.5, 0)]
    return against(table, np.divide(*risks), True)


def restricted_mean(study):
    table = study.res.effect("a", 1, -0.5, which="rmst", time=HORIZON)
    rows, (nodes, weights) = study.everyone.head(60_000), special.roots_sh_legendre(6)
    curves = [[study.free(rows.assign(a=a), HORIZON * u).mean() for u in nodes] for a in (1, -0.5)]
    return against(table, HORIZON * weights @ np.subtract(*curves))


def fraction(study):
    table, rows = study.res.attributable("x", -1, **_by_horizon(study)), study.everyone
    return against(
        table.head(1), 1 - study.risk(rows.assign(x=-1)).mean() / study.risk(rows).mean()
    )


def hazard_ratio(study):
    if study.response != "varying":
        return against(study.res.effect("x", 1, 0, time=0.8), SLOPE)
    return against(study.res.effect("v", 1, 0, time=0.8), 0.5 - 0.8 * 0.8)


def variance(study):
    return against(study.res.random_table(), SUBJECT_SD**2)


def _covered(limits, rows) -> Found:
    lower, upper = np.transpose(limits)
    return Found(holds=np.mean((lower <= rows["y"]) & (rows["y"] <= upper)))


def observation(study):
    rows = study.drawn(AHEAD, 3)
    return _covered(study.res.get_prediction(rows).conf_int(obs=True).to_numpy(), rows)


def forecast(study):
    rows = study.drawn(AHEAD, 3)
    table = study.res.forecast(rows.drop(columns="y"))
    if study.response == "quantile":
        return Found(
            holds=np.mean(table["lower"].le(eta_of(rows)) & table["upper"].ge(eta_of(rows)))
        )
    return _covered(table[["lower", "upper"]].to_numpy(), rows)


def linear_test(study):
    return kept(anova(study.res).loc["h", "pvalue"])


def smooth_test(study):
    return kept(study.first.smooth_table.loc["s(z)", "pvalue"])


def nested_test(study):
    return kept(anova(study.smaller, study.res)["pvalue"].iloc[-1])


def hazards_test(study):
    table = study.res.test_proportional_hazards()
    return kept((table.loc[1] if study.response == "competing" else table).loc["x", "pvalue"])


# Each member by its name in the manual.
MEMBERS = {
    "`params`, `conf_int`": coefficient,
    "`index_coefs`": weight,
    "`smooth_estimates`": band,
    "`contrast`": contrast,
    "`effect`": effect,
    '`effect(which="mean")`': mean_effect,
    "`effect(ratio=True)`": ratio,
    '`effect(which="probability")`': probability_effect,
    "`slope`": slope,
    "`index_effect`": index_effect,
    "`effect(lag=)`": lag_effect,
    "`minimum`": minimum,
    "`index_coefs` of a surface": second_weight,
    "`attributable`": attributable,
    "`get_prediction`": prediction,
    '`get_prediction(which="quantile")`': quantile,
    "`summary_frame(obs=True)`": observation,
    "`forecast`": forecast,
    "`survival`": survival,
    "`cumulative_incidence`": incidence,
    "`cumulative_incidence(standardized=True)`": standardized,
    '`effect(which="risk")`': risk_difference,
    '`index_effect(which="risk", ratio=True)`': risk_ratio,
    '`effect(which="rmst")`': restricted_mean,
    "`attributable(time=)`": fraction,
    "`effect(time=)`": hazard_ratio,
    "`random_table`": variance,
    "`anova(res)`": linear_test,
    "`smooth_table`": smooth_test,
    "`anova(small, large)`": nested_test,
    "`test_proportional_hazards`": hazards_test,
}
_COUNTS = {"poisson", "binomial", "nb", "zip"}
_COX = {"cox", "competing", "varying"}
_RELATIVE = {*_COX, "matched"}
_OF_TIMES = (
    survival,
    incidence,
    standardized,
    risk_difference,
    risk_ratio,
    restricted_mean,
    fraction,
)
_ANY_SIGN = {"gaussian", "t", "quantile", "gaulss"}


def why_no_truth(member, response: str, source: str) -> str | None:
    """Say why a member answers, but the process gives it nothing to be held to."""
    if member is variance and source != "subjects":
        return "there is no random effect"
    if member is variance and response == "quantile":
        return "the loss is no likelihood, so the variance has no interval"
    if source == "subjects" and response == "matched":
        return "a stratum holds its subject's effect"
    if member in (lag_effect, minimum, second_weight) and (response, source) == ("matched", "HAC"):
        return "each row has a series of its own, so the sets follow no order in time"
    if member in (lag_effect, minimum, second_weight) and response == "varying":
        return "the rows of earlier days have no time"
    if member is prediction and response in _RELATIVE:
        return "relative to an arbitrary origin"
    if member is ratio and response in _ANY_SIGN:
        return "a mean is negative"
    if member in (observation, forecast, quantile) and response == "gaussian":
        return None if source in MODEL_BASED else "the spread is not the model's"
    return None


def is_refused(member, response: str, source: str) -> bool:
    """Tell whether the call has no meaning, and must be refused."""
    without = {
        mean_effect: response in {*_RELATIVE, "multinomial"},
        probability_effect: response not in {"ordinal", "multinomial"},
        attributable: response not in {*_COUNTS, "gamma", "matched"},
        quantile: response in {*_COUNTS, *_RELATIVE, "ordinal", "multinomial"},
        observation: response in {*_RELATIVE, "quantile", "multinomial"},
        forecast: response in {*_RELATIVE, "multinomial"},
        ratio: response == "varying",
        hazard_ratio: response not in _COX,
        hazards_test: response not in _COX,
    } | dict.fromkeys(_OF_TIMES, response not in {*_COX, "weibull"})
    return without.get(member, False)
