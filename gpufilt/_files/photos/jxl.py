"""JPEG XL."""

import functools
import inspect
import math
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.typing import Array
from gpufilt._files import depth, jpeg
from gpufilt._files.image import (
    Encoding,
    Image,
    Reading,
    channel_count,
    colors_of,
    frames,
    picture,
    unpremultiplied,
    with_extras,
    with_notes,
)
from gpufilt._files.metadata import boxes, cicp
from gpufilt._files.metadata.orientation import upright
from gpufilt._files.photos import jxl_header
from gpufilt._files.photos.jxl_header import Header
from gpufilt._files.tiff.colorspaces import srgb_coded
from gpufilt._threads import get_threads

CODESTREAM, CONTAINER = b"\xff\x0a", b"\0\0\0\x0cJXL \r\n\x87\n"
_STRUCTURE = (b"JXL ", b"ftyp", b"jxll", b"jxli", b"jxlc", b"jxlp", b"jbrd", b"free")
_KEPT = (b"Exif", b"xml ")
_EFFORT = 4  # Of 10.
_LARGEST_METADATA = 64 << 20
_NO_PROFILE = "a JPEG XL's own colour space is left out, since its decoder does not give it"


def _boxes(data: bytes) -> tuple[bytes, dict[bytes, bytes]]:
    """The codestream, and the content of each kind of box."""
    if data.startswith(CODESTREAM):
        return data, {}
    found = boxes.contents(data)
    coded = (part[4 * (kind == b"jxlp") :] for kind, part in found if kind in (b"jxlc", b"jxlp"))
    packed = {part[:4]: part[4:] for kind, part in found if kind == b"brob"}
    plain = {kind: part for kind, part in found if kind != b"brob"}
    unpacked = {
        kind: bytes(imagecodecs.brotli_decode(part, out=_LARGEST_METADATA))
        if kind in _KEPT
        else b""
        for kind, part in packed.items()
    }
    return b"".join(coded), plain | unpacked


def _decoded(codestream: bytes, header: Header) -> Image:
    pixels = imagecodecs.jpegxl_decode(codestream, keeporientation=True, numthreads=get_threads())
    channels = (1 if header.is_grey else 3) + len(header.extra_channels)
    count = pixels.size // (math.prod(header.size) * channels)
    pixels = pixels.reshape(*[count] * (count > 1), *header.size, *[channels] * (channels > 1))
    image = picture(pixels, "T" * (count > 1))
    if pixels.dtype.kind == "u":
        image = depth.as_counts(image, 2**header.bits - 1)
    return unpremultiplied(image) if header.is_premultiplied else image


def _in_srgb(codestream: bytes, header: Header) -> Image:
    """Of a lossy file with a profile the decoder gives linear light, for which 8 bits are too few.

    Such a file's depth only says what to decode to, so 8 or 10 is changed to 12.
    """
    deep = header
    if header.bits in (8, 10):
        start = int.from_bytes(codestream[:64], "little") & ~(3 << header.depth_at)
        patched = (start | 2 << header.depth_at).to_bytes(len(codestream[:64]), "little")
        codestream, deep = patched + codestream[64:], header._replace(bits=12)
    image = _decoded(codestream, deep)
    values = image.array / np.float32(dtypes.white(image.array.dtype))
    light = colors_of(image.replace(array=values))
    light[...] = srgb_coded(colors_of(image) / np.float32(depth.white(image)))
    dtype = dtypes.UINT8 if header.bits <= 8 else image.array.dtype
    array = dtypes.cast(np, values * np.float32(dtypes.white(dtype)), dtype)
    note = "a lossy JPEG XL with an ICC profile is read as sRGB"
    return with_notes(with_extras(image.replace(array=array), depth=None), note)


def read(path: Path, how: Reading) -> Image:
    data = path.read_bytes()
    codestream, found = _boxes(data)
    header = jxl_header.parsed(codestream)
    how.check_size(header.size)
    if b"jbrd" in found and header.has_profile:  # The JPEG that it was made from has the profile.
        return jpeg.decoded(
            bytes(imagecodecs.jpegxl_decode_jpeg(data, numthreads=get_threads())), how
        )
    if header.extra_channels not in ((), (jxl_header.ALPHA,)):
        raise ValueError("it has channels besides its colours and alpha, such as CMYK's or a depth")
    if header.is_xyb and header.has_profile:
        image = _in_srgb(codestream, header)
    else:
        image = _decoded(codestream, header)
        image = (
            cicp.attached(image, *header.colors)
            if header.colors
            else with_notes(image, _NO_PROFILE)
        )
    how.check_size(frames(image).shape[:3])
    tags = found.pop(b"Exif", b"")
    image = image.replace(
        exif=tags[4 + int.from_bytes(tags[:4]) :] or None, xmp=found.pop(b"xml ", None)
    )
    notes = [f"a JPEG XL's {k.decode()} box is left out" for k in found if k not in _STRUCTURE]
    notes += ["a JPEG XL's timing is left out"] * bool(image.page_axes)
    return upright(with_notes(image, *notes), header.orientation)


def _linear(image: Image) -> Array:
    """Beyond 8 bits the lossy encoder takes only light."""
    values = image.array / np.float32(dtypes.white(image.array.dtype))
    light = colors_of(image.replace(array=values))
    light[...] = np.where(light > 0.04045, (np.abs(light + 0.055) / 1.055) ** 2.4, light / 12.92)
    return dtypes.cast(np, values * np.float32(dtypes.white(image.array.dtype)), image.array.dtype)


@functools.cache
def _takes_alpha() -> bool:
    """Later versions must be told of it, or take grey with alpha for frames that are two pixels wide."""
    return "hasalpha" in inspect.signature(imagecodecs.jpegxl_encode).parameters


def write(file: BinaryIO, image: Image, encoding: Encoding) -> list[str]:
    colors, is_lossless, notes = cicp.of(image), encoding.quality in (None, 100), []
    if colors.primaries not in jxl_header.PRIMARIES or colors.transfer not in jxl_header.TRANSFERS:
        colors, notes = cicp.ORDINARY, [f"JPEG XL is written without {colors.label}"]
    if colors != cicp.ORDINARY and not is_lossless:
        is_lossless, notes = True, ["a JPEG XL that is not sRGB is written without loss"]
    samples, bits, changed = depth.coded(image, range(1, 17) if is_lossless else (8, 16), "JPEG XL")
    coded = image.replace(array=samples)
    if not is_lossless and samples.itemsize > 1:
        coded = coded.replace(array=_linear(coded))
    pages = frames(coded)
    data = imagecodecs.jpegxl_encode(
        np.ascontiguousarray(pages.reshape(*pages.shape[:3], channel_count(image))),
        None if is_lossless else encoding.quality,
        lossless=is_lossless,
        effort=_EFFORT,
        bitspersample=bits,
        photometric=image.color,
        **({"hasalpha": image.alpha} if _takes_alpha() else {}),
        usecontainer=True,
        numthreads=get_threads(),
    )
    codestream, found = _boxes(bytes(data))
    if samples.itemsize > 1 or colors != cicp.ORDINARY:
        codestream = jxl_header.with_colors(codestream, colors)
    found |= {b"Exif": bytes(4) + image.exif} if image.exif else {}
    found |= {b"xml ": image.xmp} if image.xmp else {}
    others = (box for box in found.items() if box[0] not in (b"jxlc", b"jxlp"))
    file.write(boxes.joined(*others, (b"jxlc", codestream)))
    return notes + changed
