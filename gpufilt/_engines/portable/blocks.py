"""Cuts work into blocks with their halos, which bounds the portable engine's temporaries."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpufilt._base import borders, dtypes
from gpufilt._base.arrays import constant_like, namespace, oriented
from gpufilt._base.typing import Array, DType, Footprint, Shape
from gpufilt._graph.primitives import Window

ELEMENTS_PER_BLOCK = 1 << 19


class Block(NamedTuple):
    """Every input that some outputs need, with the border applied; `shrink` gives zeros."""

    values: Array
    shape: Shape  # Of the outputs.
    inside: list[Footprint]  # Per axis, which positions are within the image.

    def shifted(self, offset: Shape) -> Array:
        """The value at one offset within the window, for every output."""
        return self.values[tuple(slice(o, o + n) for o, n in zip(offset, self.shape, strict=True))]

    def under(self, footprint: Footprint) -> Iterator[Array]:
        """`shifted` for each element of a footprint."""
        return (self.shifted(tuple(offset)) for offset in np.argwhere(footprint).tolist())

    def windows(self, values: Array, footprint: Footprint) -> Array:
        """`values`, laid out as the block's own, with one more axis that lists each window."""
        xp, padded = namespace(values), tuple(values.shape)
        corners = np.ravel_multi_index(tuple(np.indices(self.shape)), padded)
        offsets = np.ravel_multi_index(np.nonzero(footprint), padded)
        indices = constant_like(corners[..., None], values) + constant_like(offsets, values)
        gathered = xp.take(xp.reshape(values, (-1,)), xp.reshape(indices, (-1,)))
        return xp.reshape(gathered, (*self.shape, len(offsets)))

    def inside_mask(self) -> Array:
        """Which of `values` are within the image."""
        mask = np.ones(self.values.shape, bool)
        for axis, inside in enumerate(self.inside):
            mask &= oriented(inside, axis, mask.ndim)
        return constant_like(mask, self.values)


def by_blocks(
    image: Array,
    window: Window,
    working: DType,
    compute: Callable[[Block], Array],
    copies: int = 1,
    *,
    whole_pixels: bool = False,
) -> Array:
    """Assemble compute(block) over the output, where it holds `copies` values per output.

    With `whole_pixels` the last axis is never split.
    """
    xp = namespace(image)

    def solve(outputs: list[range]) -> Array:
        shape = tuple(map(len, outputs))
        # Splitting an axis that is already shorter than the window saves little but halo.
        room = [n / (k if copies == 1 else 1) for n, k in zip(shape, window.size, strict=True)]
        axis = room.index(max(room[: -1 if whole_pixels else None]))
        if math.prod(shape) * copies > ELEMENTS_PER_BLOCK and room[axis] >= 2:
            halves = outputs[axis][: shape[axis] // 2], outputs[axis][shape[axis] // 2 :]
            parts = [solve([*outputs[:axis], half, *outputs[axis + 1 :]]) for half in halves]
            return xp.concat(parts, axis=axis)
        spans = [
            (r[0] * step - lead, r[-1] * step - lead + size)
            for r, step, lead, size in zip(
                outputs, window.step, window.lead, window.size, strict=True
            )
        ]
        inside = [borders.inside(*span, n) for span, n in zip(spans, image.shape, strict=True)]
        is_filled = window.mode in ("constant", "shrink")
        values = borders.extended(image, spans, "nearest" if is_filled else window.mode, 0)
        values = dtypes.cast(xp, values, working)
        for axis in window.axes if is_filled else ():
            keep = oriented(inside[axis], axis, image.ndim)
            values = borders.filled_outside(values, keep, window.cval)
        return compute(Block(values, shape, inside))

    return solve([range(n) for n in window.output_shape(tuple(image.shape))])
