"""JPEG. Pixels go through imagecodecs, which copies less than Pillow and releases the GIL."""

import dataclasses
import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import PIL.Image
from PIL import JpegImagePlugin

from gpufilt._files import jpeg_integrity, pillow
from gpufilt._files.image import Encoding, Image, Reading, check_size, with_extras, with_notes
from gpufilt._files.metadata import exif, photoshop, text
from gpufilt._files.metadata.change import Metadata
from gpufilt._files.metadata.orientation import upright

DEFAULT_QUALITY = 95
_LONGEST_PADDING = 16
_JFIF_DENSITY, _JFIF_END = 13, 20
_LONGEST_SEGMENT, _PIECE = 65533, 65000
_APP1, _APP2, _APP13, _COMMENT = 0xE1, 0xE2, 0xED, 0xFE
_XMP, _MORE_XMP = b"http://ns.adobe.com/xap/1.0/\0", b"http://ns.adobe.com/xmp/extension/\0"
_ICC, _PHOTOSHOP, _PICTURES = b"ICC_PROFILE\0", b"Photoshop 3.0\0", b"MPF\0"
# These describe the coding, or hold a thumbnail.
_CODING = (b"JFIF", b"JFXX", b"Adobe", b"Ducky", b"AVI1")


@dataclasses.dataclass(frozen=True)
class ExtendedXmp(Metadata):
    """What did not fit into the one segment of a JPEG's XMP packet."""

    label = "the extended part of its XMP"
    segments: tuple[bytes, ...]


def _pixels(data: bytes, source: Any, found: jpeg_integrity.Layout) -> Any:
    if found.end is None:
        # libjpeg would fill a truncated file with grey. Pillow notices, unless zeros fill it out.
        if data.endswith(bytes(64)):
            raise ValueError("it is truncated")
        return np.array(source)
    pixels = imagecodecs.jpeg8_decode(data)
    jpeg_integrity.check(data, found, pixels)
    return (
        np.array(source) if source.mode == "CMYK" else pixels
    )  # Pillow knows Adobe's inverted inks.


def _blank(source: Any) -> Any:
    channels = len(source.getbands())
    return np.broadcast_to(np.uint8(0), source.size[::-1] + ((channels,) if channels > 1 else ()))


def _with_segments(image: Image, segments: list[tuple[str, bytes]]) -> Image:
    def bodies(prefix: bytes) -> list[bytes]:
        return [body[len(prefix) :] for _, body in segments if body.startswith(prefix)]

    image = image.replace(
        exif=b"".join(bodies(exif.PREFIX)) or None, xmp=next(iter(bodies(_XMP)), None)
    )
    image = photoshop.attached(image, b"".join(bodies(_PHOTOSHOP)))
    image = text.attached(image, (text.from_comment(b) for name, b in segments if name == "COM"))
    if more := bodies(_MORE_XMP):
        image = with_extras(image, extended_xmp=ExtendedXmp(tuple(more)))
    known = (exif.PREFIX, _XMP, _MORE_XMP, _ICC, _PHOTOSHOP, *_CODING)
    for name, body in segments:
        if body.startswith(_PICTURES):
            image = with_notes(image, "a JPEG's further pictures, such as gain maps, are left out")
        elif name != "COM" and not body.startswith(known):
            image = with_notes(image, f"a JPEG's {name} segments of other programs are left out")
    return image


def read(path: Path, how: Reading) -> Image:
    return decoded(path.read_bytes(), how)


def decoded(data: bytes, how: Reading) -> Image:
    """The image in a file's bytes."""
    with JpegImagePlugin.JpegImageFile(io.BytesIO(data)) as source:
        check_size(source.size[::-1], how.max_pixels)
        if source.info.get("jfif_unit") not in (1, 2) and 282 not in source.getexif():
            source.info.pop("dpi", None)  # Pillow makes up 72.
        color = "cmyk" if source.mode == "CMYK" else None
        if how.is_outline:
            return _with_segments(
                pillow.described(_blank(source), source, color=color), source.applist
            )
        found = jpeg_integrity.layout(data)
        image = pillow.described(_pixels(data, source, found), source, color=color)
        image = _with_segments(image, source.applist)
    rest = data[found.end :].strip(b"\0\xff \r\n") if found.end else b""
    has_pictures = any(body.startswith(_PICTURES) for _, body in source.applist)
    if len(rest) > _LONGEST_PADDING and not has_pictures:
        image = with_notes(
            image, "what follows a JPEG's picture, such as a video clip, is left out"
        )
    return upright(image)


def _pieces(data: bytes | None) -> list[bytes]:
    return [data[at : at + _PIECE] for at in range(0, len(data), _PIECE)] if data else []


def _segments(image: Image) -> Iterator[tuple[int, bytes, str]]:
    """Each segment's marker and body, and what to call it if it is too long."""
    if image.exif:
        yield _APP1, exif.PREFIX + image.exif, "EXIF"
    if image.xmp:
        yield _APP1, _XMP + image.xmp, "XMP"
    for body in image.extras["extended_xmp"].segments if "extended_xmp" in image.extras else ():
        yield _APP1, _MORE_XMP + body, "XMP"
    profile = _pieces(image.icc_profile)
    for number, piece in enumerate(profile, 1):
        yield _APP2, _ICC + bytes([number, len(profile)]) + piece, "the ICC profile"
    for piece in _pieces(photoshop.block(image, with_iptc=True)):
        yield _APP13, _PHOTOSHOP + piece, "IPTC"
    for comment in text.comments(image):
        yield _COMMENT, comment, "a comment"


def _encoded(image: Image, quality: int) -> memoryview:
    """A file that starts with a JFIF segment."""
    pixels = np.ascontiguousarray(image.array)
    if image.color != "cmyk":
        return memoryview(imagecodecs.jpeg8_encode(pixels, level=quality))
    inks = PIL.Image.frombuffer("CMYK", (pixels.shape[1], pixels.shape[0]), pixels.tobytes())
    inks.save(buffer := io.BytesIO(), "JPEG", quality=quality, dpi=(1, 1))
    return buffer.getbuffer()


def write(file: BinaryIO, image: Image, encoding: Encoding) -> list[str]:
    data, notes = _encoded(image, encoding.quality or DEFAULT_QUALITY), []
    header = bytearray(data[:_JFIF_END])
    densities = [min(max(round(dpi), 1), 65535) for dpi in image.resolution or (1, 1)]
    struct.pack_into(">BHH", header, _JFIF_DENSITY, bool(image.resolution), *densities)
    file.write(header)
    for marker, body, name in _segments(image):
        if len(body) > _LONGEST_SEGMENT:
            notes.append(f"JPEG is written without {name} of more than 64 KiB")
        else:
            file.writelines([struct.pack(">BBH", 0xFF, marker, len(body) + 2), body])
    file.write(data[_JFIF_END:])
    return notes
