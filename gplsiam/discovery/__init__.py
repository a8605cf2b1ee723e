"""Find a formula: which covariates matter, and which act through an index or together."""
