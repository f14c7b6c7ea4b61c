"""Finds videos that are cut short or have holes. FFmpeg reads what there is of one, and says nothing."""

import os
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

from gpufilt._files.metadata import boxes

_EBML, _SEGMENT, _CLUSTER, _CHECKSUM = 0x1A45DFA3, 0x18538067, 0x1F43B675, 0xBF
_TRACKS, _TRACK, _VIDEO = 0x1654AE6B, 0xAE, 0xE0
_ENTERED = (_SEGMENT, _CLUSTER, _TRACKS, _TRACK, _VIDEO)
_CROPS = (0x54AA, 0x54BB, 0x54CC, 0x54DD)
_UNKNOWN_RIFF_SIZE = 0xFFFFFFFF
_PIECE_BYTES = 1 << 20
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class _Element(NamedTuple):
    """Of Matroska. A live recording's segment and clusters have no `end`."""

    kind: int
    content: int
    end: int | None


def _damage(at: int) -> ValueError:
    return ValueError(f"it is damaged at byte {at:,}")


def _element(file: BinaryIO, at: int) -> _Element:
    """Its kind and its size are numbers whose first set bit says how many bytes they have."""
    file.seek(at)
    data = file.read(12).ljust(12, b"\1")
    kind_bytes = 9 - data[0].bit_length()
    if kind_bytes > 4 or not data[kind_bytes]:
        raise _damage(at)
    size_bytes = 9 - data[kind_bytes].bit_length()
    unknown = (1 << 7 * size_bytes) - 1
    size = int.from_bytes(data[kind_bytes : kind_bytes + size_bytes]) & unknown
    content = at + kind_bytes + size_bytes
    return _Element(
        int.from_bytes(data[:kind_bytes]), content, None if size == unknown else content + size
    )


def _elements(file: BinaryIO) -> Iterator[_Element]:
    """Those of the first segment, down to each block of a cluster."""
    size = file.seek(0, os.SEEK_END)
    at, end, is_live = 0, size, False
    while at < end:
        element = _element(file, at)
        if (element.end or element.content) > size:
            if is_live:  # It ends wherever it was stopped.
                return
            raise ValueError("it is truncated")
        if element.kind == _SEGMENT:
            end, is_live = element.end or size, element.end is None
        yield element
        at = element.content if element.kind in _ENTERED or element.end is None else element.end


def _checksum(file: BinaryIO, start: int, end: int) -> int:
    value = 0
    file.seek(start)
    for at in range(start, end, _PIECE_BYTES):
        value = zlib.crc32(file.read(min(_PIECE_BYTES, end - at)), value)
    return value


def _check_matroska(file: BinaryIO) -> None:
    """A cluster may start with the checksum of its rest, which FFmpeg writes and never reads."""
    previous = None
    for element in _elements(file):
        if element.kind == _CHECKSUM and previous and previous.kind == _CLUSTER and previous.end:
            file.seek(element.content)
            stored = int.from_bytes(file.read(4), "little")
            if _checksum(file, element.content + 4, previous.end) != stored:
                raise _damage(previous.content)
        previous = element


def _check_riff(file: BinaryIO) -> None:
    size = file.seek(0, os.SEEK_END)
    at = 0
    while file.seek(at) == at and (header := file.read(8)).startswith(b"RIFF"):
        length = int.from_bytes(header[4:], "little")
        if length == _UNKNOWN_RIFF_SIZE:
            return
        if at + 8 + length > size:
            raise ValueError("it is truncated")
        at, end = at + 12, at + 8 + length
        while at + 8 <= end:
            file.seek(at)
            kind, length = file.read(4), int.from_bytes(file.read(4), "little")
            if not any(kind):
                raise _damage(at)
            at += 12 if kind == b"LIST" else 8 + length + length % 2


def check(file: BinaryIO) -> None:
    """Refuse a file that lacks what it declares. Transport streams declare nothing."""
    start = file.read(8)
    if start[:4] == _EBML.to_bytes(4):
        _check_matroska(file)
    elif start[:4] == b"RIFF":
        _check_riff(file)
    elif start[4:] == b"ftyp":
        list(boxes.located(file))


def _has_clean_aperture(header: bytes) -> bool:
    """Whether a picture's description, which starts with its size, has a smaller part to show."""
    at, described = header.find(b"\0\0\0\x28clap"), header.rfind(b"stsd", 0, header.find(b"clap"))
    if at < 0 or described < 0:
        return False
    numbers = [int.from_bytes(header[at + 8 + 4 * i : at + 12 + 4 * i]) for i in range(4)]
    width, height = (int.from_bytes(header[described + i : described + i + 2]) for i in (44, 46))
    return numbers[0] < width * numbers[1] or numbers[2] < height * numbers[3]


def is_cropped(file: BinaryIO) -> bool:
    """Whether the container hides the frames' edges. Decoders do not, and PyAV cannot write it."""
    file.seek(0)
    start = file.read(8)
    if start[4:] == b"ftyp":
        for box in (box for box in boxes.located(file) if box.kind == b"moov"):
            file.seek(box.content)
            return _has_clean_aperture(file.read(box.end - box.content))
    for element in _elements(file) if start[:4] == _EBML.to_bytes(4) else ():
        if element.kind == _CLUSTER:
            break
        file.seek(element.content)
        if element.kind in _CROPS and element.end and any(file.read(element.end - element.content)):
            return True
    return False


class Checksums:
    """FFV1 may end each slice with a checksum. Its decoder only logs a wrong one."""

    def __init__(self, codec: str) -> None:
        self._may_have_them, self._outcomes = codec == "ffv1", set[bool]()

    def agree(self, packet: Any) -> bool:
        """False once some of the stream's packets have been right, and some wrong."""
        if self._may_have_them:
            # A whole packet leaves no remainder. zlib takes each byte's bits in the other order.
            remainder = zlib.crc32(bytes(packet).translate(_REVERSED_BITS), 0xFFFFFFFF)
            self._outcomes.add(remainder == 0xFFFFFFFF)
        return len(self._outcomes) < 2
