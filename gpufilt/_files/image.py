"""An image with the meaning that its file gave it."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from gpufilt._base import dtypes, limits
from gpufilt._base.typing import Array, Shape

Color = Literal["gray", "rgb", "cmyk", "lab", "ycbcr"]
COLOR_CHANNELS: dict[Color, int] = {"gray": 1, "rgb": 3, "cmyk": 4, "lab": 3, "ycbcr": 3}


@dataclasses.dataclass
class Image:
    """Pixels, and what `write` needs to keep their meaning.

    Attributes
    ----------
    array : array
        Of shape `(*pages, height, width)` or `(*pages, height, width, channels)`.
    channel_axis : int or None
        -1 for an image with channels.
    color : {'gray', 'rgb', 'cmyk'} or None
        None for a bare array (.npy, Zarr), whose file does not say what it holds.
        ``read(raw=True)`` may also give 'lab' or 'ycbcr'.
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
        What only some formats store, such as georeferencing. Its contents are private.
    nodata : scalar, optional
        The value that marks a missing sample.
    mask : array of bool, optional
        False where a pixel is missing. It has no channel axis.
    palette : array, optional
        From ``read(raw=True)``: the RGB or RGBA colour of each index, in uint8 or uint16.
    xmp, iptc : bytes, optional
        An XMP packet, and IPTC's IIM records.
    timestamp : float, optional
        For a video or one of its frames, the second at which it is first shown.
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
    nodata: float | None = None
    mask: Array = None
    palette: Array = None
    xmp: bytes | None = None
    iptc: bytes | None = None
    timestamp: float | None = None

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


class Reading(NamedTuple):
    """The caller's choices for a reader. It may defer pixels that take over `deferred_bytes`."""

    max_pixels: int
    raw: bool = False
    deferred_bytes: float = math.inf
    limits_pages: bool = False  # Whether even a lowered limit is for one page of a deferred file.
    turns: bool = True  # Whether a video's frames are turned upright.
    is_outline: bool = False  # Whether a reader may leave the pixels blank, to save time.

    def defers(self, size: int) -> bool:
        """Whether so many bytes are better left in the file."""
        return size > self.deferred_bytes

    def check_size(self, shape: Shape, page: Shape | None = None) -> None:
        """Of a file that is held a `page` at a time, only a limit that was lowered counts all."""
        is_lowered = self.max_pixels < limits.FILE_PIXELS and not self.limits_pages
        check_size(shape if page is None or is_lowered else page, self.max_pixels)


def with_extras(image: Image, **extras: Any) -> Image:
    """The image with these extras set, or removed where they are None."""
    merged = {**image.extras, **extras}
    return image.replace(extras={key: value for key, value in merged.items() if value is not None})


def with_notes(image: Image, *notes: str) -> Image:
    """The image with things to tell the user when it is written."""
    if not notes:
        return image
    return with_extras(image, notes=tuple(dict.fromkeys((*image.extras.get("notes", ()), *notes))))


def outline(image: Image) -> Image:
    """The image with arrays of the same shapes and types that take no memory."""
    blank = np.broadcast_to(np.zeros((), dtypes.of(image.array)), image.array.shape)
    mask = None if image.mask is None else np.broadcast_to(True, image.mask.shape)
    return image.replace(array=blank, mask=mask)


def spatial_shape(image: Image) -> Shape:
    """The lengths of every axis but the channels'."""
    shape, channel = tuple(image.array.shape), image.channel_axis
    return tuple(n for a, n in enumerate(shape) if channel is None or a != channel % len(shape))


def colors_of(image: Image) -> Array:
    """A view of the samples, without alpha."""
    return image.array[..., :-1] if image.alpha else image.array


def unpremultiplied(image: Image) -> Image:
    """From colours that were stored times their opacity."""
    array = image.array
    opacity = array[..., -1:] / float(dtypes.white(array.dtype))
    colors = dtypes.cast(np, colors_of(image) / np.where(opacity > 0, opacity, 1), array.dtype)
    return image.replace(array=np.concatenate([colors, array[..., -1:]], axis=-1))


class Encoding(NamedTuple):
    """The caller's choices for a writer; None leaves each to the format and the input."""

    quality: int | None = None
    compression: str | None = None
    extension: str = ""  # Of the file, for the formats in which that means something.


COMPRESSIONS = ("none", "deflate", "lzw", "zstd")
