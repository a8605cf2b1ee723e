"""Covariances, tests, bands and residuals of a finished fit."""
