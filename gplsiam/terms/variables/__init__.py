"""Variables that are learnt: an index of covariates, or of the lags of one."""
