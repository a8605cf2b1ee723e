"""Families in which each parameter of the distribution has a predictor."""
