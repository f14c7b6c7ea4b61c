"""An orientation is applied to the pixels on reading, and then dropped wherever it was written."""

from typing import Any

import numpy as np

from gpufilt._base import deferred
from gpufilt._files.image import Image, spatial_shape, with_notes
from gpufilt._files.metadata import exif, xmp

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


def _turned(image: Image, orientation: int) -> Image:
    transposes, *flips = _MOVES[orientation]
    rows = len(image.page_axes)

    def turn(array: Any) -> Any:
        array = np.moveaxis(array, rows, rows + 1) if transposes else array
        return deferred.contiguous(np.flip(array, tuple(rows + a for a in (0, 1) if flips[a])))

    image = image.replace(
        array=turn(image.array), mask=None if image.mask is None else turn(image.mask)
    )
    if not transposes:
        return image
    return image.replace(
        resolution=image.resolution and image.resolution[::-1],
        exif=image.exif and exif.transposed(image.exif),
        xmp=image.xmp and xmp.resized(image.xmp, spatial_shape(image)[:-3:-1]),
    )


def upright(image: Image, own: int | None = None) -> Image:
    """The image as a viewer shows it. The format's own tag counts first, then EXIF, then XMP."""
    orientations = [own]
    if image.exif:
        tags = exif.parsed(image.exif)
        field = tags.fields.pop(exif.ORIENTATION, None)
        orientations.append(field.value[0] if field and field.value else None)
        image = image.replace(exif=tags.block())
        if tags.is_damaged:
            image = with_notes(image, "damaged EXIF tags are left out")
    if image.xmp:
        orientations.append(xmp.orientation(image.xmp))
        image = image.replace(xmp=xmp.upright(image.xmp))
    orientation = next(filter(None, orientations), 1)
    return _turned(image, orientation) if orientation in _MOVES else image
