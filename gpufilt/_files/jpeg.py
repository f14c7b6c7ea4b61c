"""JPEG. Pixels go through imagecodecs, which copies less than Pillow and releases the GIL."""

import io
import struct
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
import PIL.Image
from PIL import JpegImagePlugin

from gpufilt._files import pillow
from gpufilt._files.image import Image, check_size
from gpufilt._files.orientation import EXIF_PREFIX

DEFAULT_QUALITY = 95
_START_OF_SCAN, _END_OF_IMAGE = b"\xff\xda", b"\xff\xd9"
_ICC_PIECE = 65000
_JFIF_DENSITY, _JFIF_END = 13, 20


def read(path: Path, limit: int) -> Image:
    data = path.read_bytes()
    with JpegImagePlugin.JpegImageFile(io.BytesIO(data)) as source:
        check_size(source.size[::-1], limit)
        if source.info.get("jfif_unit") not in (1, 2) and 282 not in source.getexif():
            source.info.pop("dpi", None)  # Pillow makes up 72.
        if source.mode == "CMYK":
            return pillow.described(np.array(source), source, color="cmyk")
        # libjpeg would fill a truncated file with grey; Pillow says what is wrong.
        end = data.rfind(_END_OF_IMAGE)
        is_whole = end > 0 and data.find(_START_OF_SCAN, end) < 0
        return pillow.described(
            imagecodecs.jpeg8_decode(data) if is_whole else np.array(source), source
        )


def _segment(marker: int, body: bytes) -> bytes:
    if len(body) > 65533:
        raise ValueError("its EXIF tags are too large for JPEG")
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


def write(file: BinaryIO, image: Image, quality: int | None) -> None:
    pixels, quality = np.ascontiguousarray(image.array), quality or DEFAULT_QUALITY
    exif, profile = image.exif and EXIF_PREFIX + image.exif, image.icc_profile or b""
    if image.color == "cmyk":
        inks = PIL.Image.frombuffer("CMYK", (pixels.shape[1], pixels.shape[0]), pixels.tobytes())
        inks.save(
            file,
            "JPEG",
            quality=quality,
            icc_profile=profile,
            exif=exif or b"",
            dpi=image.resolution or (0, 0),
        )
        return
    data = memoryview(imagecodecs.jpeg8_encode(pixels, level=quality))
    header = bytearray(data[:_JFIF_END])
    if image.resolution:
        struct.pack_into(
            ">BHH",
            header,
            _JFIF_DENSITY,
            1,
            *(min(max(round(d), 1), 65535) for d in image.resolution),
        )
    pieces = [profile[at : at + _ICC_PIECE] for at in range(0, len(profile), _ICC_PIECE)]
    segments = [_segment(0xE1, exif)] if exif else []
    segments += [
        _segment(0xE2, b"ICC_PROFILE\0%c%c" % (n, len(pieces)) + p) for n, p in enumerate(pieces, 1)
    ]
    file.writelines([header, *segments, data[_JFIF_END:]])
