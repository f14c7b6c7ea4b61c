"""An image with the meaning that its file gave it."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from gpufilt._core.typing import Array, Shape

Color = Literal["gray", "rgb", "cmyk"]


@dataclasses.dataclass
class Image:
    """Pixels, and what `write` needs to keep their meaning.

    Attributes
    ----------
    array : array
        Of shape (*pages, height, width) or (*pages, height, width, channels).
    channel_axis : int or None
        -1 for an image with channels.
    color : {'gray', 'rgb', 'cmyk'} or None
        None for a bare array (.npy, Zarr), whose file does not say what it holds.
    alpha : bool
        Whether the last channel is opacity. Colours are not premultiplied by it, and in a float
        array it runs from 0 to 1.
    page_axes : str
        A letter for each leading axis: T for time, Z for depth, C for stains, I for plain pages.
    durations : tuple of float, optional
        Milliseconds for each frame of an animation.
    loop : int, optional
        How often an animation plays; 0 is for ever.
    resolution : (float, float), optional
        Pixels per inch, along x and y.
    icc_profile, exif : bytes, optional
        The pixels are upright already, so `exif` holds no orientation.
    extras : dict
        What only one format stores, under that format's name.
    """

    array: Array
    channel_axis: int | None = None
    color: Color | None = None
    alpha: bool = False
    page_axes: str = ""
    durations: tuple[float, ...] | None = None
    loop: int | None = None
    resolution: tuple[float, float] | None = None
    icc_profile: bytes | None = None
    exif: bytes | None = None
    extras: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def replace(self, **changes: Any) -> "Image":
        """A copy with some attributes changed, such as a filtered `array`."""
        return dataclasses.replace(self, **changes)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.array, dtype, copy=copy)


def picture(array: Array, page_axes: str = "", color: Color | None = None, **more: Any) -> Image:
    """An image whose channels, if any, are grey or RGB with or without alpha."""
    channels = array.shape[-1] if array.ndim > 2 + len(page_axes) else 0
    color = color or ("rgb" if channels in (3, 4) else "gray")
    alpha = color != "cmyk" and channels in (2, 4)
    return Image(array, -1 if channels else None, color, alpha, page_axes, **more)


def channel_count(image: Image) -> int:
    """1 for an image without a channel axis."""
    return 1 if image.channel_axis is None else int(image.array.shape[image.channel_axis])


def frames(image: Image) -> Array:
    """The pages along one leading axis, which has length 1 for a still image."""
    return image.array.reshape(-1, *image.array.shape[len(image.page_axes) :])


def check_size(shape: Shape, limit: int) -> None:
    """Refuse a header that declares more pixels, over all pages, than the limit."""
    if math.prod(shape) > limit:
        raise ValueError(
            f"it declares {' x '.join(map(str, shape))} pixels, more than the limit of {limit:,}; "
            "raise max_pixels (--max-pixels) if that is right"
        )


def widened(values: Array, maximum: int) -> Array:
    """Samples from 0 to `maximum`, spread over the whole range of their type."""
    top = np.iinfo(values.dtype).max
    return values if maximum == top else np.rint(values * (top / maximum)).astype(values.dtype)


def narrowed(values: Array, maximum: int) -> Array:
    """The inverse of `widened`."""
    return np.rint(values * (maximum / np.iinfo(values.dtype).max)).astype(values.dtype)
