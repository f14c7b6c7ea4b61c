"""Pixels go through imagecodecs, since Pillow cuts 16-bit colour to 8 bits and blends frames wrongly."""

import itertools
import logging
import struct
import zlib
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import imagecodecs
import numpy as np

from gpufilt._base.typing import Array
from gpufilt._files import animation, depth, palette
from gpufilt._files.animation import Disposal, Patch
from gpufilt._files.image import Encoding, Image, Reading, check_size, frames, picture, with_notes
from gpufilt._files.png import ancillary, chunks
from gpufilt._files.png.chunks import Chunk

_GREY, _INDEXED = 0, 3
_CHANNELS = {_GREY: 1, 2: 3, _INDEXED: 1, 4: 2, 6: 4}  # By colour type.
_CONTROL = struct.Struct(">4xIIIIHHBB")  # Size, place, delay, disposal and blending of a frame.
_LONGEST_CHUNK = 1 << 30

# libpng remarks on every interlaced file, and on chunks that do not matter here. It raises for faults.
logging.getLogger("imagecodecs").addFilter(
    lambda record: not record.getMessage().startswith("PNG warning")
)


class _Header(NamedTuple):
    width: int
    height: int
    bits: int
    color_type: int
    methods: bytes

    def chunk(self) -> Chunk:
        return b"IHDR", struct.pack(">IIBB3s", *self)


def _decoded(header: _Header, tables: list[Chunk], data: list[Any]) -> Array:
    parts = [header.chunk(), *tables, *((b"IDAT", piece) for piece in data)]
    return imagecodecs.png_decode(b"".join(chunks.serialized(parts)))


def _indices(header: _Header, data: list[Any]) -> Array:
    """Indices are coded like greys, which libpng spreads over a byte."""
    return _decoded(header._replace(color_type=_GREY), [], data) // (255 // (2**header.bits - 1))


def _palette(found: dict[bytes, Any]) -> Array:
    colors = np.frombuffer(found[b"PLTE"], np.uint8).reshape(-1, 3)
    if b"tRNS" not in found:
        return colors.copy()
    opacity = bytes(found[b"tRNS"])[: len(colors)].ljust(len(colors), b"\xff")
    return np.column_stack([colors, np.frombuffer(opacity, np.uint8)])


def _coded_frames(parts: list[Chunk]) -> list[tuple[tuple[int, ...], list[Any]]]:
    """Each frame's control values and data. Data before the first control is a fallback picture."""
    coded: list[tuple[tuple[int, ...], list[Any]]] = []
    for kind, body in parts:
        if kind == b"fcTL":
            coded.append((_CONTROL.unpack(body), []))
        elif kind in (b"IDAT", b"fdAT") and coded:
            coded[-1][1].append(body[4:] if kind == b"fdAT" else body)
    return coded


def _animation(header: _Header, parts: list[Chunk], colors: Array, limit: int) -> Image:
    found, coded = dict(parts), _coded_frames(parts)
    count, loop = struct.unpack(">II", found[b"acTL"])
    if len(coded) < count or not coded or not all(data for _, data in coded):
        raise ValueError(f"it is incomplete: it declares {count} frames")
    shape = (len(coded), header.height, header.width)
    check_size(shape, limit)
    tables: list[Chunk] = [(kind, found[kind]) for kind in (b"PLTE", b"tRNS") if kind in found]
    has_alpha = header.color_type & 4 or b"tRNS" in found
    opacities = (
        None if colors is None else np.pad(colors, [(0, 0), (0, 1)], constant_values=255)[:, 3]
    )

    def patches() -> Iterator[Patch]:
        for (width, height, left, top, _, _, disposal, blends), data in coded:
            if left + width > header.width or top + height > header.height:
                raise ValueError("one of its frames lies outside the picture")
            own = header._replace(width=width, height=height)
            if opacities is None:
                pixels = np.atleast_3d(_decoded(own, tables, data))
                if not has_alpha:
                    pixels = np.dstack(
                        [pixels, np.full_like(pixels[..., 0], np.iinfo(pixels.dtype).max)]
                    )
            else:
                indices = _indices(own, data)
                opacity = opacities[indices] if blends else np.full_like(indices, 255)
                if not np.isin(opacity, (0, 255)).all():
                    raise ValueError(
                        "its frames blend into colours that have no index; read it in colour"
                    )
                pixels = np.dstack([indices, opacity])
            yield Patch(pixels, top, left, Disposal(disposal), bool(blends))

    pictures = animation.composited(patches(), shape)
    if colors is not None:
        pictures, colors = animation.as_indices(pictures, colors)
    elif not has_alpha and animation.is_opaque(pictures):
        pictures = animation.without_alpha(pictures)
    if len(pictures) == 1:
        return picture(pictures[0], palette=colors)
    durations = tuple(1000 * control[4] / (control[5] or 100) for control, _ in coded)
    return picture(pictures, "T", durations=durations, loop=loop, palette=colors)


def _blank(header: _Header, found: dict[bytes, Any]) -> Array:
    """An array of the raw pixels' shape and type, which takes no memory."""
    channels = _CHANNELS[header.color_type]
    if b"tRNS" in found and header.color_type != _INDEXED:
        channels += 1
    shape = (header.height, header.width) + ((channels,) if channels > 1 else ())
    return np.broadcast_to(np.zeros((), np.uint16 if header.bits > 8 else np.uint8), shape)


def read(path: Path, how: Reading) -> Image:
    data = path.read_bytes()
    header = _Header(*struct.unpack_from(">IIBB3s", data, 16))
    check_size((header.height, header.width), how.max_pixels)
    parts = list(chunks.parsed(data))
    found = dict(parts)
    colors = _palette(found) if how.raw and header.color_type == _INDEXED else None
    if b"acTL" in found:
        image = _animation(header, parts, colors, how.max_pixels)
    elif how.is_outline:
        image = picture(_blank(header, found), palette=colors)
    elif colors is not None:
        coded = [body for kind, body in parts if kind == b"IDAT"]
        image = picture(_indices(header, coded), palette=colors)
    else:
        image = picture(imagecodecs.png_decode(data))
    if header.color_type == _GREY and header.bits < 8 and not image.alpha:
        top = 2**header.bits - 1
        if top == 1:
            image = image.replace(array=image.array > 0)
        elif how.raw:
            image = depth.as_counts(image.replace(array=image.array // (255 // top)), top)
    if header.color_type == _INDEXED and not how.raw:
        image = with_notes(image, palette.AS_COLORS)
    return ancillary.attached(image, parts)


def _encoded(page: Array) -> tuple[_Header, bytes]:
    """One frame's header and compressed pixels."""
    if page.dtype == bool:
        rows = np.pad(np.packbits(page, axis=1), [(0, 0), (1, 0)])  # Each row starts with filter 0.
        return _Header(page.shape[1], len(page), 1, _GREY, bytes(3)), zlib.compress(rows.tobytes())
    parts = list(chunks.parsed(bytes(imagecodecs.png_encode(np.ascontiguousarray(page), level=4))))
    header = _Header(*struct.unpack(">IIBB3s", parts[0][1]))
    return header, b"".join(body for kind, body in parts if kind == b"IDAT")


def _leading_chunks(image: Image, header: _Header) -> Iterator[Chunk]:
    colors = None if image.palette is None else palette.in_8_bits(image.palette)
    if colors is not None:
        header = header._replace(color_type=_INDEXED)
    described = list(ancillary.of(image, bytes([header.bits, header.color_type])))
    yield header.chunk()
    yield from (chunk for chunk in described if chunk[0] != b"bKGD")
    if colors is not None:
        yield b"PLTE", colors[:, :3].tobytes()
        if colors.shape[1] == 4:
            yield b"tRNS", colors[:, 3].tobytes()
    yield from (chunk for chunk in described if chunk[0] == b"bKGD")  # It may name an index.


def _chunks(image: Image) -> Iterator[Chunk]:
    pages, sequence = frames(image), itertools.count()
    for index, (page, duration) in enumerate(zip(pages, animation.durations(image), strict=True)):
        header, pixels = _encoded(page)
        if index == 0:
            yield from _leading_chunks(image, header)
        if len(pages) > 1:
            if index == 0:
                yield b"acTL", struct.pack(">II", len(pages), image.loop or 0)
            seconds = Fraction(duration / 1000).limit_denominator(
                int(65535 / max(duration / 1000, 1)) or 1
            )
            yield (
                b"fcTL",
                struct.pack(">III8xHH2x", next(sequence), *header[:2], *seconds.as_integer_ratio()),
            )
        for at in range(0, len(pixels), _LONGEST_CHUNK):
            prefix = struct.pack(">I", next(sequence)) if index else b""
            yield b"fdAT" if index else b"IDAT", prefix + pixels[at : at + _LONGEST_CHUNK]


def write(file: BinaryIO, image: Image, encoding: Encoding) -> list[str]:
    file.writelines(chunks.serialized(_chunks(image)))
    return []
