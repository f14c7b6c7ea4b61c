"""The formats: how each is recognised, and what it can hold."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

from gpufilt._base import checks
from gpufilt._files import gif, jpeg, npy, pillow, png, pnm, tiff
from gpufilt._files.image import Encoding, Image
from gpufilt._files.stores import nodes, reading

Write = Callable[[BinaryIO, list[Image], Encoding], list[str]]


class Format(NamedTuple):
    """`types` lists what it can store, from the narrowest; None is everything.

    `holds` names features of an `Image`, and keys of its extras. A reader takes a path, a pixel
    limit and `raw`. A writer gives notes of what it could not keep.
    """

    name: str
    extensions: tuple[str, ...]
    magic: bytes
    read: Callable[[Path, int, bool], Image | list[Image]]
    write: Write | None
    types: tuple[str, ...] | None
    holds: frozenset[str]

    @property
    def is_picture(self) -> bool:
        """Whether it has rows, columns and colours, and not just axes."""
        return self.name not in ("NumPy", "Zarr")


def _single(write: Callable[[BinaryIO, Image, Encoding], list[str]]) -> Write:
    return lambda file, images, encoding: write(file, images[0], encoding)


def _only(features: str) -> frozenset[str]:
    return frozenset(features.split())


_BYTES, _WORDS = ("uint8",), ("bool", "uint8", "uint16")
_BARE = "alpha cmyk pages counts"
NPY = Format("NumPy", ("npy",), rb"\x93NUMPY", npy.read, _single(npy.write), None, _only(_BARE))
ZARR = Format(
    "Zarr",
    ("zarr",),
    rb"(?!)",
    reading.read,
    None,
    None,
    _only(f"{_BARE} axes nodata zarr attributes dimensions pyramid membership"),
)
TIFF = Format(
    "TIFF",
    ("tif", "tiff"),
    rb"II[*+]\0|MM\0[*+]",
    tiff.read,
    tiff.write,
    None,
    _only(
        f"{_BARE} axes lab ycbcr parts timing nodata mask palette resolution profile exif xmp iptc "
        "photoshop tags shaped geo gdal ome imagej world"
    ),
)
FORMATS = (
    Format(
        "PNG",
        ("png", "apng"),
        re.escape(png.SIGNATURE),
        png.read,
        _single(png.write),
        _WORDS,
        _only(
            "alpha pages timing palette palette_alpha resolution profile exif xmp iptc photoshop "
            "comments text png world"
        ),
    ),
    Format(
        "JPEG",
        ("jpg", "jpeg", "jpe", "jfif"),
        rb"\xff\xd8\xff",
        jpeg.read,
        _single(jpeg.write),
        _BYTES,
        _only("cmyk resolution profile exif xmp extended_xmp iptc photoshop comments world"),
    ),
    TIFF,
    Format(
        "BMP",
        ("bmp",),
        rb"BM",
        pillow.read_bmp,
        _single(pillow.write_bmp),
        ("bool", "uint8"),
        _only("alpha palette resolution world"),
    ),
    Format(
        "WebP",
        ("webp",),
        rb"RIFF....WEBP",
        pillow.read_webp,
        _single(pillow.write_webp),
        _BYTES,
        _only("alpha pages timing profile exif xmp world"),
    ),
    Format(
        "GIF",
        ("gif",),
        rb"GIF8[79]a",
        gif.read,
        _single(gif.write),
        _BYTES,
        _only("alpha pages timing palette palette_alpha profile xmp comments world"),
    ),
    Format(
        "PNM",
        ("pnm", "pbm", "pgm", "ppm"),
        pnm.MAGIC,
        pnm.read,
        _single(pnm.write),
        _WORDS,
        _only("counts world"),
    ),
    NPY,
    ZARR,
)
BY_EXTENSION = {extension: entry for entry in FORMATS for extension in entry.extensions}


def is_image_name(path: Path) -> bool:
    """Whether a name ends as an image's does."""
    return path.suffix[1:].lower() in BY_EXTENSION


def names_a_store(path: Path) -> bool:
    """Whether a path is a Zarr store, or would be one: a group's members have no extension."""
    if is_image_name(path):
        return path.suffix.lower() == ".zarr"
    return nodes.is_zarr(path) or nodes.is_group(path.absolute().parent)


def by_name(path: Path) -> Format:
    """The format that a path asks for."""
    if names_a_store(path):
        return ZARR
    return BY_EXTENSION[
        checks.choice(f"the extension of {path.name}", path.suffix[1:].lower(), BY_EXTENSION)
    ]


def holds_together(target: Format, images: Sequence[Image]) -> bool:
    """Whether one file of the format can hold images that are no stack."""
    return target is TIFF or (target is ZARR and all("pyramid" in i.extras for i in images))


def by_content(path: Path) -> Format:
    """The format that a file really has, whatever its name."""
    if nodes.is_zarr(path):
        return ZARR
    with path.open("rb") as file:
        start = file.read(16)
    for entry in FORMATS:
        if re.match(entry.magic, start, re.DOTALL):
            return entry
    raise ValueError("it is no image in a supported format" if start else "it is empty")
