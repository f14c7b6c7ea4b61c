"""The formats: how each is recognised, and what it can hold."""

import contextlib
import functools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from gpufilt._base import checks, optional
from gpufilt._files import gif, jpeg, npy, pillow, png, pnm, tiff, unsupported, video
from gpufilt._files.image import Encoding, Image, Reading
from gpufilt._files.photos import avif, heic, jpeg2000, jxl
from gpufilt._files.stores import nodes, reading
from gpufilt._files.video.containers import TRANSPORT_STREAM

# It takes a list of images, or for a video any iterable of frames.
Write = Callable[[BinaryIO, Any, Encoding], list[str]]


class Format(NamedTuple):
    """`types` lists what it can store, from the narrowest; None is everything.

    `holds` names features of an `Image`, and keys of its extras. A writer gives notes of
    what it could not keep.
    """

    name: str
    extensions: tuple[str, ...]
    magic: bytes
    read: Callable[[Path, Reading], Image | list[Image]]
    write: Write | None
    types: tuple[str, ...] | None
    holds: frozenset[str]
    module: str | None = None  # That it needs, of an extra.

    @property
    def is_video(self) -> bool:
        """Whether it is written frame by frame."""
        return "video" in self.holds

    @property
    def streams(self) -> bool:
        """Whether its writer takes a deferred image."""
        return self.name in ("TIFF", "NumPy", "Zarr")

    @property
    def is_compressed(self) -> bool:
        """Whether its files usually are."""
        return self.name not in ("NumPy", "PNM", "BMP")

    def stores_grey(self, image: Image) -> bool:
        """Whether a grey image stays one, and is not written as colours that are grey."""
        return self.name not in ("WebP", "GIF") and not (self.name == "AVIF" and image.page_axes)

    def is_exact(self, quality: int | None) -> bool:
        """Whether a library's encoder promises to lose nothing, which is then checked."""
        by_default = self.name in ("WebP", "JPEG XL") and quality is None
        return by_default or (self.name in ("WebP", "JPEG XL", "AVIF", "HEIC") and quality == 100)

    @property
    def obstacle(self) -> str | None:
        """What has to be installed for it, if anything."""
        missing = self.module and optional.obstacle(self.module)
        return f"{self.name} needs an extra: {missing}" if missing else None

    def require(self) -> None:
        """Say what to install."""
        if self.obstacle:
            raise ModuleNotFoundError(self.obstacle)

    @property
    def is_picture(self) -> bool:
        """Whether it has rows, columns and colours, and not just axes."""
        return self.name not in ("NumPy", "Zarr")


def _single(write: Callable[[BinaryIO, Image, Encoding], list[str]]) -> Write:
    return lambda file, images, encoding: write(file, images[0], encoding)


def _only(features: str) -> frozenset[str]:
    return frozenset(features.split())


def _video(name: str, extensions: str, magic: bytes, muxer: str | None, more: str = "") -> Format:
    """Without a muxer it is only read."""
    write = functools.partial(video.write, muxer) if muxer else None
    holds = _only(f"video pages timing cicp {more}")
    return Format(name, tuple(extensions.split()), magic, video.read, write, _UNSIGNED, holds, "av")


_BYTES, _UNSIGNED, _WORDS = ("uint8",), ("uint8", "uint16"), ("bool", "uint8", "uint16")
_INTEGERS = (*_UNSIGNED, "int8", "int16")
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
    tiff.EXTENSIONS,
    rb"II[*+]\0|MM\0[*+]",
    tiff.read,
    tiff.write,
    None,
    _only(
        f"{_BARE} bands axes lab ycbcr parts timing nodata mask palette resolution profile exif xmp iptc "
        "photoshop tags shaped coding geo gdal ome imagej world"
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
        ("jpg", "jpeg", "jpe", "jfif", "jif"),
        rb"\xff\xd8\xff",
        jpeg.read,
        _single(jpeg.write),
        _BYTES,
        _only("cmyk resolution profile exif xmp extended_xmp iptc photoshop comments world"),
    ),
    TIFF,
    Format(
        "BMP",
        ("bmp", "dib"),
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
    Format(
        "AVIF",
        ("avif", "avifs"),
        rb"....ftyp(avi[fs]|m(if|sf)1(....){1,6}avi[fs])",
        avif.read,
        _single(avif.write),
        _UNSIGNED,
        _only("alpha pages timing counts profile cicp exif xmp world"),
    ),
    Format(
        "HEIC",
        ("heic", "heif", "hif"),
        rb"....ftyp(he[iv][cxms]|m(if|sf)1)",
        heic.read,
        _single(heic.write),
        _UNSIGNED,
        _only("alpha counts profile cicp exif xmp world"),
        "pillow_heif",
    ),
    Format(
        "JPEG XL",
        ("jxl",),
        re.escape(jxl.CODESTREAM) + b"|" + re.escape(jxl.CONTAINER),
        jxl.read,
        _single(jxl.write),
        (*_UNSIGNED, "float16", "float32"),
        _only("alpha pages counts cicp exif xmp world"),
    ),
    Format(
        "JPEG 2000",
        ("jp2", "jpf", "jpx"),
        re.escape(jpeg2000.CONTAINER),
        jpeg2000.read,
        _single(jpeg2000.write),
        _INTEGERS,
        _only("alpha cmyk bands counts resolution profile exif xmp iptc geo gdal nodata world"),
    ),
    Format(
        "JPEG 2000 codestream",
        ("j2k", "j2c", "jpc"),
        re.escape(jpeg2000.CODESTREAM),
        jpeg2000.read,
        _single(functools.partial(jpeg2000.write, is_bare=True)),
        _INTEGERS,
        _only("alpha counts world"),
    ),
    NPY,
    ZARR,
    _video("MP4", "mp4 m4v", rb"....ftyp", "mp4"),
    _video("QuickTime", "mov qt", rb"....(moov|mdat|wide|free)", "mov", "alpha"),
    _video("Matroska", "mkv", rb"\x1aE\xdf\xa3", "matroska", "alpha"),
    _video("WebM", "webm", rb"(?!)", "webm", "alpha"),
    _video("AVI", "avi", rb"RIFF....AVI ", "avi"),
    _video("MPEG-TS", "mts m2ts ts m2t", TRANSPORT_STREAM, "mpegts"),
    _video(
        "older video",
        "mpg mpeg vob wmv asf flv f4v mxf ogv y4m 3gp 3g2",
        rb"\0\0\x01\xba|0&\xb2\x75|FLV\x01|\x06\x0e\+4|OggS|YUV4MPEG2",
        None,
    ),
)
BY_EXTENSION = {extension: entry for entry in FORMATS for extension in entry.extensions}
WRITTEN = {key: entry for key, entry in BY_EXTENSION.items() if entry.write or entry is ZARR}


def is_image_name(path: Path) -> bool:
    """Whether a name ends as an image's does."""
    return path.suffix[1:].lower() in BY_EXTENSION


def is_image(path: Path) -> bool:
    """Whether a file in a folder is meant as an image. TypeScript shares two of MPEG-TS's extensions."""
    if path.suffix.lower() not in (".ts", ".mts") or not path.is_file():
        return is_image_name(path) or nodes.is_zarr(path)
    with contextlib.suppress(OSError), path.open("rb") as file:
        start = file.read(unsupported.START_BYTES)
        return b"\0" in start or b"\xff" in start or (not start and path.suffix.lower() == ".mts")
    return True


def names_a_store(path: Path) -> bool:
    """Whether a path is a Zarr store, or would be one: a group's members have no extension."""
    if is_image_name(path):
        return path.suffix.lower() == ".zarr"
    return nodes.is_zarr(path) or nodes.is_group(path.absolute().parent)


def by_name(path: Path) -> Format:
    """The format that a path asks for."""
    if names_a_store(path):
        return ZARR
    return WRITTEN[checks.choice(f"the extension of {path.name}", path.suffix[1:].lower(), WRITTEN)]


def holds_together(target: Format, images: Sequence[Image]) -> bool:
    """Whether one file of the format can hold images that are no stack."""
    return target is TIFF or (target is ZARR and all("pyramid" in i.extras for i in images))


def by_content(path: Path) -> Format:
    """The format that a file really has, whatever its name."""
    if nodes.is_zarr(path):
        return ZARR
    if reason := unsupported.by_kind(path):
        raise ValueError(reason)
    with path.open("rb") as file:
        start = file.read(unsupported.START_BYTES)
    if reason := unsupported.by_name(path):
        raise ValueError(reason)
    for entry in FORMATS:
        if re.match(entry.magic, start, re.DOTALL):
            return entry
    reason = unsupported.by_content(start) or "it is no image in a supported format"
    raise ValueError(reason if start else "it is empty")
