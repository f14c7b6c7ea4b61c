"""PNG and APNG. Pixels go through imagecodecs, since Pillow cuts 16-bit colour to 8 bits."""

import io
import logging
import struct
import zlib
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import PngImagePlugin

from gpufilt._files import pillow
from gpufilt._files.image import Image, check_size, frames
from gpufilt._files.orientation import with_exif

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_COLOR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")

# libpng remarks on every interlaced file, and on chunks that do not matter here. It raises for faults.
logging.getLogger("imagecodecs").addFilter(
    lambda record: not record.getMessage().startswith("PNG warning")
)


def _chunks(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    at, kind = len(SIGNATURE), b""
    while kind != b"IEND":
        length, kind = struct.unpack(">I4s", data[at : at + 8].ljust(8, b"\0"))
        if at + length + 12 > len(data):
            raise ValueError("it is truncated")
        yield kind, memoryview(data)[at + 8 : at + 8 + length]
        at += length + 12


def read(path: Path, limit: int) -> Image:
    data = path.read_bytes()
    width, height, depth, color_type = struct.unpack_from(">IIBB", data, 16)
    check_size((height, width), limit)
    chunks = dict(_chunks(data))
    extras = {"png": {kind: bytes(chunks[kind]) for kind in _COLOR_CHUNKS if kind in chunks}}
    with PngImagePlugin.PngImageFile(io.BytesIO(data)) as source:
        source.info.pop("exif", None)  # It may follow the pixels, where Pillow has not looked yet.
        if source.is_animated:
            skip = int(source.default_image)  # A fallback picture that is no frame.
            image = pillow.decoded(source, limit, skip, extras=extras)
            if depth == 16:
                image = image.replace(array=imagecodecs.apng_decode(data)[-len(image.array) :])
                image.alpha = image.array.shape[3:] in ((2,), (4,))
        else:
            array = imagecodecs.png_decode(data)
            is_binary = (depth, color_type, array.ndim) == (1, 0, 2)
            image = pillow.described(array > 0 if is_binary else array, source, extras=extras)
    return with_exif(image, bytes(chunks.get(b"eXIf", b"")))


def _encoded(page: Any) -> tuple[bytes, bytes]:
    """One frame's header and compressed pixels."""
    if page.dtype == bool:
        rows = np.pad(np.packbits(page, axis=1), [(0, 0), (1, 0)])  # Each row starts with filter 0.
        return struct.pack(">IIB4x", *page.shape[::-1], 1), zlib.compress(rows.tobytes())
    chunks = list(_chunks(bytes(imagecodecs.png_encode(np.ascontiguousarray(page), level=4))))
    return bytes(chunks[0][1]), b"".join(body for kind, body in chunks if kind == b"IDAT")


def _metadata(image: Image) -> Iterator[tuple[bytes, bytes]]:
    yield from image.extras.get("png", {}).items()
    if image.icc_profile:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(image.icc_profile)
    if image.resolution:
        densities = (
            min(round(dpi * pillow.INCHES_PER_METRE), 2**31 - 1) for dpi in image.resolution
        )
        yield b"pHYs", struct.pack(">IIB", *densities, 1)
    if image.exif:
        yield b"eXIf", image.exif


def write(file: BinaryIO, image: Image, quality: int | None) -> None:
    def put(kind: bytes, body: bytes) -> None:
        file.writelines(
            [
                struct.pack(">I4s", len(body), kind),
                body,
                struct.pack(">I", zlib.crc32(body, zlib.crc32(kind))),
            ]
        )

    pages, piece, sequence = frames(image), 1 << 30, iter(range(2**31))
    durations = image.durations or [pillow.DEFAULT_DURATION] * len(pages)
    file.write(SIGNATURE)
    for index, (page, duration) in enumerate(zip(pages, durations, strict=True)):
        header, pixels = _encoded(page)
        if index == 0:
            for chunk in [(b"IHDR", header), *_metadata(image)]:
                put(*chunk)
        if len(pages) > 1:
            if index == 0:
                put(b"acTL", struct.pack(">II", len(pages), image.loop or 0))
            seconds = Fraction(duration / 1000).limit_denominator(
                int(65535 / max(duration / 1000, 1)) or 1
            )
            put(
                b"fcTL",
                struct.pack(">I8s8xHH2x", next(sequence), header[:8], *seconds.as_integer_ratio()),
            )
        for at in range(0, len(pixels), piece):
            prefix = struct.pack(">I", next(sequence)) if index else b""
            put(b"fdAT" if index else b"IDAT", prefix + pixels[at : at + piece])
    put(b"IEND", b"")
