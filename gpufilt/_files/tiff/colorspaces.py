"""Lab and YCbCr samples, and the way from them to sRGB."""

from typing import Any

import numpy as np
import tifffile

from gpufilt._base import dtypes
from gpufilt._base.typing import Array
from gpufilt._files.metadata import ifd

CIELAB, ICCLAB, YCBCR = 8, 9, 6
_WHITE_POINT, _LUMA, _SUBSAMPLING, _REFERENCE = 318, 529, 530, 532
_HEADER_BYTES = 1024
YCBCR_TAGS = (_LUMA, _REFERENCE)
_D50, _D65 = (0.3457, 0.3585), (0.3127, 0.3290)
_BRADFORD = np.array(
    [[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]]
)
_SRGB_PRIMARIES = (0.64, 0.33), (0.30, 0.60), (0.15, 0.06)


def _rationals(fields: ifd.Directory, tag: int, default: Any) -> Any:
    if tag not in fields:
        return np.array(default, float)
    values = np.array(fields[tag].value, float)
    return values[::2] / values[1::2] if fields[tag].type in (5, 10) else values


def _xyz(chromaticity: Any) -> Array:
    x, y = chromaticity
    return np.array([x / y, 1, (1 - x - y) / y])


def signed_lab(samples: Array) -> Array:
    """CIELab's a and b are signed and its L is not, so together they need a wider type."""
    size = samples.itemsize
    wide = samples.view(f"u{size}").astype(f"i{2 * size}")
    wide[..., 1:3] = samples.view(f"i{size}")[..., 1:3]
    return wide


def packed_lab(samples: Array) -> Array:
    """The inverse of `signed_lab`, which saturates."""
    stored = np.dtype(f"u{samples.itemsize // 2}")
    half = 1 << 8 * stored.itemsize - 1
    lowest = np.array([-half * (channel in (1, 2)) for channel in range(samples.shape[-1])])
    return np.clip(samples, lowest, lowest + 2 * half - 1).astype(stored)


def srgb_coded(light: Array) -> Array:
    """sRGB's curve, for linear light from 0 to 1."""
    light = np.clip(light, 0, 1)
    return np.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)


def lab_to_srgb(samples: Array, photometric: int, fields: ifd.Directory) -> Array:
    """Three stored samples as sRGB of the same depth."""
    stored = np.dtype(f"u{samples.itemsize}")
    unit, top = 256 ** (stored.itemsize - 1), float(dtypes.white(stored))
    if photometric == CIELAB:
        lab = signed_lab(samples) * np.array([100 / top, 1 / unit, 1 / unit], np.float32)
    else:
        lab = samples.view(stored) * np.array([100 / 255, 1, 1], np.float32) / unit
        lab[..., 1:] -= 128
    roots = (lab[..., :1] + 16) / 116 + lab[..., [1, 0, 2]] * np.array(
        [1 / 500, 0, -1 / 200], np.float32
    )
    shares = np.where(roots > 6 / 29, roots**3, 3 * (6 / 29) ** 2 * (roots - 4 / 29))
    white, screen = _xyz(_rationals(fields, _WHITE_POINT, _D50)), _xyz(_D65)
    adaptation = np.linalg.solve(
        _BRADFORD, ((_BRADFORD @ screen) / (_BRADFORD @ white))[:, None] * _BRADFORD
    )
    primaries = np.column_stack(list(map(_xyz, _SRGB_PRIMARIES)))
    to_rgb = np.linalg.solve(primaries * np.linalg.solve(primaries, screen), adaptation * white)
    return dtypes.cast(np, srgb_coded(shares @ to_rgb.T.astype(np.float32)) * top, stored)


def ycbcr_to_rgb(samples: Array, fields: ifd.Directory) -> Array:
    """Three stored samples as RGB of the same type."""
    top = float(dtypes.white(samples.dtype))
    middle = (top + 1) / 2
    red, green, blue = _rationals(fields, _LUMA, (0.299, 0.587, 0.114))
    black, white = (
        _rationals(fields, _REFERENCE, (0, top, middle, top, middle, top)).reshape(3, 2).T
    )
    scales = np.array([top, middle - 1, middle - 1]) / (white - black)
    from_cb, from_cr = 2 - 2 * blue, 2 - 2 * red
    to_rgb = np.array(
        [[1, 0, from_cr], [1, -blue * from_cb / green, -red * from_cr / green], [1, from_cb, 0]]
    )
    rgb = (samples - black.astype(np.float32)) @ (to_rgb * scales).T.astype(np.float32)
    return dtypes.cast(np, rgb, samples.dtype)


def first_bytes(page: Any) -> bytes:
    """The start of a page's first strip or tile that was written, as it is stored."""
    handle = page.parent.filehandle
    handle.seek(next((offset for offset in page.dataoffsets if offset), 0))
    return bytes(handle.read(_HEADER_BYTES))


def _segment(page: Any, index: int) -> Array:
    handle = page.parent.filehandle
    handle.seek(page.dataoffsets[index])
    decompress = tifffile.TIFF.DECOMPRESSORS[page.keyframe.compression]
    return np.frombuffer(decompress(handle.read(page.databytecounts[index])), np.uint8)


def subsampling(page: Any, fields: ifd.Directory) -> tuple[int, int]:
    """Pixels to a chroma sample, across and down. Without the tag it should be 2, and often is not."""
    if _SUBSAMPLING in fields:
        across, down = fields[_SUBSAMPLING].value
        return across, down
    is_full = page.planarconfig != 1 or len(_segment(page, 0)) >= np.prod(page.chunks)
    return (1, 1) if is_full else (2, 2)


def upsampled(page: Any, across: int, down: int) -> Array:
    """A subsampled page, which is stored as blocks of luma, each followed by one Cb and one Cr."""
    key = page.keyframe
    if (key.bitspersample, key.samplesperpixel, key.planarconfig, key.predictor) != (8, 3, 1, 1):
        raise ValueError(
            "subsampled YCbCr is supported with 8 bits, interleaved, without a predictor"
        )
    samples = np.empty(key.shape, np.uint8)
    height, width = key.chunks[:2]
    corners = np.ndindex(-(-key.imagelength // height), -(-key.imagewidth // width))
    for index, (row, column) in enumerate(corners):
        area = samples[row * height :, column * width :][:height, :width]
        shape = -(-len(area) // down), -(-width // across), across * down + 2
        data = _segment(page, index)
        if len(data) < np.prod(shape):
            raise ValueError("it is truncated")
        blocks = data[: np.prod(shape)].reshape(shape)
        luma = blocks[..., :-2].reshape(*shape[:2], down, across).swapaxes(1, 2)
        chroma = blocks[..., -2:].repeat(down, 0).repeat(across, 1)
        area[...] = np.dstack([luma.reshape(chroma.shape[:2]), chroma])[
            : len(area), : area.shape[1]
        ]
    return samples
