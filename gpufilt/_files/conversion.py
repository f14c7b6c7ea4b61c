"""Fits an image to what a format can hold, and says each thing that this changes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpufilt._core import checks, dtypes
from gpufilt._core.typing import Array, DType
from gpufilt._files.formats import GIF, NPY, TIFF, ZARR, Format
from gpufilt._files.image import Image, channel_count, picture

METHODS = ("scale", "normalize", "abs", "clip")
Range = tuple[float, float]


class Conversion(NamedTuple):
    """How values reach an integer type.

    `expected_range` gives the values that become black and white. It is asked only if needed,
    and must not depend on the image's content, so that all files of a batch are treated alike.
    """

    method: str = "scale"
    expected_range: Callable[[], Range] | None = None
    depth: int = 8  # The bits that a float or bool result gets, if the format has them.


class Fitted(NamedTuple):
    """An image that its format can hold, what was done to it, and how many values were clipped."""

    image: Image
    notes: list[str]
    clipped: int = 0


def checked_range(name: str, value: Any) -> Range:
    """Two finite numbers, the lower first."""
    low, high = (
        checks.per_axis(name, value, 2, checks.real)
        if checks.is_sequence(value) and len(value) == 2
        else (0, 0)
    )
    if not low < high:
        raise ValueError(f"{name} must be two numbers, the lower first, not {checks.shown(value)}")
    return low, high


def type_range(dtype: DType) -> Range:
    """Black and white of a stored type; floats are taken to run from 0 to 1."""
    return (0.0, 1.0) if dtype.kind == "f" else dtypes.extremes(dtype)


def as_picture(image: Image, target: Format) -> Image:
    """A bare array as pages of pixels, with its channels last."""
    array = image.array
    if image.channel_axis is not None:
        array = np.moveaxis(array, image.channel_axis, -1)
    pages = array.ndim - 2 - (image.channel_axis is not None)
    if pages < 0 or not array.size:
        raise ValueError(f"{target.name} cannot hold an array of shape {array.shape}; use .npy")
    if image.channel_axis is not None and array.shape[-1] == 1:
        array, image = array[..., 0], image.replace(channel_axis=None)
    if image.color is None:
        return picture(array, "I" * pages, durations=image.durations, resolution=image.resolution)
    page_axes = image.page_axes if len(image.page_axes) == pages else "I" * pages
    return image.replace(
        array=array, channel_axis=None if image.channel_axis is None else -1, page_axes=page_axes
    )


def _rescaled(values: Array, conversion: Conversion, target: DType) -> tuple[Array, str, int]:
    white, method, source = dtypes.white(target), conversion.method, values.dtype
    values = values.astype(dtypes.working(source, target))
    if method == "clip":
        low, high = 0.0, white
    elif method == "normalize":
        finite = values[np.isfinite(values)]
        low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    else:
        low, high = conversion.expected_range() if conversion.expected_range else type_range(source)
    if method == "abs":
        values, low, high = np.abs(values), 0.0, max(-low, high)
    with np.errstate(all="ignore"):
        # In this order zero falls on an exact tie, and so on 128, in a symmetric range.
        scaled = (values - low) / ((high - low) or 1) * white
        lost = int(np.count_nonzero(~((scaled >= -0.5) & (scaled <= white + 0.5))))
    how = {
        "normalize": "each image's own minimum and maximum become black and white",
        "clip": "values are rounded, and not rescaled",
    }.get(
        method, f"{'absolute values ' * (method == 'abs')}{low:g} to {high:g} become 0 to {white}"
    )
    return dtypes.cast(np, scaled, target), how, lost


def _with_type(image: Image, target: Format, conversion: Conversion) -> Fitted:
    array, dtype = image.array, image.array.dtype
    is_bilevel = image.channel_axis is None
    if (target.types is None or dtype.name in target.types) and (dtype.kind != "b" or is_bilevel):
        return Fitted(image, [])
    is_deep = dtype.itemsize > 1 if dtype.kind in "iu" else conversion.depth > 8
    stored = np.dtype(
        np.uint16 if is_deep and "uint16" in (target.types or ["uint16"]) else np.uint8
    )
    if dtype.kind == "b":
        return Fitted(image.replace(array=array * stored.type(dtypes.white(stored))), [])
    colors, how, lost = _rescaled(array[..., :-1] if image.alpha else array, conversion, stored)
    if image.alpha:
        opacity = array[..., -1:] * (dtypes.white(stored) / dtypes.white(dtype))
        colors = np.concatenate([colors, dtypes.cast(np, opacity, stored)], axis=-1)
    return Fitted(
        image.replace(array=colors),
        [f"{dtype} is written to {target.name} as {stored}: {how}"],
        lost,
    )


def _blended(image: Image, colors: Any, **changes: Any) -> Image:
    array = dtypes.cast(np, colors, image.array.dtype)
    is_grey = array.shape[-1] == 1
    return image.replace(
        array=array[..., 0] if is_grey else array, channel_axis=None if is_grey else -1, **changes
    )


def fitted(image: Image, target: Format, conversion: Conversion) -> Fitted:
    """The image within the format's types and colours. Pages are the caller's concern."""
    if target in (NPY, ZARR):
        return Fitted(image, [])
    image, notes, lost = _with_type(as_picture(image, target), target, conversion)
    white = float(dtypes.white(image.array.dtype))
    if image.color == "cmyk" and "cmyk" not in target.holds:
        light = (white - image.array[..., :3]) * (1 - image.array[..., 3:4] / white)
        image = _blended(
            image, np.concatenate([light, image.array[..., 4:]], -1), color="rgb", icc_profile=None
        )
        notes.append(f"CMYK is written to {target.name} as RGB, without colour management")
    if image.alpha and "alpha" not in target.holds:
        opacity = image.array[..., -1:] / white
        paper = 0 if image.color == "cmyk" else white
        image = _blended(
            image, image.array[..., :-1] * opacity + paper * (1 - opacity), alpha=False
        )
        notes.append(f"{target.name} has no transparency, so the image is laid on white")
    colors = {"gray": 1, "rgb": 3, "cmyk": 4}[image.color or "gray"]
    if channel_count(image) < colors or (
        target is not TIFF and channel_count(image) != colors + image.alpha
    ):
        raise ValueError(
            f"{target.name} cannot hold {channel_count(image)} channels of {image.color}; use TIFF or .npy"
        )
    return Fitted(image, notes, lost)


def limitations(image: Image, target: Format) -> list[str]:
    """What a format loses by its nature, which is no reason to refuse it."""
    notes = (
        ["GIF keeps at most 256 colours a frame, and no partial transparency"]
        if target is GIF
        else []
    )
    if image.icc_profile and "profile" not in target.holds:
        notes.append(f"{target.name} is written without the ICC profile")
    return notes
