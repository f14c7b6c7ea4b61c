"""Gives freed memory back to the system."""

import contextlib
import ctypes
import sys


def trim() -> None:
    """glibc keeps freed blocks of up to 32 MiB, and cannot use one for a block that is a little larger."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # Other C libraries give it back by themselves.
            ctypes.CDLL(None).malloc_trim(0)
