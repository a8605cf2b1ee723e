"""Residuals, influence, and checks of a fit."""
