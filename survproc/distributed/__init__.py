"""Fits to Dask DataFrames, made from the in-memory kernels applied to each partition."""
