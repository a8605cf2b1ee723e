"""Generalized partially linear single-index additive models."""

from gplsiam import datasets
from gplsiam._version import __version__
from gplsiam.api import anova, load, pool
from gplsiam.data.survey import SurveyDesign
from gplsiam.discovery.discover import discover
from gplsiam.errors import GPLSIAMError, GPLSIAMWarning
from gplsiam.model import GPLSIAM, gam
from gplsiam.results.fitted_model import GPLSIAMResults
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
