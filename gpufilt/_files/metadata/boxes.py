"""The boxes of ISO's base media format, of which MP4, AVIF, JPEG 2000 and JPEG XL are made."""

import io
import os
import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple


class Box(NamedTuple):
    """Where a box starts, and where its content starts and ends."""

    kind: bytes
    start: int
    content: int
    end: int


def located(file: BinaryIO, start: int = 0, end: int | None = None) -> Iterator[Box]:
    """The boxes in a part of a file. One that would end beyond it is an error."""
    end = file.seek(0, os.SEEK_END) if end is None else end
    while start + 8 <= end:
        file.seek(start)
        size, kind = struct.unpack(">I4s", file.read(8))
        if not kind.replace(b" ", b"x").isalnum():  # Cameras append data of their own.
            return
        size, header = (int.from_bytes(file.read(8)), 16) if size == 1 else (size or end - start, 8)
        if not header <= size <= end - start:
            raise ValueError("it is truncated")
        yield Box(kind, start, start + header, start + size)
        start += size


def contents(data: bytes) -> list[tuple[bytes, bytes]]:
    """Each box's kind and content."""
    return [(box.kind, data[box.content : box.end]) for box in located(io.BytesIO(data))]


def joined(*boxes: tuple[bytes, bytes]) -> bytes:
    """The inverse of `contents`."""
    parts = []
    for kind, content in boxes:
        size = len(content) + 8
        fits = size < 1 << 32
        parts += [
            struct.pack(">I4s", size if fits else 1, kind),
            (size + 8).to_bytes(8) * (not fits),
        ]
        parts.append(content)
    return b"".join(parts)
