"""Find a family from its name or from a statsmodels family."""

import sys
from typing import Any

import numpy as np

from gplsiam.errors import GPLSIAMError, check_choice, listing
from gplsiam.families import exponential
from gplsiam.families.beta import Beta
from gplsiam.families.distributional.censored import CensoredGaussian, LogNormal, Weibull
from gplsiam.families.distributional.counts import (
    CloglogHurdle,
    Hurdle,
    NegativeBinomialLS,
    ZeroInflatedNegativeBinomial,
    ZeroInflatedPoisson,
)
from gplsiam.families.distributional.extremes import (
    GeneralizedExtremeValue,
    GeneralizedPareto,
)
from gplsiam.families.distributional.location_scale import BetaLS, GammaLS, GaussianLS
from gplsiam.families.distributional.multinomial import Multinomial
from gplsiam.families.distributional.ordinal import Ordinal
from gplsiam.families.distributional.shash import Shash
from gplsiam.families.distributional.student import StudentT, StudentTLS
from gplsiam.families.negative_binomial import NegativeBinomial
from gplsiam.families.quantile import Quantile
from gplsiam.families.r_spelling import read_family
from gplsiam.families.survival.cox import Cox
from gplsiam.families.survival.matched import (
    ConditionalLogistic,
    ConditionalPoisson,
    ConditionalQuasiPoisson,
)
from gplsiam.families.tweedie import Tweedie
from gplsiam.likelihoods.likelihood import Likelihood
from gplsiam.likelihoods.links import Link, as_link

FAMILIES: dict[str, type[Likelihood]] = {
    kind.name: kind
    for kind in (
        exponential.Gaussian,
        exponential.Binomial,
        exponential.Poisson,
        exponential.Gamma,
        exponential.InverseGaussian,
        exponential.QuasiPoisson,
        exponential.QuasiBinomial,
        NegativeBinomial,
        Tweedie,
        Beta,
        Quantile,
        Cox,
        StudentT,
        Ordinal,
        Multinomial,
        LogNormal,
        Weibull,
        GaussianLS,
        GammaLS,
        ZeroInflatedPoisson,
        ZeroInflatedNegativeBinomial,
        Hurdle,
        CloglogHurdle,
        Shash,
        GeneralizedExtremeValue,
        GeneralizedPareto,
    )
}
# What a family becomes when the model has `strata()`, `dispersion=` or a `Surv()` response.
VARIANTS: dict[tuple[str, str], type[Likelihood]] = {
    ("binomial", "strata"): ConditionalLogistic,
    ("poisson", "strata"): ConditionalPoisson,
    ("quasipoisson", "strata"): ConditionalQuasiPoisson,
    ("negative_binomial", "dispersion"): NegativeBinomialLS,
    ("beta", "dispersion"): BetaLS,
    ("t", "dispersion"): StudentTLS,
    ("gaussian", "Surv"): CensoredGaussian,
}
_ALIASES = {
    "nb": "negative_binomial",
    "negativebinomial": "negative_binomial",
    "negbin": "negative_binomial",
    "negative.binomial": "negative_binomial",
    "tw": "tweedie",
    "scat": "t",
    "ocat": "ordinal",
    "multinom": "multinomial",
    "cox.ph": "cox",
    "coxph": "cox",
    "gevlss": "gev",
    "betar": "beta",
    "inversegaussian": "inverse_gaussian",
    "inverse.gaussian": "inverse_gaussian",
}


def as_family(family: Any, link: Any = None) -> Likelihood:
    """Convert "poisson", "nb(theta=2)" or a statsmodels family, which is left unchanged."""
    found = _as_family(family, link)
    if _is_from_statsmodels(type(family)):
        _check_variance(family, found)
    return found


def variant(family: Likelihood, feature: str) -> Likelihood:
    """Return the family that has a feature of the model: a variant, or else itself."""
    if (kind := VARIANTS.get((family.name, feature))) is None:
        return family
    if family.link.name != family.links[0] or getattr(family, "fixed", False):
        raise GPLSIAMError(
            f"With {feature}, the {family.name} family takes its default link, and no fixed "
            "parameter."
        )
    return kind(Link(kind.links[0]))


def _is_from_statsmodels(kind: type) -> bool:
    """Whoever has one of its families has imported it."""
    module = sys.modules.get("statsmodels.genmod.families.family")
    return module is not None and issubclass(kind, module.Family)


def _check_variance(given: Any, found: Likelihood) -> None:
    """A statsmodels family is known by its name, but its variance function can be replaced."""
    means = np.array([0.05, 0.3, 0.6, 0.95])
    if found.bounds[1] > 1:
        means = np.append(means, [3.0, 500.0])
    if not np.allclose(given.variance(means), found.variance(means), rtol=1e-9, atol=0):
        raise GPLSIAMError(
            f"This {type(given).__name__} family has a variance function of its own, which is not "
            f"supported. Choose from {listing(FAMILIES, 20)}."
        )


def _as_family(family: Any, link: Any) -> Likelihood:
    if isinstance(family, type) and _is_from_statsmodels(family):
        family = family.__name__
    keyword = None
    value = None
    settings: tuple[tuple[str, Any], ...] = ()
    if _is_from_statsmodels(type(family)):
        link = family.link if link is None else link
        value = 1 / family.alpha if hasattr(family, "alpha") else getattr(family, "var_power", None)
        family = type(family).__name__
    elif isinstance(family, str):
        family, spelt_link, keyword, value, settings = read_family(family)
        link = spelt_link if link is None else link
    name = _ALIASES.get(family.lower(), family.lower()) if isinstance(family, str) else family
    check_choice("family", name, FAMILIES)
    kind: Any = FAMILIES[name]
    chosen = as_link(kind.links[0] if link is None else link)
    if chosen.name not in kind.links:
        raise GPLSIAMError(
            f"The {name} family does not take the {chosen} link; it takes {listing(kind.links)}."
        )
    if unknown := [key for key, _ in settings if key not in kind.settings]:
        raise GPLSIAMError(f"The {name} family takes no {unknown[0]}=.")
    if value is None:
        return kind(chosen, **dict(settings))
    if kind.parameter is None or keyword not in (None, kind.parameter):
        takes = f"only {kind.parameter}=" if kind.parameter else "no parameter"
        raise GPLSIAMError(f"The {name} family takes {takes}.")
    low, high = kind.parameter_range
    if not low < value < high:
        raise GPLSIAMError(
            f"The {name} family needs {low:g} < {kind.parameter} < {high:g}, not {value:g}."
        )
    return kind(chosen, float(value), fixed=True, **dict(settings))
