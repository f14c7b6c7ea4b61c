"""Reads a written picture back, since no writer can list all that its library might lose.

Wrong pixels fail the file, and lost metadata is a note. Pixels are only decoded where that is cheap
beside their coding.
"""

import math
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpufilt._files import depth, losses
from gpufilt._files.formats import Format
from gpufilt._files.image import Image, Reading, colors_of, frames, spatial_shape

# What every reader gives under the name by which a writer was given it.
_COMPARED = {
    "resolution",
    "profile",
    "exif",
    "xmp",
    "iptc",
    "comments",
    "text",
    "timing",
    "cicp",
    "geo",
}


def _pixel_count(images: Sequence[Image]) -> int:
    return sum(math.prod(spatial_shape(image)) for image in images)


def _is_opaque(image: Image) -> bool:
    return not image.alpha or bool((image.array[..., -1] == np.iinfo(image.array.dtype).max).all())


def _has_same_pixels(meant: Image, found: Image) -> bool:
    """Grey may have become three equal colours, and an invisible colour anything."""
    if depth.white(meant) != depth.white(found):
        return False
    size = spatial_shape(meant)[-2:]
    first, second = (
        colors_of(image).reshape(len(frames(image)), *size, -1) for image in (meant, found)
    )
    is_same = first == second
    if not meant.alpha or not found.alpha:
        return bool(is_same.all()) and _is_opaque(meant) and _is_opaque(found)
    alphas = [frames(image)[..., -1:] for image in (meant, found)]
    return np.array_equal(*alphas) and bool((is_same | (alphas[0] == 0)).all())


def differences(
    path: Path, meant: Sequence[Image], target: Format, quality: int | None, said: Sequence[str]
) -> list[str]:
    """Notes on what a file lacks. The writer has `said` if it changed frames or values on purpose."""
    how = Reading(sys.maxsize, meant[0].palette is not None, deferred_bytes=0, is_outline=True)
    try:
        read = target.read(path, how)
    except (MemoryError, OSError):
        raise
    except Exception as error:
        raise ValueError(
            f"the {target.name} that was written cannot be read back: {error}"
        ) from error
    found = [read] if isinstance(read, Image) else read
    has_size = spatial_shape(found[0])[-2:] == spatial_shape(meant[0])[-2:]
    if not has_size or (not said and _pixel_count(found) != _pixel_count(meant)):
        raise ValueError(f"the {target.name} that was written does not have the result's size")
    if target.is_exact(quality) and not said and not _has_same_pixels(meant[0], found[0]):
        raise ValueError(
            f"{target.name}'s encoder did not keep the pixels exactly; write TIFF or PNG"
        )
    kept = {feature for image in found for feature, _ in losses.features(image)}
    if _pixel_count(found) == math.prod(spatial_shape(found[0])[-2:]):
        kept.add("timing")  # One frame needs none.
    return [
        f"{label} did not come through into the {target.name} that was written"
        for feature, label in losses.features(meant[0])
        if feature in _COMPARED and feature in target.holds and feature not in kept
    ]
