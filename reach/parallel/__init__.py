"""Threads and Dask, behind one map."""
