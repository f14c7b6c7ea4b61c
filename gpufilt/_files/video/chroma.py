"""Between planes of luma and chroma, and RGB that fills its type.

FFmpeg's conversions darken by a level, shift chroma or misplace white, by format and by version.
Here chroma is repeated on the way in and averaged on the way out, so a frame that no filter has
changed gets its own samples back, as far as RGB can show them.
"""

import functools
from collections.abc import Sequence

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.typing import Array
from gpufilt._engines import selection
from gpufilt._engines.cpu import extension
from gpufilt._files.video.track import FULL_RANGE, Colors

# The weights of red and blue in luma, by the code points of ITU-T H.273.
_BT601, _YCGCO = (0.299, 0.114), 8
_WEIGHTS = {1: (0.2126, 0.0722), 4: (0.30, 0.11), 7: (0.212, 0.087), 9: (0.2627, 0.0593)}
_WEIGHTS |= dict.fromkeys((0, 3, 5, 6), _BT601)


def _differences(colorspace: int) -> Array:
    """From RGB of 0 to 1, to luma of 0 to 1 and chroma of -1/2 to 1/2."""
    if colorspace == _YCGCO:
        return np.array([[1, 2, 1], [-1, 2, -1], [2, 0, -2]]) / 4
    if colorspace not in _WEIGHTS:
        raise ValueError(f"its colour matrix, number {colorspace} of H.273, is not supported")
    red, blue = _WEIGHTS[colorspace]
    luma = np.array([red, 1 - red - blue, blue])
    return np.array([luma, ([0, 0, 1] - luma) / (2 - 2 * blue), ([1, 0, 0] - luma) / (2 - 2 * red)])


@functools.cache
def _matrix(colors: Colors, bits: int, white: int, to_rgb: bool) -> Array:
    """A row for each channel that is made, which ends with its offset."""
    unit, is_full = 1 << bits - 8, colors.color_range == FULL_RANGE
    spans = np.full(3, 2**bits - 1) if is_full else np.array([219, 224, 224]) * unit
    matrix = np.eye(4)
    matrix[:3, :3] = spans[:, None] * _differences(colors.colorspace) / white
    matrix[:3, 3] = np.array([0 if is_full else 16, 128, 128]) * unit
    return (np.linalg.inv(matrix) if to_rgb else matrix)[:3].astype(np.float32)


def _by_numpy(
    rgb: Array, planes: Sequence[Array], steps: Sequence[int], matrix: Array, top: int, to_rgb: bool
) -> None:
    (across, down), (height, width) = steps, rgb.shape[:2]
    given = rgb
    if to_rgb:
        chroma = (plane.repeat(down, 0).repeat(across, 1)[:height, :width] for plane in planes[1:])
        given = np.stack([planes[0], *chroma], -1)
    mixed = given @ matrix[:, :3].T + matrix[:, 3]
    pairs = [(rgb, mixed)]
    if not to_rgb:
        means = mixed.reshape(-1, down, width // across, across, 3).mean((1, 3))
        pairs = list(zip(planes, (mixed[..., 0], means[..., 1], means[..., 2]), strict=True))
    for target, values in pairs:
        target[...] = np.rint(values).clip(0, top)


def convert(
    rgb: Array,
    planes: Sequence[Array],
    steps: tuple[int, int],
    bits: int,
    colors: Colors,
    *,
    to_rgb: bool,
    is_interlaced: bool,
) -> None:
    """Fill one side from the other. Both have one type, and rows without gaps."""
    white = int(dtypes.white(rgb.dtype))
    matrix = _matrix(colors.assumed(*rgb.shape[1::-1]), bits, white, to_rgb)
    top, (across, down) = white if to_rgb else 2**bits - 1, steps
    fields = 2 if is_interlaced and len(rgb) % (2 * down) == 0 else 1  # Each has its own chroma.
    for field in range(fields):
        pixels, *own = (array[field::fields] for array in (rgb, *planes))
        if selection.engine_for(rgb) == "portable":
            _by_numpy(pixels, own, steps, matrix, top, to_rgb)
            continue
        kernels = extension.kernels()
        kernel = kernels.convert_video_bytes if white == 255 else kernels.convert_video_words
        kernel(pixels.reshape(len(pixels), -1), *own, down, across, matrix.ravel(), top, to_rgb)
