"""Laws that every model obeys, tried on the models that `models.py` draws.

python -m benchmarks laws [count] [first seed]
"""

import contextlib
import importlib
import sys
import tempfile
import traceback
import warnings
from dataclasses import replace
from unittest import mock

import dask
import numpy as np
import pandas as pd
import scipy

from benchmarks.common import in_parallel, report
from benchmarks.problems.models import Model, draw
from gplsiam import GPLSIAMError, GPLSIAMWarning, anova, discover, gam, load, pool

# Two fits agree if they differ by less than this many standard errors. Each stops within about
# 0.01 of its optimum, and λ is flat near a straight line.
CLOSE = 0.15
# Every size at which the package changes its way of working, lowered to below a drawn model's.
THRESHOLDS = {
    "data.sources.memory": {"_PART_ROWS": 97},
    "fitting.passes.chunks": {"_FEWEST_ROWS": 64, "_MOST_ROWS": 128, "_SMALL_GROUP": 16},
    "fitting.passes.rows": {"_MOST_CACHED_CELLS": 50},
    "fitting.design": {"MOST_DENSE": 20, "_MOST_DENSE": 10, "_MANY_LEVELS": 10},
    "terms.linear": {"_MANY_DUMMIES": 1, "_MOST_DENSE_DUMMIES": 1},
    "terms.random_effect": {"MOST_FILLED": 20},
    "terms.product.product": {"MOST_FILLED": 20},
    "search.subsample": {"_MOST_ROWS_SEARCHED": 150, "_FIRST_SIZE": 150},
    "inference.diagnostics.quick_checks": {"_MANY_ROWS": 100},
}


def computed(value):
    return value.compute() if hasattr(value, "compute") else value


def answers(res, model: Model) -> dict:
    """Return what a reader of the results sees, as arrays on the rows in their first order."""
    x, z = model.names["x"], model.names["z"]
    rows = computed(
        res.get_prediction(which="linear", **model.of_class).summary_frame()
    ).sort_index()
    levels = model.data[x].quantile([0.2, 0.7]).tolist()
    effects = [res.effect(x, levels[:1], levels[1], which=model.mean, **model.of_class)]
    ends, is_cox = ([model.data[z].max()], model.data[z].min()), model.family == "cox"
    effects += [res.effect(z, *ends, time=0.7 if is_cox else None, **model.of_class)]
    if is_cox:
        effects += [res.effect(z, *ends, which="rmst", time=0.7)]
    return {"rows": rows, "effects": pd.concat(effects), "pvalues": res.smooth_table["pvalue"]}


def assert_alike(found: dict, expected: dict, close: float = CLOSE) -> None:
    """Compare estimates in standard errors, and errors and p-values on their own scales."""
    for part, (value, se) in {"rows": ("mean", "mean_se"), "effects": ("estimate", "se")}.items():
        ours, theirs = found[part], expected[part]
        errors = theirs[se].to_numpy() + 1e-6
        gaps = (ours[value].to_numpy() - theirs[value].to_numpy()) / errors
        assert np.sqrt(np.mean(gaps**2)) < close, f"{part} differ by {np.abs(gaps).max():.2f} se"
        ratio = np.abs(np.log((ours[se].to_numpy() + 1e-6) / errors)).mean()
        assert ratio < close, f"the errors of {part} differ by {ratio:.0%}"
    z = [
        scipy.special.ndtri(np.clip(each["pvalues"].to_numpy(), 1e-3, 0.5))
        for each in (found, expected)
    ]
    assert np.allclose(*z, atol=4 * close, equal_nan=True), f"p-values differ: z = {z}"


def order_units_and_names_change_nothing(model: Model, res, expected: dict) -> None:
    data = model.data.sample(frac=1, random_state=0)
    # A square or a product with a flag keeps its span only if its origin stays.
    # Without an intercept, so does a linear column.
    shift = not (model.has_sets or model.family == "ordinal")
    # Effects that are independent at one origin of x are not at another.
    of_x = shift and "||" not in model.terms
    data = data.assign(
        x=1e3 * data.x + 5e3 * of_x, z=data.z / 50, a=7 * data.a - 3 * shift, b=data.b / 1e4
    )
    names = {name: f"the {name}" for name in model.names}
    other = replace(model, data=data.rename(columns=names), names=names)
    assert_alike(answers(other.fit(), other), expected)


def nothing_jumps_at_a_threshold(model: Model, res, expected: dict) -> None:
    with contextlib.ExitStack() as patches:
        for module, values in THRESHOLDS.items():
            patches.enter_context(
                mock.patch.multiple(importlib.import_module(f"gplsiam.{module}"), **values)
            )
        assert_alike(answers(model.fit(), model), expected)


def every_source_equals_pandas(model: Model, res, expected: dict) -> None:
    if model.source != "pandas":
        with dask.config.set(scheduler="synchronous"):
            assert_alike(answers(model.fit(model.source), model), expected)


def grouped_trials_equal_single_ones(model: Model, res, expected: dict) -> None:
    is_rowwise = model.is_series or {"cov_type", "design"} & set(model.options)
    if model.family != "binomial" or is_rowwise:
        return
    rows = model.data.loc[model.data.index.repeat(model.data.w)]
    is_event = rows.groupby(level=0).cumcount() < (rows.y * rows.w).round()
    single = replace(model, data=rows.assign(y=(1.0 * is_event).mask(rows.y.isna()), w=1))
    found = answers(single.fit(), replace(single, data=model.data))
    found["rows"] = found["rows"].groupby(level=0).first()
    assert_alike(found, expected | {"rows": expected["rows"].loc[found["rows"].index]})


def effects_equal_their_definition(model: Model, res, expected: dict) -> None:
    # Only on the link scale is a new subject's prediction the mean of the population's.
    data = model.data.assign(id="new") if model.has_subjects else model.data
    rows = data.loc[res.fittedvalues.index]
    prior = rows.w * 1.0 if "weights" in model.options else pd.Series(1.0, rows.index)
    weights = prior if model.family == "binomial" else 1.0 * (prior > 0)
    if model.has_sets:
        weights *= res._rows.series(lambda frame, _: frame.weights) > 0
    if "design" in model.options:
        prior, weights = prior * rows.pw, weights * rows.pw

    def mean(changed, which="mean", among=weights):
        values = res.predict(changed, which).loc[rows.index]
        values = values[model.of_class["category"]] if model.of_class else values
        return (values * among).sum() / among.sum()

    def equal(table, definition):
        np.testing.assert_allclose(table["estimate"], definition, rtol=1e-5, atol=1e-8)

    high, low = data.assign(a=0.5), data.assign(a=-0.5)
    equal(
        res.effect("a", [0.5], -0.5, **model.of_class), mean(high, "linear") - mean(low, "linear")
    )

    which = "linear" if model.has_subjects else model.mean
    asked = {"which": which} | model.of_class
    shares = [weights * (rows.site == site) for site in ("north", "south")]
    by_site = [mean(high, which, own) - mean(low, which, own) for own in shares]
    equal(res.effect("a", [0.5], -0.5, "site", **asked), by_site)
    equal(res.effect("a", [0.5], -0.5, "site", difference=True, **asked), np.diff(by_site))
    rise = [mean(data.assign(x=data.x + step), which) for step in (1e-5, -1e-5)]
    equal(res.slope("x", **asked), (rise[0] - rise[1]) / 2e-5)
    if res.link != "identity" and model.family != "ordinal" and which == "mean":
        equal(res.effect("a", [0.5], -0.5, which="mean", ratio=True), mean(high) / mean(low))
        actual, otherwise = mean(data, among=prior), mean(low, among=prior)
        number = (actual - otherwise) * prior.sum()
        if "Surv(" not in res.formula:
            equal(res.attributable("a", -0.5), [1 - otherwise / actual, number])
    if ("si(" in model.terms or "index(" in model.terms) and "by={flag}" not in model.terms:
        names = [name for name in "abc" if f"{{{name}}}" in model.terms]
        names = names[: 2 if "index({a}, {b})" in model.terms else None]
        steps = dict(zip(names, (0.3, -0.2, 0.1)))
        moved = data.assign(**{name: data[name] + step for name, step in steps.items()})
        equal(res.index_effect(step=steps, **asked)[:1], mean(moved, which) - mean(data, which))


def _next_days(model: Model) -> pd.DataFrame:
    last = model.data[model.data.site == "south"].dropna()[-3:]
    end = model.data.date[model.data.site == "south"].max()
    return last.assign(date=end + pd.to_timedelta([1, 2, 3], "D"))


def members(res, model: Model) -> dict:
    """Return every member's answer, or the error that it raises."""
    new, one = model.data[:40], res.predictors[0]
    calls = {
        "summary": lambda: str(res.summary()),
        "predict": lambda: res.predict(new).dropna(),
        "terms": lambda: res.predict(which="terms"),
        "observation": lambda: res.get_prediction(new[:9]).summary_frame(obs=True).dropna(),
        "lags": lambda: one.effect("a", 0.5, 0, lag="each"),
        "minimum": lambda: one.minimum("x", data=new),
        "sample": lambda: res.sample(2, new[:9], "response").dropna().astype(float),
        "contrast": lambda: one.contrast(new, new.assign(x=0.0), average=True),
        "index_effect": lambda: one.index_effect(step="iqr"),
        "weights": lambda: res.index_coefs.drop(columns=["z", "pvalue"]),
        "bands": lambda: [
            res.smooth_estimates(label, n=4).select_dtypes(float)
            for label in res.smooth_table.index
        ],
        "residuals": lambda: res.resid_quantile().dropna(),
        "autocorrelation": lambda: res.autocorrelation(3),
        "influence": res.influence,
        "terms tested": lambda: anova(res)["statistic"].dropna(),
        "statistics": lambda: (
            [res.deviance, res.null_deviance]
            + ([] if model.has_predictors else [res.pearson_chi2, res.rsquared_adj])
        ),
        "survival": lambda: res.survival(new[:9], 0.5).dropna(),
        "incidence": lambda: res.cumulative_incidence(times=0.5, by="g").select_dtypes(float),
        "restricted mean": lambda: res.effect("x", 0.5, 0, which="rmst", time=0.5)["se"],
        "quantile": lambda: res.predict(new, "quantile", q=0.9).dropna(),
        "family": lambda: res.family_table["estimate"],
        "second predictor": lambda: [own.bse for own in res.predictors[1:]],
        "forecast": lambda: res.forecast(_next_days(model), model.data).dropna(),
        "coefficients": lambda: [res.params, res.bse, res.conf_int()],
    }
    found = {}
    for name, call in calls.items():
        try:
            value = call()
        except GPLSIAMError as error:
            value = str(error)
        parts = value if isinstance(value, list) else [value]
        found[name] = (
            value if isinstance(value, str) else np.concatenate([[], *map(np.ravel, parts)])
        )
    return found


def members_are_finite_and_survive_saving(model: Model, res, expected: dict) -> None:
    with tempfile.TemporaryDirectory() as folder:
        res.save(f"{folder}/model")
        loaded = members(load(f"{folder}/model", data=model.data), model)
    for name, value in members(res, model).items():
        if isinstance(value, str):
            assert loaded[name] == value, f"{name} differs after loading"
        else:
            assert np.isfinite(value).all(), f"{name} is not finite"
            assert np.allclose(loaded[name], value, rtol=1e-9), f"{name} differs after loading"


def copies_pool_to_the_fit(model: Model, res, expected: dict) -> None:
    """Imputations that do not differ add no variance."""
    if "ewma" in model.terms:
        return
    pooled = pool([res, res])
    linear = pooled.params.index.intersection(res.params.index)
    np.testing.assert_allclose(pooled.params[linear], res.params[linear], rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(pooled.bse[linear], res.bse[linear], rtol=1e-6)


def a_discovered_formula_can_be_pasted(model: Model, res, expected: dict) -> None:
    # A search takes as long as all other laws together, so one model in ten has one.
    if len(model.data) % 10 or "design" in model.options:
        return
    found = discover(model.formula("{a} + {b} + {x} + {g}"), model.data, **model.arguments)
    pasted = gam(found.formula, model.data, **{"missing": "indicate", **model.arguments})
    np.testing.assert_allclose(found.fittedvalues, pasted.fittedvalues)
    assert found.converged, f"{found.formula} did not converge"


LAWS = (
    order_units_and_names_change_nothing,
    nothing_jumps_at_a_threshold,
    every_source_equals_pandas,
    grouped_trials_equal_single_ones,
    effects_equal_their_definition,
    members_are_finite_and_survive_saving,
    copies_pool_to_the_fit,
    a_discovered_formula_can_be_pasted,
)


def broken(seed: int) -> list[str]:
    """Return a line for each law that the model of a seed breaks."""
    model = draw(seed)
    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", GPLSIAMWarning)
        try:
            res = model.fit()
            expected = answers(res, model)
        except Exception as error:
            return [f"{seed} cannot be fitted: {error!r} :: {model}"]
        for law in LAWS:
            try:
                law(model, res, expected)
            except Exception as error:
                where = traceback.extract_tb(error.__traceback__)[-1]
                said = " ".join(str(error).split())[:200]
                found.append(f"{seed} {law.__name__} ({where.name}): {said} :: {model}")
    return found


def main(count: int = 1000, first: int = 0) -> None:
    found = in_parallel(broken, [(seed,) for seed in range(first, first + count)])
    print(*(line for lines in found for line in lines), sep="\n")
    report("laws", pd.DataFrame([{"models": count, "with a broken law": sum(map(bool, found))}]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
