"""Fits an image's samples to what a format can hold, and says each thing that this changes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpufilt._base import checks, deferred, dtypes
from gpufilt._base.typing import Array, DType
from gpufilt._files import depth, gaps, palette
from gpufilt._files.following import reconciled
from gpufilt._files.formats import TIFF, Format
from gpufilt._files.image import (
    COLOR_CHANNELS,
    Image,
    channel_count,
    colors_of,
    picture,
    with_extras,
    with_notes,
)

METHODS = ("scale", "normalize", "abs", "clip")
Range = tuple[float, float]


class Conversion(NamedTuple):
    """How values reach an integer type.

    `expected_range` gives the values that become black and white, or None for the type's own. It
    is asked only if needed, and must not depend on the image's content, so that all files of a
    batch are treated alike.
    """

    method: str = "scale"
    expected_range: Callable[[], Range | None] = lambda: None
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


def _named_picture(image: Image, target: Format) -> tuple[Image, str | None]:
    """An array with its rows and columns last, and its page axes, if it names its dimensions."""
    letters = image.extras["dimensions"].letters if "dimensions" in image.extras else ""
    is_ome = image.extras.keys() & {"pyramid", "membership"} and image.array.ndim > 3
    if is_ome and target is TIFF and "C" in letters:  # Stains are pages, and no colours.
        image = image.replace(channel_axis=None)
    channel = None if image.channel_axis is None else image.channel_axis % image.array.ndim
    others = "".join(letter for axis, letter in enumerate(letters) if axis != channel)
    if not others.endswith("YX"):
        return image, None
    return image, "".join(x if x in "TZC" else "I" for x in others[:-2])


def as_picture(image: Image, target: Format) -> Image:
    """A bare array as pages of pixels, with its channels last."""
    image, letters = _named_picture(image, target)
    array, letters = image.array, image.page_axes if letters is None else letters
    if image.channel_axis is not None:
        array = np.moveaxis(array, image.channel_axis, -1)
    pages = array.ndim - 2 - (image.channel_axis is not None)
    if pages < 0 or not array.size:
        raise ValueError(f"{target.name} cannot hold an array of shape {array.shape}; use .npy")
    if image.channel_axis is not None and array.shape[-1] == 1:
        array, image = array[..., 0], image.replace(channel_axis=None)
    plain = picture(array, letters if len(letters) == pages else "I" * pages)
    image = image.replace(array=array, channel_axis=plain.channel_axis, page_axes=plain.page_axes)
    return image if image.color else image.replace(color=plain.color, alpha=plain.alpha)


def _black_and_white(image: Image, values: Array, conversion: Conversion) -> Range | None:
    """None if values are not to be rescaled."""
    if conversion.method == "clip":
        return None
    if conversion.method == "normalize":
        finite = values[np.isfinite(values)]
        return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    if expected := conversion.expected_range():
        return expected
    dtype, maximum = image.array.dtype, depth.counts_maximum(image)
    if maximum is not None:
        return 0, maximum
    # Nothing fills such a type. It holds counts or labels, which scaling would wipe out.
    return None if dtype.kind in "iu" and dtype.itemsize > 2 else dtypes.black_and_white(dtype)


def _rescaled(image: Image, conversion: Conversion, stored: DType, target: Format) -> Fitted:
    source, method, present = image.array.dtype, conversion.method, gaps.present(image)
    values = colors_of(image).astype(dtypes.working(source, stored))
    if present is not None:
        values[~present] = np.nan
    bounds, white = _black_and_white(image, values, conversion), dtypes.white(stored)
    maximum = depth.counts_maximum(image) or 0
    if (
        "counts" in target.holds
        and bounds == (0, maximum)
        and np.min_scalar_type(maximum) == stored
    ):
        white = maximum
    else:
        image = with_extras(image, depth=None)
    low, high = bounds or (0.0, white)
    if method == "abs":
        values, low, high = np.abs(values), 0.0, max(-low, high)
    with np.errstate(all="ignore"):
        # In this order zero falls on an exact tie, and so on 128, in a symmetric range.
        scaled = (values - low) / ((high - low) or 1) * white
        outside = ~((scaled >= -0.5) & (scaled <= white + 0.5))
    colors = dtypes.cast(np, np.minimum(scaled, white), stored)
    how = f"{'absolute values ' * (method == 'abs')}{low:g} to {high:g} become 0 to {white}"
    if method == "normalize":
        how = "each image's own minimum and maximum become black and white"
    elif bounds is None:
        how = f"{'absolute ' * (method == 'abs')}values are rounded, and not rescaled"
    notes = [f"{source} is written to {target.name} as {stored}: {how}"]
    if present is not None:
        notes.append(f"{target.name} cannot mark missing pixels, so they are black")
    if bounds and not np.ptp(colors) and (values > np.fmin.reduce(values, None) + 0.5).any():
        notes.append("the conversion leaves one flat grey; choose a range, or 'normalize'")
    if image.alpha:
        opacity = image.array[..., -1:] * (dtypes.white(stored) / dtypes.white(source))
        colors = np.concatenate([colors, dtypes.cast(np, opacity, stored)], axis=-1)
    lost = int(np.count_nonzero(outside if present is None else outside & present))
    return Fitted(image.replace(array=colors, nodata=None, mask=None), notes, lost)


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
        white = stored.type(dtypes.white(stored))
        return Fitted(
            image.replace(array=deferred.mapped(lambda x: x * white, array.ndim, array)), []
        )
    return _rescaled(image, conversion, stored, target)


def _with_palette(image: Image, target: Format) -> Image:
    if image.palette is None or "palette" not in target.holds:
        return image
    if not palette.indexes(image):
        return with_notes(image.replace(palette=None), palette.NO_INDICES)
    if target is not TIFF and (image.alpha or len(image.palette) > 256):
        return with_notes(
            image.replace(palette=None), f"{target.name} is written without the palette"
        )
    if image.alpha:
        return image
    return image.replace(array=image.array.astype(np.min_scalar_type(len(image.palette) - 1)))


def _blended(image: Image, colors: Any, **changes: Any) -> Image:
    array = dtypes.cast(np, colors, image.array.dtype)
    is_grey = array.shape[-1] == 1
    return image.replace(
        array=array[..., 0] if is_grey else array, channel_axis=None if is_grey else -1, **changes
    )


def _with_colors(image: Image, target: Format) -> tuple[Image, list[str]]:
    notes, opaque = [], float(dtypes.white(image.array.dtype))
    white = float(depth.white(image))
    if image.color == "cmyk" and "cmyk" not in target.holds:
        light = (white - image.array[..., :3]) * (1 - image.array[..., 3:4] / white)
        image = _blended(
            image, np.concatenate([light, image.array[..., 4:]], -1), color="rgb", icc_profile=None
        )
        notes.append(f"CMYK is written to {target.name} as RGB, without colour management")
    if image.alpha and "alpha" not in target.holds:
        opacity = image.array[..., -1:] / opaque
        paper = 0 if image.color == "cmyk" else white
        image = _blended(image, colors_of(image) * opacity + paper * (1 - opacity), alpha=False)
        notes.append(f"{target.name} has no transparency, so the image is laid on white")
    if (image.icc_profile or b"")[16:20] == b"GRAY" and not target.stores_grey(image):
        note = f"{target.name} stores greys as RGB, so their grey ICC profile is left out"
        image = with_notes(image.replace(icc_profile=None), note)
    colors = COLOR_CHANNELS[image.color or "gray"]
    if channel_count(image) < colors or (
        "bands" not in target.holds and channel_count(image) != colors + image.alpha
    ):
        raise ValueError(
            f"{target.name} cannot hold {channel_count(image)} channels of {image.color}; use TIFF or .npy"
        )
    return image, notes


def fitted(image: Image, target: Format, conversion: Conversion) -> Fitted:
    """The image within the format's types and colours. Pages are the caller's concern."""
    image = gaps.checked(reconciled(image))
    if not target.is_picture:
        return Fitted(image, [])
    if image.color in ("lab", "ycbcr") and image.color not in target.holds:
        raise ValueError(
            f"{target.name} cannot hold raw {image.color} samples; write TIFF, or read them as RGB"
        )
    image, excess = _with_palette(as_picture(image, target), target), 0
    if "counts" in target.holds:
        image = depth.narrowed(image)
    elif "depth" in image.extras and image.extras["depth"].is_stretched:
        maximum = image.extras["depth"].maximum
        image = with_notes(
            image,
            f"counts up to {maximum} are stretched to {target.name}'s range, unless they are read raw",
        )
    image, notes, lost = _with_type(image, target, conversion)
    if "counts" in target.holds:
        image, excess = depth.saturated(image)
    image, said = _with_colors(image, target)
    return Fitted(image, notes + said, lost + excess)
