"""Samples that do not fill their type, such as 12-bit counts in uint16."""

import dataclasses
from typing import Self

import numpy as np

from gpufilt._base.typing import Array
from gpufilt._files.image import Image, colors_of, with_extras
from gpufilt._files.metadata.change import Change, Metadata


@dataclasses.dataclass(frozen=True)
class Depth(Metadata):
    """Stored colours run from 0 to `maximum`. In memory, alpha always fills its type."""

    maximum: int
    is_stretched: bool = False

    def following(self, change: Change) -> Self | None:
        if self.is_stretched:
            return self if change.keeps_type else None
        return self if change.gain in (0, 1) else None


def _rescaled(values: Array, old: int, new: int) -> Array:
    return np.rint(np.multiply(values, new / old)).astype(values.dtype)


def _top(array: Array) -> int:
    return int(np.iinfo(array.dtype).max)


def _with_colors_rescaled(image: Image, old: int, new: int) -> Image:
    array = image.array.copy()
    image = image.replace(array=array)
    colors_of(image)[...] = _rescaled(colors_of(image), old, new)
    if image.nodata is not None and 0 <= image.nodata <= old and image.nodata % 1 == 0:
        return image.replace(nodata=round(image.nodata * (new / old)))
    return image.replace(nodata=None)  # No sample had it, and one might now.


def as_counts(image: Image, maximum: int) -> Image:
    """An image of stored samples, as it is kept in memory."""
    if maximum == _top(image.array):
        return image
    if image.alpha:
        image.array[..., -1] = _rescaled(image.array[..., -1], maximum, _top(image.array))
    return with_extras(image, depth=Depth(maximum))


def stretched(image: Image) -> Image:
    """The image with its counts spread over their whole type."""
    depth = image.extras.get("depth")
    if depth is None or depth.is_stretched or image.palette is not None:
        return image
    image = _with_colors_rescaled(image, depth.maximum, _top(image.array))
    return with_extras(image, depth=Depth(depth.maximum, True))


def counts_maximum(image: Image) -> int | None:
    """White, if the samples are counts."""
    depth = image.extras.get("depth")
    return None if depth is None or depth.is_stretched else int(depth.maximum)


def narrowed(image: Image) -> Image:
    """The inverse of `stretched`, unless it would wipe out a blur of very few levels."""
    depth, array = image.extras.get("depth"), image.array
    if depth is None or not depth.is_stretched:
        return image
    if array.dtype == np.min_scalar_type(depth.maximum):
        counts = _with_colors_rescaled(image, _top(array), depth.maximum)
        counts = with_extras(counts, depth=Depth(depth.maximum))
        if array.itemsize > 1 or np.array_equal(stretched(counts).array, array):
            return counts
    return with_extras(image, depth=None)


def saturated(image: Image) -> tuple[Image, int]:
    """The image within its depth, as any integer result saturates, and how many values that took."""
    maximum = counts_maximum(image)
    if maximum is None or image.array.dtype != np.min_scalar_type(maximum):
        return with_extras(image, depth=None), 0
    if image.nodata is not None and image.nodata > maximum:
        return with_extras(image, depth=None), 0
    if excess := int(np.count_nonzero(colors_of(image) > maximum)):
        image = image.replace(array=image.array.copy())
        np.minimum(colors_of(image), maximum, out=colors_of(image))
    return image, excess


def stored_samples(image: Image, maximum: int) -> Array:
    """What a file of this depth holds: alpha too runs to the maximum."""
    if not image.alpha:
        return image.array
    opacity = _rescaled(image.array[..., -1:], _top(image.array), maximum)
    return np.concatenate([colors_of(image), opacity], axis=-1)
