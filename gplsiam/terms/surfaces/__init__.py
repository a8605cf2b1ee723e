"""Products of any variables: columns, learnt ones, and the lags of either."""
