"""Likelihoods of times to an event and of matched sets, which condition a baseline away."""
