"""Finds videos that are cut short. FFmpeg reads what there is of one, and says nothing."""

import os
from typing import BinaryIO

from gpufilt._files.metadata import boxes


def _matroska_end(file: BinaryIO) -> int:
    """Where the header's element and the segment after it say that they end."""
    at = 0
    for _ in range(2):
        file.seek(at + 4)
        data = file.read(8)
        width = 9 - data[0].bit_length() if data else 9
        unknown = (1 << 7 * width) - 1  # A live recording does not know its length.
        size = int.from_bytes(data[:width]) & unknown
        at += 4 + width + (0 if size == unknown else size)
    return at


def _riff_end(file: BinaryIO) -> int:
    at = 0
    while file.seek(at) == at and (header := file.read(8)).startswith(b"RIFF"):
        size = int.from_bytes(header[4:], "little")
        at += 8 + (0 if size == 0xFFFFFFFF else size)
    return at


def check(file: BinaryIO) -> None:
    """Refuse a file that is shorter than it declares. Transport streams declare nothing."""
    start = file.read(8)
    end = {b"\x1aE\xdf\xa3": _matroska_end, b"RIFF": _riff_end}.get(start[:4])
    if end and end(file) > file.seek(0, os.SEEK_END):
        raise ValueError("it is truncated")
    if start[4:] == b"ftyp":
        list(boxes.located(file))
