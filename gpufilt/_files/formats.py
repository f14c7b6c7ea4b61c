"""The formats: how each is recognised, and what it can hold."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, NamedTuple

from gpufilt._core import checks
from gpufilt._files import arrays, jpeg, pillow, png, pnm, tiff
from gpufilt._files.image import Image


class Format(NamedTuple):
    """`types` lists what it can store, from the narrowest; None is everything."""

    name: str
    extensions: tuple[str, ...]
    magic: bytes
    read: Callable[[Path, int], Image]
    write: Callable[[BinaryIO, Image, int | None], None] | None
    types: tuple[str, ...] | None = None
    holds: frozenset[str] = frozenset({"alpha", "cmyk", "pages", "profile"})


def _only(features: str) -> frozenset[str]:
    return frozenset(features.split())


_BYTES, _WORDS = ("uint8",), ("bool", "uint8", "uint16")
NPY = Format("NumPy", ("npy",), rb"\x93NUMPY", arrays.read_npy, arrays.write_npy)
ZARR = Format("Zarr", ("zarr",), rb"(?!)", arrays.read_zarr, None)
TIFF = Format("TIFF", ("tif", "tiff"), rb"II[*+]\0|MM\0[*+]", tiff.read, tiff.write)
GIF = Format(
    "GIF", ("gif",), rb"GIF8[79]a", pillow.read_gif, pillow.write_gif, _BYTES, _only("alpha pages")
)
FORMATS = (
    Format(
        "PNG",
        ("png", "apng"),
        re.escape(png.SIGNATURE),
        png.read,
        png.write,
        _WORDS,
        _only("alpha pages profile"),
    ),
    Format(
        "JPEG",
        ("jpg", "jpeg", "jpe", "jfif"),
        rb"\xff\xd8\xff",
        jpeg.read,
        jpeg.write,
        _BYTES,
        _only("cmyk profile"),
    ),
    TIFF,
    Format(
        "BMP",
        ("bmp",),
        rb"BM",
        pillow.read_bmp,
        pillow.write_bmp,
        ("bool", "uint8"),
        _only("alpha"),
    ),
    Format(
        "WebP",
        ("webp",),
        rb"RIFF....WEBP",
        pillow.read_webp,
        pillow.write_webp,
        _BYTES,
        _only("alpha pages profile"),
    ),
    GIF,
    Format(
        "PNM", ("pnm", "pbm", "pgm", "ppm"), rb"P[1-6][\s#]", pnm.read, pnm.write, _WORDS, _only("")
    ),
    NPY,
    ZARR,
)
BY_EXTENSION = {extension: entry for entry in FORMATS for extension in entry.extensions}


def is_image_name(path: Path) -> bool:
    """Whether a name ends as an image's does."""
    return path.suffix[1:].lower() in BY_EXTENSION


def by_name(path: Path) -> Format:
    """The format that a file's extension asks for."""
    return BY_EXTENSION[
        checks.choice(f"the extension of {path.name}", path.suffix[1:].lower(), BY_EXTENSION)
    ]


def by_content(path: Path) -> Format:
    """The format that a file really has, whatever its name."""
    if arrays.is_zarr(path):
        return ZARR
    with path.open("rb") as file:
        start = file.read(16)
    for entry in FORMATS:
        if re.match(entry.magic, start, re.DOTALL):
            return entry
    raise ValueError("it is no image in a supported format" if start else "it is empty")
