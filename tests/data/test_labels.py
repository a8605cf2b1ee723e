"""Labels that look the same never make two groups unasked."""

import dask.dataframe as dd
import pandas as pd
import pytest

from gplsiam import GPLSIAMError, SurveyDesign, gam

USES = {
    "factor": lambda d: gam("y ~ site", d),
    "by": lambda d: gam("y ~ s(x, by=site, k=5)", d),
    "random effect": lambda d: gam("y ~ s(site, bs='re')", d),
    "strata": lambda d: gam("Surv(positive, event) ~ x + strata(site)", d, "cox"),
    "clusters": lambda d: gam("y ~ x", d, cov_type="cluster", groups="site"),
    "an array of clusters": lambda d: gam("y ~ x", d, cov_type="cluster", groups=d["site"]),
    "clusters on Dask": lambda d: gam("y ~ x + cluster(site)", dd.from_pandas(d, 2)),
    "design's strata": lambda d: gam("y ~ x", d, design=SurveyDesign(strata="site")),
    "design's clusters": lambda d: gam("y ~ x", d, design=SurveyDesign(clusters="site")),
    "series": lambda d: gam("y ~ x", d, series="site", rho=0.3),
    "lags": lambda d: gam("y ~ lags(x, 1, by=site)", d),
    "comparison": lambda d: gam("y ~ I(site == 'Köln')", d),
    "membership": lambda d: gam("y ~ x", d, subset="site %in% c('Köln', 'Bonn')"),
    "method": lambda d: gam("y ~ site.ne('Köln')", d),
    "lookup": lambda d: gam("y ~ site.map({'Köln': 1, 'Bonn': 2})", d),
    "groupby": lambda d: gam("y ~ x.groupby(site, observed=True).transform('mean')", d),
    "two columns": lambda d: gam("y ~ I(site.values == home)", d.assign(home="Köln")),
    "keyed": lambda d: gam(
        "y ~ site.map(keys)", d, context={"keys": pd.Series({"Köln": 1, "Ulm": 2})}
    ),
    "effects": lambda d: gam("y ~ x", d).effect("x", 1, 0, by="site"),
    "totals": lambda d: gam("y ~ x", d).forecast(d, total_by="site"),
}
VARIANTS = ["Köln ", "KÖLN", "Ko\u0308ln", "\xa0Köln", "\ufeffKöln"]


@pytest.fixture
def sites(data):
    return data.assign(site=data["g"].map({"p": "Köln", "q": "Bonn", "r": "Ulm"}))


def misspelt(sites, variant):
    return sites.assign(
        site=sites["site"].mask((sites["g"] == "p") & (sites.index >= 150), variant)
    )


@pytest.mark.parametrize("use", USES)
def test_lookalikes_are_refused_unless_declared(sites, use):
    for variant in VARIANTS:
        with pytest.raises(GPLSIAMError, match="differ only in"):
            USES[use](misspelt(sites, variant))
    assert USES[use](misspelt(sites, "KÖLN").astype({"site": "category"})) is not None


def test_bytes_wide_letters_and_labels_that_are_no_category(sites):
    for rows in (
        misspelt(sites, "Köln ").assign(site=lambda d: d.site.str.encode("utf-8")),
        misspelt(sites, "\uff2böln"),
    ):
        for use in ("factor", "clusters"):
            with pytest.raises(GPLSIAMError, match="differ only in"):
                USES[use](rows)
    declared = sites.astype({"site": "category"})
    with pytest.raises(GPLSIAMError, match="differ only in"):
        gam("y ~ x", declared, subset="site != 'bonn'")
    with pytest.raises(GPLSIAMError, match="differ only in"):
        USES["comparison"](declared).predict(misspelt(sites, "köln"))


@pytest.mark.parametrize("terms", ["s(site, bs='re')", "s(x, site, bs='fs', k=4)"])
def test_a_known_level_in_another_spelling_is_no_new_one(sites, terms):
    res = gam(f"y ~ {terms}", sites)
    assert res.predict(pd.DataFrame({"x": [0], "site": "Trier"})).notna().all()
    for variant in VARIANTS:
        with pytest.raises(GPLSIAMError, match="differ only in"):
            res.predict(pd.DataFrame({"x": [0], "site": variant}))
