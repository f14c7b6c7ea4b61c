"""Dask arrays, stores and large files: one task runs the whole graph on each region, with its halo."""
