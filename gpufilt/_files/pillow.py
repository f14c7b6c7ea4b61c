"""GIF, WebP and BMP, and what other formats share of Pillow.

Files are opened by their plugin's class: `PIL.Image.open`, and so imageio, would add a pixel limit
of its own that can only be changed for the whole process.
"""

from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import imageio.v3 as iio
import numpy as np
from PIL import BmpImagePlugin, GifImagePlugin, ImageSequence, WebPImagePlugin

from gpufilt._files.image import Image, channel_count, check_size, frames, picture
from gpufilt._files.orientation import with_exif

DEFAULT_DURATION = 100.0
INCHES_PER_METRE = 1 / 0.0254


def described(array: Any, source: Any, **more: Any) -> Image:
    """An upright image, with the metadata that Pillow found."""
    dpi = tuple(map(float, source.info.get("dpi", ())))
    resolution = dpi if len(dpi) == 2 and min(dpi) > 0 else None
    image = picture(
        array, resolution=resolution, icc_profile=source.info.get("icc_profile") or None, **more
    )
    return with_exif(image, source.info.get("exif"))


def _plain(frame: Any) -> Any:
    """A frame's pixels in grey, RGB or RGBA."""
    if frame.mode == "1":
        return np.asarray(frame.convert("L")) > 0
    if frame.has_transparency_data:
        return np.array(frame.convert("LA" if frame.mode in ("L", "LA") else "RGBA"))
    return np.array(frame if frame.mode == "L" else frame.convert("RGB"))


def decoded(source: Any, limit: int, skip: int = 0, **more: Any) -> Image:
    """Every frame, as it is shown."""
    count = getattr(source, "n_frames", 1) - skip
    check_size((count, *source.size[::-1]) if count > 1 else source.size[::-1], limit)
    arrays, durations = [], []
    for frame in ImageSequence.Iterator(source):
        arrays.append(_plain(frame))
        durations.append(float(frame.info.get("duration", DEFAULT_DURATION)))
    if len({array.shape for array in arrays}) > 1:  # A later frame brought colour or transparency.
        arrays = [np.array(frame.convert("RGBA")) for frame in ImageSequence.Iterator(source)]
    if count == 1:
        return described(arrays[-1], source, **more)
    timing = {"durations": tuple(durations[skip:]), "loop": source.info.get("loop", 1)}
    return described(np.stack(arrays[skip:]), source, page_axes="T", **timing, **more)


def read_gif(path: Path, limit: int) -> Image:
    with GifImagePlugin.GifImageFile(path) as source:
        repeats = source.info.get("loop")  # GIF counts the plays after the first.
        image = decoded(source, limit)
    if not path.read_bytes().rstrip(b"\0").endswith(b";"):
        raise ValueError("it is truncated")
    return (
        image.replace(loop=1 if repeats is None else repeats and repeats + 1)
        if image.page_axes
        else image
    )


def read_webp(path: Path, limit: int) -> Image:
    with path.open("rb") as file:
        header = file.read(30)
    if header[12:16] == b"VP8X":  # Opening allocates the canvas, so its size is checked first.
        check_size(
            tuple(int.from_bytes(header[at : at + 3], "little") + 1 for at in (27, 24)), limit
        )
    with WebPImagePlugin.WebPImageFile(path) as source:
        return decoded(source, limit)


def read_bmp(path: Path, limit: int) -> Image:
    with BmpImagePlugin.BmpImageFile(path) as source:
        return decoded(source, limit)


def _save(file: BinaryIO, image: Image, extension: str, pages: Any, **options: Any) -> None:
    if len(pages) > 1:
        options["duration"] = [
            round(ms) for ms in image.durations or [DEFAULT_DURATION] * len(pages)
        ]
    file.write(
        iio.imwrite(
            "<bytes>", pages, plugin="pillow", extension=extension, is_batch=True, **options
        )
    )


def _in_color(pages: Any) -> Any:
    return pages[..., [0, 0, 0, 1]] if pages.shape[3:] == (2,) else pages


def write_gif(file: BinaryIO, image: Image, quality: int | None) -> None:
    pages = _in_color(frames(image))
    options: dict[str, Any] = (
        {} if image.loop == 1 or len(pages) == 1 else {"loop": max((image.loop or 0) - 1, 0)}
    )
    if image.alpha:
        pages = np.where(
            pages[..., 3:] >= 128, pages | np.array([0, 0, 0, 255], np.uint8), np.uint8(0)
        )
        options["disposal"] = 2  # Else each frame would show through the next one's holes.
    _save(file, image, ".gif", pages, **options)


def write_webp(file: BinaryIO, image: Image, quality: int | None) -> None:
    coding = {"lossless": True, "exact": True} if quality is None else {"quality": quality}
    metadata = {
        "icc_profile": image.icc_profile or b"",
        "exif": image.exif or b"",
        "loop": image.loop or 0,
    }
    _save(file, image, ".webp", _in_color(frames(image)), **coding, **metadata)


def write_bmp(file: BinaryIO, image: Image, quality: int | None) -> None:
    pages = _in_color(frames(image))
    if channel_count(image) in (2, 4):  # Pillow's header would not mark the fourth byte as alpha.
        density = round(image.resolution[0] * INCHES_PER_METRE) if image.resolution else None
        file.write(imagecodecs.bmp_encode(np.ascontiguousarray(pages[0]), ppm=density))
    else:
        _save(file, image, ".bmp", pages, dpi=image.resolution or (0, 0))
