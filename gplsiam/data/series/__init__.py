"""The order of the rows in time, and what follows from it: lags and predecessors."""
