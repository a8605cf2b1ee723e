"""Let the bases that have no `k` grow with the data."""
