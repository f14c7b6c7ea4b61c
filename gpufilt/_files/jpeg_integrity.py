"""Finds a JPEG's damage. libjpeg only warns of it, fills in grey, and its bindings drop the warning."""

import re
import struct
from typing import NamedTuple

import imagecodecs
import numpy as np

from gpufilt._base.rounding import ceil_div
from gpufilt._base.typing import Array

_FRAMES = (0xC0, 0xC1, 0xC2, 0xC9, 0xCA)  # Those that are coded in blocks.
_PROGRESSIVE = (0xC2, 0xCA)
_END_OF_IMAGE, _START_OF_SCAN, _RESTART_INTERVAL = 0xD9, 0xDA, 0xDD
_HUFFMAN_TABLES, _END_OF_BLOCK = 0xC4, 0
_MARKER = re.compile(rb"\xff[^\x00\xff\xd0-\xd7\x01]")
_RESTART = re.compile(rb"\xff([\xd0-\xd7])")
_ANY_MARKER = re.compile(rb"\xff[^\x00]")
_NOISE = b"\x5a\xa5\x3c" * 11
_ZEROS = bytes(256)
_DAMAGED = "it is damaged: part of its coded data is missing"


class Scan(NamedTuple):
    """Where its coded data lies, and how many restart markers that should hold."""

    start: int
    end: int
    restarts: int


class Layout(NamedTuple):
    """`end` follows the picture's end marker, and is None in a file without one."""

    scans: list[Scan]
    end: int | None
    is_progressive: bool
    are_zeros_flat: bool  # Whether zero bits may be the code of flat blocks.


def _units(frame: bytes, scan: bytes) -> int:
    """How many blocks, or interleaved groups of them, a scan has."""
    height, width = struct.unpack_from(">HH", frame, 1)
    sampling = {frame[at]: divmod(frame[at + 1], 16) for at in range(6, 6 + 3 * frame[5], 3)}
    widest, tallest = map(max, zip(*sampling.values(), strict=True))
    across, down = sampling.get(scan[1], (1, 1)) if scan[0] == 1 else (1, 1)
    return ceil_div(width * across, 8 * widest) * ceil_div(height * down, 8 * tallest)


def _first_symbols(tables: bytes) -> set[int]:
    """What zero bits stand for, in each of a segment's Huffman tables for coefficients."""
    at, found = 0, set()
    while at + 17 < len(tables):
        if tables[at] >> 4 == 1:
            found.add(tables[at + 17])
        at += 17 + sum(tables[at + 1 : at + 17])
    return found


def layout(data: bytes) -> Layout:
    """The scans of the file's first picture."""
    scans, frame, interval, is_progressive, at = list[Scan](), b"", 0, False, 2
    symbols, found = set[int](), _MARKER.search(data, at)
    while found:
        kind, at = data[found.start() + 1], found.end()
        if kind == _END_OF_IMAGE:
            return Layout(scans, at, is_progressive, symbols == {_END_OF_BLOCK})
        length = int.from_bytes(data[at : at + 2])
        body, at = data[at + 2 : at + length], at + length
        found = _MARKER.search(data, at)
        if kind in _FRAMES:
            frame, is_progressive = body, kind in _PROGRESSIVE
        elif kind == _HUFFMAN_TABLES:
            symbols |= _first_symbols(body)
        elif kind == _RESTART_INTERVAL:
            interval = int.from_bytes(body)
        elif kind == _START_OF_SCAN and len(body) > 1:
            restarts = ceil_div(_units(frame, body), interval) - 1 if interval and frame else 0
            scans.append(Scan(at, found.start() if found else len(data), restarts))
    return Layout(scans, None, is_progressive, symbols == {_END_OF_BLOCK})


def _check_restarts(data: bytes, scan: Scan) -> None:
    """They count from 0 to 7, again and again. Some cameras put one more at the end."""
    found = b"".join(_RESTART.findall(data, scan.start, scan.end))
    expected = (bytes(range(0xD0, 0xD8)) * (scan.restarts // 8 + 1))[: scan.restarts]
    if not found.startswith(expected):
        raise ValueError(_DAMAGED)


def _matters(data: bytes, pixels: Array, start: int, stop: int) -> bool:
    """Whether noise in place of some bytes changes the picture."""
    try:
        changed = imagecodecs.jpeg8_decode(data[:start] + _NOISE + data[stop:])
    except imagecodecs.Jpeg8Error:
        return True
    return not np.array_equal(pixels, changed)


def _may_end_early(data: bytes, found: Layout, pixels: Array) -> bool:
    """libjpeg leaves missing blocks grey, and a progressive file without its last refinements."""
    if not found.is_progressive:
        return set(pixels[-1, -1].flat) <= {127, 128}
    start = found.scans[-1].start
    return data[start - 2 : start] not in (b"\x3f\x00", b"\x3f\x10")  # Coefficient 63's last bit.


def _check_zeros(data: bytes, found: Layout, pixels: Array) -> None:
    """Lost sectors read as zeros. So may a flat area, but then the data still ends with the blocks."""
    start = data.find(_ZEROS, found.scans[-1].start, found.scans[-1].end)
    inside = start + len(_NOISE)
    if start < 0 or not _matters(data, pixels, inside, inside + len(_NOISE)):  # Mere padding.
        return
    marker = _ANY_MARKER.search(data, start)
    end = marker.start() if marker else len(data)
    if _matters(data, pixels, end, end):
        raise ValueError(_DAMAGED)
    # Spare data after a flat area may be padding too.
    if not found.are_zeros_flat and not _matters(data, pixels, end - len(_NOISE), end):
        raise ValueError(_DAMAGED)


def check(data: bytes, found: Layout, pixels: Array) -> None:
    """Refuse a file that has its end marker, but not all of its coded data. imagecodecs gave `pixels`."""
    if not found.scans:
        raise ValueError("it is truncated")
    for scan in found.scans:
        if scan.restarts:
            _check_restarts(data, scan)
    end = found.scans[-1].end
    if _may_end_early(data, found, pixels) and _matters(data, pixels, end, end):
        raise ValueError("it is truncated")
    if not found.is_progressive:
        _check_zeros(data, found, pixels)
