"""TIFF, with GeoTIFF, OME-TIFF and ImageJ's stacks."""

from gpufilt._files.tiff.coding import DEFLATE, Coding
from gpufilt._files.tiff.reading import read
from gpufilt._files.tiff.writing import BIG_NAMES, VENDORS_NAMES, write

EXTENSIONS = ("tif", "tiff", *BIG_NAMES, *VENDORS_NAMES)
DEFLATED = Coding(DEFLATE)  # For a picture that had some other compression.

__all__ = ["DEFLATED", "EXTENSIONS", "read", "write"]
