"""WebP and BMP, and what other formats share of Pillow.

Files are opened by their plugin's class: `PIL.Image.open`, and so imageio, would add a pixel limit
of its own that can only be changed for the whole process.
"""

import itertools
import struct
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import PIL.Image
from PIL import BmpImagePlugin, ImageSequence, WebPImagePlugin

from gpufilt._files import animation, palette
from gpufilt._files.image import (
    Encoding,
    Image,
    Reading,
    channel_count,
    check_size,
    frames,
    picture,
    with_notes,
)
from gpufilt._files.metadata.orientation import upright

INCHES_PER_METRE = 1 / 0.0254
_BMP_HEADER, _BMP_COLOR_SPACE, _BMP_PROFILE = 14, 70, 126


def described(array: Any, source: Any, **more: Any) -> Image:
    """An image with the resolution and the profile that Pillow found."""
    dpi = tuple(map(float, source.info.get("dpi", ())))
    resolution = dpi if len(dpi) == 2 and min(dpi) > 0 else None
    profile = source.info.get("icc_profile") or None
    return picture(array, resolution=resolution, icc_profile=profile, **more)


def _plain(frame: Any) -> Any:
    """A frame's pixels in grey, RGB or RGBA."""
    if frame.mode == "1":
        return np.asarray(frame.convert("L")) > 0
    if frame.has_transparency_data:
        return np.array(frame.convert("RGBA"))
    return np.array(frame if frame.mode == "L" else frame.convert("RGB"))


def read_webp(path: Path, how: Reading) -> Image:
    with path.open("rb") as file:
        header = file.read(30)
    if header[12:16] == b"VP8X":  # Opening allocates the canvas, so its size is checked first.
        check_size(
            tuple(int.from_bytes(header[at : at + 3], "little") + 1 for at in (27, 24)),
            how.max_pixels,
        )
    with WebPImagePlugin.WebPImageFile(path) as source:
        count = source.n_frames
        check_size((count, *source.size[::-1]) if count > 1 else source.size[::-1], how.max_pixels)
        blocks = {key: source.info.get(key) or None for key in ("exif", "xmp")}
        if count == 1:
            return upright(described(_plain(source), source, **blocks))
        timed = [(_plain(f), float(f.info["duration"])) for f in ImageSequence.Iterator(source)]
        pages, durations = zip(*timed, strict=True)
        timing = {"page_axes": "T", "durations": durations, "loop": source.info.get("loop", 1)}
        return upright(described(np.stack(pages), source, **timing, **blocks))


def read_bmp(path: Path, how: Reading) -> Image:
    with BmpImagePlugin.BmpImageFile(path) as source:
        check_size(source.size[::-1], how.max_pixels)
        if how.raw and source.mode == "P":
            colors = np.array(source.getpalette(), np.uint8).reshape(-1, 3)
            image = described(np.array(source), source, palette=colors)
        else:
            image = described(_plain(source), source)
            image = with_notes(image, palette.AS_COLORS) if source.mode == "P" else image
    with path.open("rb") as file:
        header = file.read(_BMP_PROFILE + 8)
        if header[_BMP_HEADER] == 124 and header.startswith(b"DEBM", _BMP_COLOR_SPACE):
            offset, size = struct.unpack_from("<II", header, _BMP_PROFILE)
            file.seek(_BMP_HEADER + offset)
            image = image.replace(icc_profile=file.read(min(size, path.stat().st_size)))
    return image


def encoded(pages: Any, extension: str, **options: Any) -> bytes:
    """A file of one or more frames."""
    import imageio.v3 as iio  # It would add a tenth to the start of every command.

    data: bytes = iio.imwrite(
        "<bytes>", pages, plugin="pillow", extension=extension, is_batch=True, **options
    )
    return data


def in_color(pages: Any) -> Any:
    """Frames of grey with alpha as RGBA, and any others as they are."""
    return pages[..., [0, 0, 0, 1]] if pages.shape[3:] == (2,) else pages


def write_webp(file: BinaryIO, image: Image, encoding: Encoding) -> list[str]:
    pages, quality = frames(image), encoding.quality
    options: dict[str, Any] = (
        {"lossless": True, "exact": True} if quality in (None, 100) else {"quality": quality}
    )
    options |= {key: getattr(image, key) or b"" for key in ("icc_profile", "exif", "xmp")}
    if len(pages) > 1:
        options |= {
            "duration": list(map(round, animation.durations(image))),
            "loop": image.loop or 0,
        }
    file.write(encoded(in_color(pages), ".webp", **options))
    repeats = any(itertools.starmap(np.array_equal, itertools.pairwise(pages)))
    return ["WebP merges equal consecutive frames, and adds up their durations"] * repeats


def write_bmp(file: BinaryIO, image: Image, encoding: Encoding) -> list[str]:
    pages, dpi = in_color(frames(image)), image.resolution or (0, 0)
    if image.palette is not None:
        indexed = PIL.Image.fromarray(np.ascontiguousarray(pages[0]))
        indexed.putpalette(palette.in_8_bits(image.palette)[:, :3].tobytes())
        indexed.save(file, "BMP", dpi=dpi)
    elif channel_count(image) in (2, 4):  # Pillow's header would not mark the fourth byte as alpha.
        data = bytearray(imagecodecs.bmp_encode(np.ascontiguousarray(pages[0])))
        struct.pack_into("<2i", data, 38, *(round(d * INCHES_PER_METRE) for d in dpi))
        file.write(data)
    else:
        file.write(encoded(pages, ".bmp", dpi=dpi))
    return []
