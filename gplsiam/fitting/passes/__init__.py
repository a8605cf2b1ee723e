"""Passes over the rows: chunks, their model matrices, and the sums of a scoring step."""
