"""Figures from tables. Nothing here calls `show()` or changes a global setting."""
