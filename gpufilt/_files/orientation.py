"""EXIF orientation, applied to the pixels on reading and then dropped."""

import struct
import warnings

import numpy as np
import PIL.Image

from gpufilt._files.image import Image

EXIF_PREFIX = b"Exif\0\0"
_ORIENTATION = 274
# Orientation to (transpose, then flip rows, then flip columns).
_MOVES = {
    2: (False, False, True),
    3: (False, True, True),
    4: (False, True, False),
    5: (True, False, False),
    6: (True, False, True),
    7: (True, True, True),
    8: (True, True, False),
}


def upright(image: Image, orientation: object) -> Image:
    """The image as a viewer shows it."""
    if not isinstance(orientation, int) or orientation not in _MOVES:
        return image
    transposes, *flips = _MOVES[orientation]
    array, rows, resolution = image.array, len(image.page_axes), image.resolution
    if transposes:
        array, resolution = np.swapaxes(array, rows, rows + 1), resolution and resolution[::-1]
    array = np.flip(array, tuple(rows + index for index, flip in enumerate(flips) if flip))
    return image.replace(array=np.ascontiguousarray(array), resolution=resolution)


def with_exif(image: Image, block: bytes | None) -> Image:
    """The image upright, and with the block's other tags. Its thumbnail would be stale, and goes."""
    if not block:
        return image
    tags, orientation = PIL.Image.Exif(), None
    try:
        tags.load(block)
        orientation = tags.pop(_ORIENTATION, None)
        image = image.replace(exif=tags.tobytes().removeprefix(EXIF_PREFIX) if tags else None)
    except (SyntaxError, ValueError, TypeError, struct.error) as error:
        warnings.warn(f"damaged EXIF tags are left out: {error}", stacklevel=2)
    return upright(image, orientation)
