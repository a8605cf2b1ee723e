"""The summary of a fit."""

from gplsiam.report.summary.content import summarise
from gplsiam.report.summary.render import Summary

__all__ = ["Summary", "summarise"]
