"""Evaluate the Python expressions of a formula, and remember how, for any later table."""
