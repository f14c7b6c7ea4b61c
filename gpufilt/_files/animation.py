"""Builds the pictures that a GIF or an APNG shows from the patches that it stores."""

import enum
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from gpufilt._base.typing import Array, Shape
from gpufilt._files.image import Image, frames

DEFAULT_DURATION = 100.0


class Disposal(enum.Enum):
    """What becomes of a patch's area before the next is drawn."""

    KEEP = 0
    CLEAR = 1
    RESTORE = 2


class Patch(NamedTuple):
    """`pixels` always end in alpha. Unless it `blends`, a patch replaces what lies under it."""

    pixels: Array
    top: int
    left: int
    disposal: Disposal
    blends: bool


def _draw_over(area: Array, pixels: Array) -> None:
    opaque = np.iinfo(pixels.dtype).max
    np.copyto(area, pixels, where=pixels[..., -1:] == opaque)
    partial = (pixels[..., -1] > 0) & (pixels[..., -1] < opaque)
    if partial.any():
        above, below = pixels[partial], area[partial]
        cover = above[:, -1:] / opaque
        rest = below[:, -1:] / opaque * (1 - cover)
        colors = (above[:, :-1] * cover + below[:, :-1] * rest) / (cover + rest)
        area[partial] = np.rint(np.hstack([colors, (cover + rest) * opaque]))


def composited(patches: Iterable[Patch], shape: Shape, background: Any = 0) -> Array:
    """The frames, of shape (count, height, width) and then the patches' channels."""
    pictures: Array = None
    for index, patch in enumerate(patches):
        if index == 0:
            pictures = np.empty((*shape, patch.pixels.shape[-1]), patch.pixels.dtype)
            canvas = np.full_like(pictures[0], background)
        area = canvas[patch.top :, patch.left :][: len(patch.pixels), : patch.pixels.shape[1]]
        pixels = patch.pixels[: len(area), : area.shape[1]]
        before = area.copy() if patch.disposal is Disposal.RESTORE else background
        if patch.blends:
            _draw_over(area, pixels)
        else:
            area[...] = pixels
        pictures[index] = canvas
        if patch.disposal is not Disposal.KEEP:
            area[...] = before
    return pictures


def is_opaque(pictures: Array) -> bool:
    """Whether nothing shows through any frame."""
    return bool((pictures[..., -1] == np.iinfo(pictures.dtype).max).all())


def without_alpha(pictures: Array) -> Array:
    """Grey or RGB frames."""
    return np.ascontiguousarray(pictures[..., 0] if pictures.shape[-1] == 2 else pictures[..., :-1])


def as_indices(pictures: Array, palette: Array) -> tuple[Array, Array]:
    """Frames of (index, alpha) as indices alone, and a palette that has a colour for their holes."""
    holes = pictures[..., 1] == 0
    if not holes.any():
        return without_alpha(pictures), palette
    if palette.shape[1] == 3:
        palette = np.pad(palette, [(0, 0), (0, 1)], constant_values=255)
    if palette[:, 3].all():
        if len(palette) == 256:
            raise ValueError(
                "its palette has no index for the holes in its frames; read it in colour"
            )
        palette = np.pad(palette, [(0, 1), (0, 0)])
    return np.where(holes, np.uint8(palette[:, 3].argmin()), pictures[..., 0]), palette


def durations(image: Image) -> list[float]:
    """Milliseconds for each page."""
    return list(image.durations or [DEFAULT_DURATION] * len(frames(image)))
