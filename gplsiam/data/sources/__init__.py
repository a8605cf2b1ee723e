"""Rows in memory or in the partitions of Dask, behind one protocol."""
