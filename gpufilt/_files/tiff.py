"""TIFF, with the meaning of each axis and sample taken from its tags."""

import os
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile

from gpufilt._core import dtypes
from gpufilt._files.image import Color, Image, channel_count, check_size, narrowed, widened
from gpufilt._files.orientation import upright

_COLORS: dict[str, Color] = {
    "MINISBLACK": "gray",
    "MINISWHITE": "gray",
    "RGB": "rgb",
    "PALETTE": "rgb",
    "YCBCR": "rgb",
    "SEPARATED": "cmyk",
}
_PHOTOMETRIC = {"gray": ("minisblack", 1), "rgb": ("rgb", 3), "cmyk": ("separated", 4)}
_PREMULTIPLIED, _STRAIGHT = 1, 2
_UNITS_PER_INCH = {2: 1.0, 3: 2.54, 4: 25.4, 5: 25400.0}
_IMAGEJ_CALIBRATION = ("spacing", "unit", "yunit", "zunit", "finterval", "fps", "tunit", "mode")


def _check_whole(tiff: Any) -> None:
    """tifffile reads what it can of a truncated file, and only logs the rest."""
    size, last = os.fstat(tiff.filehandle.fileno()).st_size, tiff.pages[-1]
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    link = tiff.filehandle.read(tiff.tiff.offsetsize)
    ends = map(sum, zip(last.dataoffsets, last.databytecounts, strict=False))
    if any(link) or len(link) < tiff.tiff.offsetsize or max(ends, default=0) > size:
        raise ValueError("it is truncated")


def _pixels(tiff: Any, limit: int) -> tuple[Any, str]:
    """All pages in one array, with the samples last, and the letters of the page axes."""
    parts = [series for series in tiff.series if not series.keyframe.is_reduced] or tiff.series[:1]
    if len({(s.shape, s.dtype, s.axes, s.keyframe.photometric) for s in parts}) > 1:
        raise ValueError(f"its pages differ in size or type: {[part.shape for part in parts]}")
    axes, shape = parts[0].axes, parts[0].shape
    if len(parts) > 1:
        axes, shape = "I" + axes, (len(parts), *shape)
    check_size(tuple(n for n, letter in zip(shape, axes, strict=True) if letter != "S"), limit)
    _check_whole(tiff)
    array = np.stack([part.asarray() for part in parts]) if len(parts) > 1 else parts[0].asarray()
    if array.shape != shape:
        raise ValueError("it is truncated")
    if "Y" not in axes or "X" not in axes:
        page = parts[0].keyframe
        array, axes = array.reshape(-1, *page.shape), "I" + page.axes
    order = sorted(range(len(axes)), key=lambda index: "YXS".find(axes[index]))
    letters = [axes[index] for index in order if axes[index] not in "YXS"]
    return np.ascontiguousarray(array.transpose(order)), "".join(
        x if x in "TZC" else "I" for x in letters
    )


def _shown(array: Any, page: Any) -> Any:
    """Samples as colours that run from black to the type's maximum."""
    kind, bits = page.photometric.name, page.bitspersample
    if kind == "PALETTE":
        colors = page.colormap.T
        is_8_bit = not (colors % 257).any() or not (colors % 256).any()
        return ((colors >> 8).astype(np.uint8) if is_8_bit else colors)[array.astype(np.intp)]
    if array.dtype.kind == "u" and isinstance(bits, int) and bits < 8 * array.itemsize:
        array = widened(array, 2**bits - 1)
    colors = array[..., : -len(page.extrasamples)] if page.extrasamples else array
    if kind == "MINISWHITE":
        colors[...] = 1 - colors if array.dtype.kind == "f" else ~colors
    if page.extrasamples[-1:] == (_PREMULTIPLIED,):
        opacity = array[..., -1:] / float(dtypes.white(array.dtype))
        colors[...] = dtypes.cast(np, colors / np.where(opacity > 0, opacity, 1), array.dtype)
    return array


def read(path: Path, limit: int) -> Image:
    with tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        check_size((page.imagelength, page.imagewidth), limit)
        kind = getattr(page.photometric, "name", page.photometric)
        if kind not in _COLORS or (kind == "YCBCR" and page.compression not in (6, 7)):
            raise ValueError(f"its colour space {kind} is not supported")
        array, page_axes = _pixels(tiff, limit)
        array = _shown(array.astype(array.dtype.newbyteorder("="), copy=False), page)
        has_resolution, unit = "XResolution" in page.tags, _UNITS_PER_INCH.get(page.resolutionunit)
        x, y = page.resolution
        extras: dict[str, Any] = {
            "bits": page.bitspersample,
            "unitless": (x, y) if has_resolution else None,
        }
        if tiff.is_imagej:
            extras["imagej"] = {
                k: v for k, v in (tiff.imagej_metadata or {}).items() if k in _IMAGEJ_CALIBRATION
            }
        timing = (tiff.shaped_metadata or [{}])[0] if tiff.is_shaped else {}
        image = Image(
            array,
            -1 if array.ndim > 2 + len(page_axes) else None,
            _COLORS[kind],
            page.extrasamples[-1:] in ((_PREMULTIPLIED,), (_STRAIGHT,)),
            page_axes,
            tuple(timing["durations"]) if "durations" in timing else None,
            timing.get("loop"),
            (x * unit, y * unit) if has_resolution and unit and x and y else None,
            page.iccprofile,
            extras={"tiff": extras},
        )
        orientation = page.tags.valueof("Orientation")
    return upright(image, None if orientation is None else int(orientation))


def write(file: BinaryIO, image: Image, quality: int | None) -> None:
    array, extras = image.array, image.extras.get("tiff", {})
    photometric, colors = _PHOTOMETRIC[image.color or "gray"]
    metadata: dict[str, Any] = {
        "axes": image.page_axes + ("YX" if image.channel_axis is None else "YXS")
    }
    options: dict[str, Any] = {"photometric": photometric, "iccprofile": image.icc_profile}
    if image.channel_axis is not None:
        options["planarconfig"] = "contig"
    if more := channel_count(image) - colors:
        options["extrasamples"] = [0] * (more - 1) + [_STRAIGHT * image.alpha]
    if image.resolution or extras.get("unitless"):
        options |= {
            "resolution": image.resolution or extras["unitless"],
            "resolutionunit": 2 if image.resolution else 1,
        }
    if image.durations:
        metadata |= {"durations": list(image.durations), "loop": image.loop}
    if array.dtype == np.uint16 and extras.get("bits") in (10, 12, 14):
        array, options["bitspersample"] = narrowed(array, 2 ** extras["bits"] - 1), extras["bits"]
    # ImageJ's own layout keeps its calibration, but holds few types.
    is_imagej = "imagej" in extras and "I" not in image.page_axes and not more
    is_imagej = (
        is_imagej
        and array.dtype.char in ("BHf" if colors == 1 else "B")
        and "bitspersample" not in options
    )
    metadata |= extras["imagej"] if is_imagej else {}
    tifffile.imwrite(file, array, imagej=is_imagej, metadata=metadata, **options)
