"""Samples that do not fill their type, such as 12-bit counts in uint16."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.typing import Array
from gpufilt._files import pieces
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
        return self if change.gain in (0, 1) or change.keeps_white else None


def _rescaled(values: Array, old: int, new: int) -> Array:
    return np.rint(np.multiply(values, new / old)).astype(values.dtype)


def _top(array: Array) -> int:
    return int(np.iinfo(array.dtype).max)


@pieces.pixelwise
def _with_colors_rescaled(image: Image, old: int, new: int) -> Image:
    array = image.array.copy()
    image = image.replace(array=array)
    colors_of(image)[...] = _rescaled(colors_of(image), old, new)
    if image.nodata is not None and 0 <= image.nodata <= old and image.nodata % 1 == 0:
        return image.replace(nodata=round(image.nodata * (new / old)))
    return image.replace(nodata=None)  # No sample had it, and one might now.


@pieces.pixelwise
def _with_alpha_rescaled(image: Image, old: int, new: int) -> Image:
    opacity = _rescaled(image.array[..., -1:], old, new)
    return image.replace(array=np.concatenate([colors_of(image), opacity], axis=-1))


def as_counts(image: Image, maximum: int) -> Image:
    """An image of stored samples, as it is kept in memory."""
    if maximum == _top(image.array):
        return image
    if image.alpha:
        image = _with_alpha_rescaled(image, maximum, _top(image.array))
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


def white(image: Image) -> float:
    """The value of a white sample."""
    return counts_maximum(image) or dtypes.white(image.array.dtype)


def narrowed(image: Image) -> Image:
    """The inverse of `stretched`, unless it would wipe out a blur of very few levels."""
    depth, array = image.extras.get("depth"), image.array
    if depth is None or not depth.is_stretched:
        return image

    def counts(spread: Image) -> Image:
        narrow = _with_colors_rescaled(spread, _top(array), depth.maximum)
        return with_extras(narrow, depth=Depth(depth.maximum))

    if array.dtype == np.min_scalar_type(depth.maximum) and (
        array.itemsize > 1
        or all(np.array_equal(stretched(counts(p)).array, p.array) for p in pieces.of(image))
    ):
        return counts(image)
    return with_extras(image, depth=None)


@pieces.pixelwise
def _capped(image: Image, maximum: int) -> Image:
    image = image.replace(array=image.array.copy())
    np.minimum(colors_of(image), maximum, out=colors_of(image))
    return image


def saturated(image: Image) -> tuple[Image, int]:
    """The image within its depth, as any integer result saturates, and how many values that took."""
    maximum = counts_maximum(image)
    if maximum is None or image.array.dtype != np.min_scalar_type(maximum):
        return with_extras(image, depth=None), 0
    if image.nodata is not None and image.nodata > maximum:
        return with_extras(image, depth=None), 0
    excess = sum(int(np.count_nonzero(colors_of(piece) > maximum)) for piece in pieces.of(image))
    return _capped(image, maximum) if excess else image, excess


def stored_samples(image: Image, maximum: int) -> Array:
    """What a file of this depth holds: alpha too runs to the maximum."""
    return (_with_alpha_rescaled(image, _top(image.array), maximum) if image.alpha else image).array


def coded(image: Image, depths: Sequence[int], name: str) -> tuple[Array, int | None, list[str]]:
    """For a codec with a choice of depths: the samples, their bits, and a note if they changed."""
    if image.array.dtype.kind != "u":
        return image.array, None, []
    maximum = int(white(image))
    bits = next((bits for bits in depths if 2**bits > maximum), depths[-1])
    samples, top = stored_samples(image, maximum), 2**bits - 1
    if top == maximum:
        return samples, bits, []
    note = f"values up to {maximum} are written to {name} as {bits} bits, up to {top}"
    return _rescaled(samples, maximum, top).astype(np.min_scalar_type(top)), bits, [note]
