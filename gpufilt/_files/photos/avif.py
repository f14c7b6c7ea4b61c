"""AVIF. Pillow knows its metadata and timing, and imagecodecs its samples beyond 8 bits."""

import io
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import AvifImagePlugin, ImageSequence

from gpufilt._base import dtypes
from gpufilt._files import animation, depth, pillow
from gpufilt._files.image import Encoding, Image, Reading, frames, with_notes
from gpufilt._files.metadata import boxes, cicp, xmp
from gpufilt._files.metadata.orientation import upright
from gpufilt._files.photos import items
from gpufilt._threads import get_threads

DEFAULT_QUALITY = 95
_SPEED = 8  # Of 10.
_CODING = re.compile(rb"\0\0\0[\x0c-\xff]av1C\x81.(.)", re.DOTALL)
_COLORS = re.compile(rb"\0\0\0\x13colrnclx(....)", re.DOTALL)
_UNKEPT = {
    b"tmap": "an AVIF's gain map is left out",
    b"\0\0\0\x28clap": "an AVIF's cropping is left out, so all of its stored pixels show",
    b"\0\0\0\x0cclli": "an AVIF's light levels are left out",
}


def _described(image: Image, header: bytes) -> Image:
    """With what Pillow does not pass on."""
    if image.array.dtype != dtypes.UINT8 and (coding := _CODING.search(header)):
        image = depth.as_counts(image, 4095 if coding[1][0] & 0x20 else 1023)
    if colors := _COLORS.search(header):
        image = cicp.attached(image, *struct.unpack(">2H", colors[1]))
    return with_notes(image, *(note for mark, note in _UNKEPT.items() if mark in header))


def _durations(source: Any) -> Iterator[float]:
    for frame in ImageSequence.Iterator(source):
        frame.load()
        yield float(frame.info["duration"])


def read(path: Path, how: Reading) -> Image:
    data = path.read_bytes()
    spans = [box for box in boxes.located(io.BytesIO(data)) if box.kind != b"mdat"]
    with AvifImagePlugin.AvifImageFile(io.BytesIO(data)) as source:
        count, (width, height) = source.n_frames, source.size
        how.check_size((count, height, width) if count > 1 else (height, width))
        # Pillow has put the format's own orientation into EXIF, and no other counts.
        packet = source.info.get("xmp")
        more = {"exif": source.info.get("exif"), "xmp": packet and xmp.upright(packet)}
        if count > 1:
            more |= {"page_axes": "T", "durations": tuple(_durations(source)), "loop": 0}
        pixels = imagecodecs.avif_decode(data, numthreads=get_threads())
        image = pillow.described(pixels, source, **more)
    return upright(_described(image, b"".join(data[box.start : box.end] for box in spans)))


def _write_animation(file: BinaryIO, image: Image, quality: int) -> list[str]:
    pages, _, notes = depth.coded(image, (8,), "an animated AVIF")
    options = {key: getattr(image, key) or b"" for key in ("icc_profile", "exif", "xmp")}
    options |= {"duration": list(map(round, animation.durations(image))), "subsampling": "4:4:4"}
    pages = pillow.in_color(frames(image.replace(array=pages)))
    file.write(pillow.encoded(pages, ".avif", quality=quality, speed=_SPEED, **options))
    if quality == 100:
        notes.append("an animated AVIF is never lossless: its colours are stored as YCbCr")
    named = image.extras.get("cicp")
    return notes + ([f"an animated AVIF is written without {named.label}"] if named else [])


def write(file: BinaryIO, image: Image, encoding: Encoding) -> list[str]:
    quality = encoding.quality or DEFAULT_QUALITY
    if len(frames(image)) > 1:
        return _write_animation(file, image, quality)
    samples, bits, notes = depth.coded(image, (8, 10, 12), "AVIF")
    named = cicp.Cicp(cicp.UNSPECIFIED, cicp.UNSPECIFIED) if image.icc_profile else cicp.of(image)
    data = imagecodecs.avif_encode(
        np.ascontiguousarray(frames(image.replace(array=samples))[0]),
        quality,
        speed=_SPEED,
        bitspersample=bits,
        primaries=named.primaries,
        transfer=named.transfer,
        numthreads=get_threads(),
    )
    file.write(items.with_metadata(bytes(data), image))
    return notes
