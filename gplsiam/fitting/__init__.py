"""Fit a model by sums over chunks of rows."""
