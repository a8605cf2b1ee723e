"""Predictions, curves and draws, with their intervals."""
