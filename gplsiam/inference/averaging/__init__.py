"""Widen a fit's covariance by averaging over λ and over the directions, where they are in doubt."""
