"""Zarr arrays and OME-Zarr groups. Zarr and Dask are imported only when pixels are needed."""
