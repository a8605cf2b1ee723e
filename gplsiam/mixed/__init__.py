"""The marginal likelihood of random effects, and the estimates of their covariances."""
