"""Image files and videos, read and written with their meaning intact."""

from gpufilt._files.access import read, read_all, write
from gpufilt._files.image import Image
from gpufilt._files.iteration import frames

__all__ = ["Image", "frames", "read", "read_all", "write"]
