"""TIFF, with GeoTIFF, OME-TIFF and ImageJ's stacks."""

from gpufilt._files.tiff.reading import read
from gpufilt._files.tiff.writing import write

__all__ = ["read", "write"]
