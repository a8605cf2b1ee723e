"""The summary of a fit."""

from gplsiam.summary.content import summarise
from gplsiam.summary.render import Summary

__all__ = ["Summary", "summarise"]
