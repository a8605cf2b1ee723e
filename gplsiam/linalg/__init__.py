"""Penalties, the penalized normal equations, and other algebra of small matrices."""
