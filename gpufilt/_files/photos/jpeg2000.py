"""JPEG 2000, as a JP2 file with GeoJP2's georeferencing, or as a bare codestream."""

import functools
import io
import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import tifffile
from PIL import Jpeg2KImagePlugin

from gpufilt._base.typing import Array
from gpufilt._files import depth, jpeg2000_header, pillow
from gpufilt._files.image import (
    COLOR_CHANNELS,
    Color,
    Encoding,
    Image,
    Reading,
    channel_count,
    with_notes,
)
from gpufilt._files.metadata import boxes, ifd
from gpufilt._files.metadata.orientation import upright
from gpufilt._files.tiff import geo
from gpufilt._threads import get_threads

CODESTREAM = jpeg2000_header.CODESTREAM
CONTAINER = b"\0\0\0\x0cjP  \r\n\x87\n"
_END_OF_CODESTREAM = b"\xff\xd9"
_GEO = bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03")
_BLOCKS = {
    "exif": b"JpgTiffExif->JP2",
    "xmp": bytes.fromhex("be7acfcb97a942e89c71999491e3afac"),
    "iptc": bytes.fromhex("33c7a4d2b81d4723a0baf1a3e097ad38"),
}
_STRUCTURE = (b"jP  ", b"ftyp", b"rreq", b"jp2h", b"jp2c", b"free", b"jpch", b"jplh")
_SPACES: dict[Color, int] = {"cmyk": 12, "rgb": 16, "gray": 17}
_SYCC, _ENUMERATED, _RESTRICTED_PROFILE = 18, 1, 2
_COLOR, _OPACITY, _UNKNOWN = 0, 1, 0xFFFF
_DENSITY = struct.Struct(">4H2b")  # Down and across: two fractions, and their powers of ten.


def _color(header: dict[bytes, bytes], channels: int) -> Color:
    space = header.get(b"colr", b"")
    number = int.from_bytes(space[3:7]) if space[:1] == bytes([_ENUMERATED]) else None
    if number not in (None, _SYCC, *_SPACES.values()):
        raise ValueError(f"its colour space {number} is not supported")
    if channels >= 4 and (number == _SPACES["cmyk"] or space[19:23] == b"CMYK"):
        return "cmyk"
    # Three channels that are called grey are taken as the colours that most viewers show.
    is_grey = channels < 3 or (number in (None, _SPACES["gray"]) and channels > 4)
    return "gray" if is_grey or (number == _SPACES["gray"] and b"cdef" in header) else "rgb"


def _has_alpha(header: dict[bytes, bytes], others: int, is_map: bool) -> bool:
    """`others` channels are no colours. A map's are bands, unless it says otherwise."""
    if b"cdef" not in header:
        return others == 1 and not is_map
    kinds = sorted(struct.iter_unpack(">3H", header[b"cdef"][2:]))
    return others > 0 and any(kind == _OPACITY for _, kind, _ in kinds[-1:])


def _resolution(header: dict[bytes, bytes]) -> tuple[float, float] | None:
    found = dict(boxes.contents(header.get(b"res ", b"")))
    if not (numbers := found.get(b"resd") or found.get(b"resc")):
        return None
    down, per_down, across, per_across, *powers = _DENSITY.unpack(numbers)
    if not (down and per_down and across and per_across):
        return None
    x, y = across / per_across * 10.0 ** powers[1], down / per_down * 10.0 ** powers[0]
    return x / pillow.INCHES_PER_METRE, y / pillow.INCHES_PER_METRE


def _with_metadata(image: Image, found: list[tuple[bytes, bytes]]) -> Image:
    names = {code: name for name, code in _BLOCKS.items()}
    for kind, content in found:
        if kind == b"uuid" and content[:16] in names:
            image = image.replace(**{names[content[:16]]: content[16:] or None})
        elif kind == b"uuid" and content[:16] == _GEO:
            parser = ifd.Parser(ifd.reader(content[16:]))
            fields = parser.directory(parser.first)
            nodata = geo.nodata(fields, image.array.dtype)
            image = geo.attached(image.replace(nodata=nodata), fields)
        elif kind not in _STRUCTURE:
            image = with_notes(image, f"a JPEG 2000's {kind.decode().strip()} box is left out")
    return image


def _without_profile(data: bytes, header: dict[bytes, bytes]) -> bytes:
    """The decoder would apply a profile, and the numbers must stay those that it describes."""
    space = header.get(b"colr", b"\1")
    if space[0] == _ENUMERATED:
        return data
    named = bytes([_ENUMERATED, 0, 0]) + _SPACES[
        "gray" if space[19:23] == b"GRAY" else "rgb"
    ].to_bytes(4)
    plain = boxes.joined(*reversed((header | {b"colr": named}).items()))
    return boxes.joined(
        *((kind, plain if kind == b"jp2h" else own) for kind, own in boxes.contents(data))
    )


def _pixels(data: bytes, codestream: bytes) -> Array:
    if not jpeg2000_header.has_odd_sampling(codestream):
        return imagecodecs.jpeg2k_decode(data, numthreads=get_threads())
    if jpeg2000_header.bits(codestream) > 8:
        raise ValueError("its chroma is subsampled in a ratio that is read only at 8 bits")
    with Jpeg2KImagePlugin.Jpeg2KImageFile(io.BytesIO(data)) as source:
        return np.array(source)


def read(path: Path, how: Reading) -> Image:
    data = path.read_bytes()
    found = [(b"jp2c", data)] if data.startswith(CODESTREAM) else boxes.contents(data)
    codestream = dict(reversed(found)).get(b"jp2c", b"")
    header = dict(reversed(boxes.contents(dict(found).get(b"jp2h", b""))))
    if not codestream.rstrip(b"\0").endswith(_END_OF_CODESTREAM):  # OpenJPEG would only blur it.
        raise ValueError("it is truncated")
    how.check_size(jpeg2000_header.size(codestream))
    array = _pixels(_without_profile(data, header), codestream)
    channels, space = math.prod(array.shape[2:]), header.get(b"colr", b"\1")
    color = _color(header, channels)
    is_map = any(kind == b"uuid" and content[:16] == _GEO for kind, content in found)
    image = Image(
        array,
        -1 if array.ndim > 2 else None,
        color,
        _has_alpha(header, channels - COLOR_CHANNELS[color], is_map),
        resolution=_resolution(header),
        icc_profile=None if space[0] == _ENUMERATED else space[3:],
    )
    if array.dtype.kind == "u" and b"pclr" not in header:
        image = depth.as_counts(image, 2 ** jpeg2000_header.bits(codestream) - 1)
    image = _with_metadata(image, found)
    return image if is_map else upright(image)


def _header(image: Image, size: bytes) -> Iterator[tuple[bytes, bytes]]:
    yield b"ihdr", size
    color, channels = image.color or "gray", channel_count(image)
    named = bytes([_ENUMERATED, 0, 0]) + _SPACES[color].to_bytes(4)
    yield (
        b"colr",
        bytes([_RESTRICTED_PROFILE, 0, 0]) + image.icc_profile if image.icc_profile else named,
    )
    if channels > (colors := COLOR_CHANNELS[color]):
        kinds = [(_COLOR, n + 1) if n < colors else (_UNKNOWN, _UNKNOWN) for n in range(channels)]
        kinds[-1] = (_OPACITY, 0) if image.alpha else kinds[-1]
        entries = (struct.pack(">3H", index, *kind) for index, kind in enumerate(kinds))
        yield b"cdef", channels.to_bytes(2) + b"".join(entries)
    if image.resolution:
        x, y = (dpi * pillow.INCHES_PER_METRE for dpi in image.resolution)
        powers = [math.ceil(math.log10(density / 60_000 * 254)) for density in (y, x)]
        down, across = (round(d * 254 / 10.0**p) for d, p in zip((y, x), powers, strict=True))
        yield b"res ", boxes.joined((b"resc", _DENSITY.pack(down, 254, across, 254, *powers)))


def _metadata(image: Image) -> Iterator[tuple[bytes, bytes]]:
    for name, code in _BLOCKS.items():
        if block := getattr(image, name):
            yield b"uuid", code + block
    if fields := geo.fields_of(image):  # GeoJP2 is a GeoTIFF of one pixel.
        tags = [(tag, f.type, f.length, f.value, False) for tag, f in fields.items()]
        tifffile.imwrite(
            buffer := io.BytesIO(), np.zeros((1, 1), "u1"), metadata=None, extratags=tags
        )
        yield b"uuid", _GEO + buffer.getvalue()


def _encoded(samples: Array, quality: int | None, *, is_rgb: bool, **options: Any) -> bytes:
    encode = functools.partial(
        imagecodecs.jpeg2k_encode, samples, planar=False, numthreads=get_threads(), **options
    )
    if quality not in (None, 100):
        level = 25 + (quality or 0) // 4  # A ratio to the noise, in dB.
        return bytes(encode(level=level, reversible=False, mct=is_rgb))
    # OpenJPEG leaves too few guard bits for saturated patterns, and does not notice the overflow.
    # Without the colour transform, and at last without the wavelet, the numbers grow less.
    for settings in ({"mct": is_rgb}, {"mct": False}, {"mct": False, "resolutions": 1}):
        data = bytes(encode(reversible=True, **settings))
        decoded = imagecodecs.jpeg2k_decode(data, numthreads=get_threads())
        if np.array_equal(decoded.reshape(samples.shape), samples):
            return data
    raise ValueError("JPEG 2000's encoder cannot keep these pixels exactly; write TIFF or PNG")


def write(file: BinaryIO, image: Image, encoding: Encoding, *, is_bare: bool = False) -> list[str]:
    samples, bits, notes = depth.coded(image, range(1, 17), "JPEG 2000")
    data = _encoded(
        np.ascontiguousarray(samples),
        encoding.quality,
        is_rgb=image.color == "rgb",
        codecformat="j2k" if is_bare else "jp2",
        bitspersample=bits,
    )
    if is_bare:
        file.write(data)
        return notes
    signature, brands, (_, header), coded = boxes.contents(bytes(data))
    header = boxes.joined(*_header(image, dict(boxes.contents(header))[b"ihdr"]))
    file.write(boxes.joined(signature, brands, (b"jp2h", header), *_metadata(image), coded))
    return notes
