"""Dask arrays and stores: one task runs the whole graph on each region, with its halo."""
