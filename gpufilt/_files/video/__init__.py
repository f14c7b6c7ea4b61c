"""Video, through PyAV."""

from gpufilt._files.video.reading import frames, read
from gpufilt._files.video.writing import write

__all__ = ["frames", "read", "write"]
