"""The fitted model as users see it. Each member checks its arguments and calls `inference`."""

from gplsiam.results.fitted_model import GPLSIAMResults

__all__ = ["GPLSIAMResults"]
