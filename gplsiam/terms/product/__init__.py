"""Smooths that are products of margins: isotropic ones, tensors, and curves by a factor."""
