"""Covariances, and the errors and intervals that follow from them."""
