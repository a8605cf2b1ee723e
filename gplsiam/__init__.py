"""Generalized partially linear single-index additive models."""

from importlib import import_module
from typing import TYPE_CHECKING

from gplsiam._version import __version__
from gplsiam.data.survey import SurveyDesign
from gplsiam.errors import GPLSIAMError, GPLSIAMWarning
from gplsiam.model import GPLSIAM, gam
from gplsiam.results.fitted_model import GPLSIAMResults

if TYPE_CHECKING:
    from gplsiam import datasets
    from gplsiam.api import anova, load, pool
    from gplsiam.discovery.discover import discover
    from gplsiam.results.meta import meta

__all__ = [
    "GPLSIAM",
    "GPLSIAMError",
    "GPLSIAMResults",
    "GPLSIAMWarning",
    "SurveyDesign",
    "__version__",
    "anova",
    "datasets",
    "discover",
    "gam",
    "load",
    "meta",
    "pool",
]

# What a first fit does not need is imported on first use.
_HOMES = {
    "anova": "api",
    "discover": "discovery.discover",
    "load": "api",
    "meta": "results.meta",
    "pool": "api",
}


def __getattr__(name: str) -> object:
    if name == "datasets":
        return import_module("gplsiam.datasets")
    if name in _HOMES:
        return getattr(import_module(f"gplsiam.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'gplsiam' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
