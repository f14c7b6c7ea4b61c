"""LERC keeps NaN, and alpha that is on or off, in a mask of its own, which tifffile does not read."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import imagecodecs
import numpy as np

from gpufilt._base import dtypes

COMPRESSION = 34887


def _decoded(plain: Callable[..., Any], data: bytes | None, index: int, **options: Any) -> Any:
    """As tifffile's own function: a segment, its place and its shape."""
    if data is None:
        return plain(data, index, **options)
    values, is_valid = imagecodecs.lerc_decode(data, masks=True)
    if is_valid is None:
        return plain(data, index, **options)
    _, place, shape = plain(None, index, **options)
    samples = shape[-1]
    if values.dtype.kind == "f":
        values[~is_valid] = np.nan
        if is_valid.ndim == 3:  # Bands whose gaps differ are stored one after another.
            values = np.moveaxis(values, 0, -1)
    elif values.size // is_valid.size == samples - 1:
        values = np.dstack([values, is_valid * values.dtype.type(dtypes.white(values.dtype))])
    segment = values.reshape(1, -1, shape[-2], samples)
    return segment, place, segment.shape


def keep_masks(pages: Iterable[Any]) -> None:
    """Make these pages decode their masks too."""
    for key in {id(page.keyframe): page.keyframe for page in pages}.values():
        key.decode = functools.partial(_decoded, key.decode)
