"""A user's table, in memory or in Dask, as learnt encodings and numeric rows under one mask."""
