"""The border rules, as index arithmetic."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpufilt._base import dtypes
from gpufilt._base.arrays import along, constant_like, namespace, oriented
from gpufilt._base.typing import Array

PADDING_MODES = ("reflect", "mirror", "nearest", "wrap", "constant")
# The kernels know a border by its position here.
KERNEL_MODES = (*PADDING_MODES, "shrink")
SIGNED_MODES = (*PADDING_MODES, "valid", "frame")
MODES = (*KERNEL_MODES, "valid", "frame")


def period(length: int, mode: str) -> int | None:
    """After how many positions an extended axis repeats, if it does."""
    return {"reflect": 2 * length, "mirror": max(2 * length - 2, 1), "wrap": length}.get(mode)


def source_indices(positions: NDArray[np.intp], length: int, mode: str) -> NDArray[np.intp]:
    """The pixel that stands at each position; the nearest one where the mode names none."""
    cycle = period(length, mode)
    if cycle is None:
        return np.clip(positions, 0, length - 1)
    positions = positions % cycle
    return np.where(positions < length, positions, cycle - positions - (mode == "reflect"))


def inside(start: int, stop: int, length: int) -> NDArray[np.bool_]:
    """Which positions are within the axis."""
    positions = np.arange(start, stop)
    return (positions >= 0) & (positions < length)


def extended(image: Array, spans: Sequence[tuple[int, int]], mode: str, cval: float) -> Array:
    """The region from start to stop on each axis, continued past the edges by the mode."""
    lengths = image.shape
    crossing = [
        axis for axis, (start, stop) in enumerate(spans) if start < 0 or stop > lengths[axis]
    ]
    for axis, (start, stop) in enumerate(spans):
        if axis not in crossing:
            image = image[along(axis, slice(start, stop))]
    for axis in sorted(crossing, key=lambda a: (spans[a][1] - spans[a][0]) / lengths[a]):
        image = taken(image, axis, np.arange(*spans[axis]), mode, cval)
    return image


def taken(image: Array, axis: int, positions: NDArray[np.intp], mode: str, cval: float) -> Array:
    """The pixels at these positions along an axis, which the mode continues past its edges."""
    indices = source_indices(positions, image.shape[axis], mode)
    image = namespace(image).take(image, constant_like(indices, image), axis=axis)
    if mode != "constant":
        return image
    return filled_outside(image, oriented(indices == positions, axis, image.ndim), cval)


def filled_outside(image: Array, keep: NDArray[np.bool_], value: float) -> Array:
    """`image` with `value` wherever the broadcastable host mask is false."""
    fill = constant_like(np.asarray(value, dtypes.of(image)), image)
    return namespace(image).where(constant_like(keep, image), image, fill)
