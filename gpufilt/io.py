"""Image files, read and written with their meaning intact."""

from gpufilt._files.access import read, read_all, write
from gpufilt._files.image import Image

__all__ = ["Image", "read", "read_all", "write"]
