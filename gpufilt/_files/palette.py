"""Indexed colour."""

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.typing import Array
from gpufilt._files import gaps, pieces
from gpufilt._files.image import Image, channel_count, colors_of, with_extras

NO_INDICES = "the palette is left out: the values are no longer indices"
# A map's classes, for one, are lost in colours.
AS_COLORS = (
    "a palette's indices are read as colours; --raw (raw=True) filters the indices, and keeps it"
)


@pieces.pixelwise
def expanded(image: Image) -> Image:
    """An image of indices, in its palette's colours."""
    indices = image.array[..., 0] if image.alpha else image.array
    if indices.size and indices.max() >= len(image.palette):
        raise ValueError(f"it has indices beyond its palette of {len(image.palette)} colours")
    array = image.palette[indices]
    if image.alpha:
        opacity = image.array[..., 1:] * (dtypes.white(array.dtype) / dtypes.white(indices.dtype))
        array = np.concatenate([array[..., :3], dtypes.cast(np, opacity, array.dtype)], axis=-1)
    mask = gaps.present(image)  # Several indices may have the colour of the one that marks gaps.
    return with_extras(
        image.replace(
            array=array,
            channel_axis=-1,
            color="rgb",
            alpha=array.shape[-1] == 4,
            palette=None,
            nodata=None,
            mask=None if mask is None else mask.reshape(indices.shape),
        ),
        depth=None,
    )


def indexes(image: Image) -> bool:
    """Whether the image's values are all indices of its palette."""
    is_whole = channel_count(image) - image.alpha == 1 and image.array.dtype.kind in "iu"
    return is_whole and all(
        0 <= values.min(initial=0) <= values.max(initial=0) < len(image.palette)
        for values in map(colors_of, pieces.of(image))
    )


def in_8_bits(palette: Array) -> Array:
    """The colours, as every format but TIFF holds them."""
    return palette if palette.dtype == np.uint8 else np.rint(palette / 257).astype(np.uint8)


def first_transparent(palette: Array) -> int | None:
    """The index that GIF can make transparent."""
    found = np.flatnonzero(palette[:, 3:] < 128)
    return int(found[0]) if len(found) else None
