"""GIF. Pillow codes each patch; its own assembly of frames loses holes and merges equal frames."""

import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import PIL.Image
from PIL import GifImagePlugin

from gpufilt._base.typing import Array
from gpufilt._files import animation, palette
from gpufilt._files.animation import Disposal, Patch
from gpufilt._files.image import Encoding, Image, Reading, check_size, frames, picture, with_notes
from gpufilt._files.metadata import text
from gpufilt._files.metadata.orientation import upright

_LOOP, _XMP, _PROFILE = b"NETSCAPE2.0", b"XMP DataXMP", b"ICCRGBG1012"
# An XMP packet is not cut into blocks. This ending brings any reader of blocks back into step.
_XMP_RAMP = b"\x01" + bytes(range(255, -1, -1)) + b"\0"
_DISPOSALS = {2: Disposal.CLEAR, 3: Disposal.RESTORE}
_HAS_TABLE, _INTERLACED = 0x80, 0x40
_GREYS = np.arange(256, dtype=np.uint8).repeat(3).reshape(256, 3)


class _Frame(NamedTuple):
    left: int
    top: int
    width: int
    height: int
    flags: int
    table: Array
    coded: bytes
    disposal: Disposal = Disposal.KEEP
    duration: float = animation.DEFAULT_DURATION
    transparent: int | None = None

    def indices(self) -> Array:
        size = struct.pack("<HH", self.width, self.height)
        alone = b"GIF89a%b\0\0\0,\0\0\0\0%b%c%b;" % (
            size,
            size,
            self.flags & _INTERLACED,
            self.coded,
        )
        with GifImagePlugin.GifImageFile(io.BytesIO(alone)) as source:
            return np.asarray(source)


class _Stream:
    """A file's blocks, sorted by kind."""

    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 6
        self.width, self.height, flags, self.background = struct.unpack("<HHBBx", self._take(7))
        self.table = self._table(flags)
        self.frames: list[_Frame] = []
        self.comments: list[bytes] = []
        self.applications: dict[bytes, bytes] = {}
        control: dict[str, Any] = {}
        while (kind := self._take(1)) != b";":
            if kind == b",":
                self.frames.append(self._frame()._replace(**control))
                control = {}
            elif kind == b"!":
                control = self._extension() or control

    def _take(self, count: int) -> bytes:
        self._at += count
        if self._at > len(self._data):
            raise ValueError("it is truncated")
        return self._data[self._at - count : self._at]

    def _table(self, flags: int) -> Array:
        if not flags & _HAS_TABLE:
            return None
        return np.frombuffer(self._take(6 << (flags & 7)), np.uint8).reshape(-1, 3)

    def _blocks(self) -> list[bytes]:
        return list(iter(lambda: self._take(self._take(1)[0]), b""))

    def _frame(self) -> _Frame:
        left, top, width, height, flags = struct.unpack("<4HB", self._take(9))
        table = next(t for t in (self._table(flags), self.table, _GREYS) if t is not None)
        start = self._at
        self._take(1)
        self._blocks()
        return _Frame(left, top, width, height, flags, table, self._data[start : self._at])

    def _extension(self) -> dict[str, Any]:
        """What a control block says of the next frame."""
        label, start = self._take(1), self._at
        first, *rest = self._blocks() or [b""]
        if label == b"\xf9" and len(first) >= 4:
            flags, delay, index = struct.unpack_from("<BHB", first)
            return {
                "disposal": _DISPOSALS.get(flags >> 2 & 7, Disposal.KEEP),
                "duration": 10.0 * delay,
                "transparent": index if flags & 1 else None,
            }
        if label == b"\xfe":
            self.comments.append(first + b"".join(rest))
        elif label == b"\xff":
            packet = self._data[start + 12 : self._at].removesuffix(_XMP_RAMP)
            self.applications[first] = packet if first == _XMP else b"".join(rest)
        return {}


def _with_alpha(colors: Array, transparent: int | None) -> Array:
    """A colour for every index that a byte can hold."""
    table = np.zeros((256, colors.shape[1] + 1), np.uint8)
    table[: len(colors), :-1], table[:, -1] = colors, 255
    if transparent is not None:
        table[transparent, -1] = 0
    return table


def _pictures(stream: _Stream, limit: int, as_indices: bool) -> Array:
    height = max(stream.height, *(frame.top + frame.height for frame in stream.frames))
    width = max(stream.width, *(frame.left + frame.width for frame in stream.frames))
    shape = (len(stream.frames), height, width)
    check_size(shape if shape[0] > 1 else shape[1:], limit)

    def colors(table: Array) -> Array:
        return _GREYS[:, :1] if as_indices else table

    def patches() -> Iterator[Patch]:
        for index, frame in enumerate(stream.frames):
            pixels = _with_alpha(colors(frame.table), frame.transparent)[frame.indices()]
            yield Patch(pixels, frame.top, frame.left, frame.disposal, blends=index > 0)

    # The standard clears to the background colour. Viewers clear to nothing, which is what the
    # author of a file with transparency meant.
    background = 0
    if stream.table is not None and all(frame.transparent is None for frame in stream.frames):
        background = _with_alpha(colors(stream.table), None)[stream.background]
    return animation.composited(patches(), shape, background)


def read(path: Path, how: Reading) -> Image:
    stream = _Stream(path.read_bytes())
    if not stream.frames:
        raise ValueError("it has no frames")
    first, colors = stream.frames[0], None
    is_grey = all(np.array_equal(f.table, _GREYS[: len(f.table)]) for f in stream.frames)
    pictures = _pictures(stream, how.max_pixels, how.raw or is_grey)
    has_one_palette = all(np.array_equal(frame.table, first.table) for frame in stream.frames)
    if how.raw:
        if not has_one_palette:
            raise ValueError("its frames have different palettes, so it cannot be read raw")
        colors = _with_alpha(first.table, first.transparent)[: len(first.table)]
        pictures, colors = animation.as_indices(
            pictures, first.table if first.transparent is None else colors
        )
    elif first.transparent is None and animation.is_opaque(pictures):
        pictures = animation.without_alpha(pictures)
    blocks = stream.applications
    more: dict[str, Any] = {
        "palette": colors,
        "xmp": blocks.get(_XMP),
        "icc_profile": blocks.get(_PROFILE),
    }
    if has_one_palette and not (how.raw or is_grey):
        more["extras"] = {"notes": (palette.AS_COLORS,)}
    if len(pictures) == 1:
        image = picture(pictures[0], **more)
    else:
        # GIF counts the plays after the first.
        repeats = int.from_bytes(blocks[_LOOP][1:3], "little") if _LOOP in blocks else None
        durations = tuple(frame.duration for frame in stream.frames)
        loop = 1 if repeats is None else repeats and repeats + 1
        image = picture(pictures, "T", durations=durations, loop=loop, **more)
    if blocks.keys() - {_LOOP, _XMP, _PROFILE}:
        image = with_notes(image, "other programs' blocks in a GIF are left out")
    return upright(text.attached(image, map(text.from_comment, stream.comments)))


def _indexed(page: Array, has_alpha: bool) -> tuple[Array, Array, bool]:
    """A frame's indices and palette, and whether they hold its colours exactly."""
    if page.ndim == 2:
        return page, _GREYS, True
    colors = np.ascontiguousarray(page[..., [0, 0, 0] if page.shape[2] == 2 else [0, 1, 2]])
    holes = page[..., -1] < 128 if has_alpha else None
    if holes is not None:  # What cannot be seen must not take up colours.
        colors[holes] = colors.reshape(-1, 3)[holes.argmin()]
    reduced = PIL.Image.fromarray(colors).quantize(256 - has_alpha)
    indices, table = np.array(reduced), np.array(reduced.getpalette(), np.uint8).reshape(-1, 3)
    is_exact = np.array_equal(table[indices], colors)
    if holes is None:
        return indices, table, is_exact
    indices[holes] = len(table)
    table = np.pad(np.pad(table, [(0, 0), (0, 1)], constant_values=255), [(0, 1), (0, 0)])
    return indices, table, is_exact and bool(np.isin(page[..., -1], (0, 255)).all())


def _table_bytes(table: Array) -> tuple[int, bytes]:
    """The flags that announce a table, and its bytes."""
    bits = max((len(table) - 1).bit_length(), 1)
    return _HAS_TABLE | bits - 1, table[:, :3].tobytes().ljust(3 << bits, b"\0")


def _in_blocks(data: bytes) -> bytes:
    pieces = (data[at : at + 255] for at in range(0, len(data), 255))
    return b"".join(b"%c%b" % (len(piece), piece) for piece in pieces) + b"\0"


def _extensions(image: Image, is_animated: bool) -> Iterator[bytes]:
    if is_animated and image.loop != 1:
        repeats = min(max((image.loop or 0) - 1, 0), 65535)
        yield b"!\xff\x0b" + _LOOP + _in_blocks(struct.pack("<BH", 1, repeats))
    if image.icc_profile:
        yield b"!\xff\x0b" + _PROFILE + _in_blocks(image.icc_profile)
    if image.xmp:
        yield b"!\xff\x0b" + _XMP + image.xmp.replace(b"\0", b"") + _XMP_RAMP
    for comment in text.comments(image):
        yield b"!\xfe" + _in_blocks(comment)


def _changed_area(page: Array, previous: Array) -> tuple[slice, slice]:
    differs = (page != previous).reshape(*page.shape[:2], -1)
    rows, columns = (np.flatnonzero(differs.any(axis=(a, 2))) for a in (1, 0))
    if not len(rows):
        return slice(0, 1), slice(0, 1)
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)


def write(file: BinaryIO, image: Image, encoding: Encoding) -> list[str]:
    pages, notes = frames(image), list[str]()
    if max(pages.shape[1:3]) > 65535:
        raise ValueError("GIF cannot hold a side of more than 65,535 pixels")
    for index, (page, duration) in enumerate(zip(pages, animation.durations(image), strict=True)):
        area = slice(0, page.shape[0]), slice(0, page.shape[1])
        has_holes = image.alpha or (image.palette is not None and image.palette.shape[1] == 4)
        if index and not has_holes:
            area = _changed_area(page, pages[index - 1])
        if image.palette is None:
            indices, table, is_exact = _indexed(page[area], image.alpha)
        else:
            indices, table = page[area], palette.in_8_bits(image.palette)
            is_exact = table.shape[1] == 3 or np.count_nonzero(table[:, 3] < 255) == (
                table[:, 3].min() == 0
            )
        if not is_exact:
            notes.append("GIF keeps at most 256 colours a frame, and no partial transparency")
        flags, colors = _table_bytes(table)
        if index == 0:
            shared = colors
            file.write(b"GIF89a" + struct.pack("<HHB2x", *page.shape[1::-1], flags | 0x70) + colors)
            file.writelines(_extensions(image, len(pages) > 1))
        hole = palette.first_transparent(table)
        if len(pages) > 1 or hole is not None:
            # A frame with holes is cleared away, or it would show through the next one's.
            control = (2 if has_holes else 1) << 2 | (hole is not None)
            delay = min(round(duration / 10), 65535) * (len(pages) > 1)
            file.write(struct.pack("<3sBHBx", b"!\xf9\x04", control, delay, hole or 0))
        place = struct.pack("<4H", area[1].start, area[0].start, *indices.shape[::-1])
        file.write(b"," + place + (b"\0" if colors == shared else bytes([flags]) + colors))
        coded = GifImagePlugin.getdata(PIL.Image.fromarray(np.ascontiguousarray(indices)))
        file.write(b"".join(coded)[10:])  # Without Pillow's own descriptor.
    file.write(b";")
    if any(round(ms) % 10 for ms in image.durations or ()):
        notes.append("GIF rounds the frames' durations to 10 ms")
    return notes
