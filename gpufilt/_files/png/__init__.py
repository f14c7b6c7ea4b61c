"""PNG and APNG."""

from gpufilt._files.png.chunks import SIGNATURE
from gpufilt._files.png.pixels import read, write

__all__ = ["SIGNATURE", "read", "write"]
