"""The container: a signature, and then chunks with a kind and a checksum."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

SIGNATURE = b"\x89PNG\r\n\x1a\n"

Chunk = tuple[bytes, Any]  # Its kind, and its body as any buffer.


def parsed(data: bytes) -> Iterator[Chunk]:
    """Every chunk before the last, which must be there."""
    at = len(SIGNATURE)
    while True:
        length, kind = struct.unpack(">I4s", data[at : at + 8].ljust(8, b"\0"))
        if at + length + 12 > len(data):
            raise ValueError("it is truncated")
        if kind == b"IEND":
            return
        body = memoryview(data)[at + 8 : at + 8 + length]
        at += length + 12
        # libpng checks a still picture's data, but never sees the later frames' checksums.
        if kind == b"fdAT" and zlib.crc32(body, zlib.crc32(kind)) != int.from_bytes(
            data[at - 4 : at]
        ):
            raise ValueError("one of its frames is damaged")
        yield kind, body


def serialized(chunks: Iterable[Chunk]) -> Iterator[bytes]:
    """The pieces of a whole file."""
    yield SIGNATURE
    for kind, body in chunks:
        yield struct.pack(">I4s", len(body), kind)
        yield body
        yield struct.pack(">I", zlib.crc32(body, zlib.crc32(kind)))
    yield b"\0\0\0\0IEND\xae\x42\x60\x82"
