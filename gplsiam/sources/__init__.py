"""Where the rows live: in memory or on Dask, behind one small protocol."""
