"""The SIZ segment at the start of a JPEG 2000 codestream."""

import struct

CODESTREAM = b"\xff\x4f\xff\x51"
_COMPONENTS = 40  # Where their number is. Each then has a depth and two sampling steps.


def size(codestream: bytes) -> tuple[int, int]:
    """Height and width."""
    right, bottom, left, top = struct.unpack_from(">4I", codestream, 8)
    return bottom - top, right - left


def bits(codestream: bytes) -> int:
    """Of the first component."""
    return (codestream[_COMPONENTS + 2] & 0x7F) + 1


def _steps(data: bytes) -> set[tuple[int, int]]:
    """Pixels to a sample, across and down, of the components. Boxes may come before the codestream."""
    start = max(data.find(CODESTREAM), 0) + _COMPONENTS
    count = int.from_bytes(data[start : start + 2])
    components = data[start + 2 : start + 2 + 3 * count]
    return set(zip(components[1::3], components[2::3], strict=False))


def is_subsampled(data: bytes) -> bool:
    """Whether a component has fewer samples than pixels."""
    return bool(_steps(data) - {(1, 1)})


def has_odd_sampling(data: bytes) -> bool:
    """Whether it is none of 4:4:4, 4:2:2 and 4:2:0, which are all that imagecodecs knows."""
    return bool(_steps(data) - {(1, 1), (2, 1), (2, 2)})
