"""Any N-D window, seen as the kernels see it: outer axes, rows, and interleaved pixels."""

import math
from typing import NamedTuple

from gpufilt._base.typing import Shape
from gpufilt._graph.primitives import Window


class Layout(NamedTuple):
    """Per-axis values after merging runs of unfiltered axes. The last two are y and x."""

    shape: Shape
    out_shape: Shape
    size: Shape
    before: Shape
    step: Shape
    channels: int
    axes: tuple[int | None, ...]  # The array axis behind each filtered one.

    @property
    def planes(self) -> int:
        """How many planes one window reads."""
        return math.prod(self.size[:-2])

    def without_lengths(self) -> "Layout":
        """For what is to serve every size."""
        return self._replace(shape=(), out_shape=())

    @property
    def is_planar(self) -> bool:
        """Whether only y and x are filtered."""
        return all(axis is None for axis in self.axes[:-2])


def layout_of(shape: Shape, window: Window, max_channels: int) -> Layout:
    """Trailing unfiltered axes count as channels up to `max_channels`, and as x beyond."""
    out_shape, filtered = window.output_shape(shape), window.axes
    groups: list[tuple[int, int, int, int, int, int | None]] = []
    for axis, length in enumerate(shape):
        if axis in filtered:
            geometry = window.size[axis], window.lead[axis], window.step[axis]
            groups.append((length, out_shape[axis], *geometry, axis))
        elif length > 1:
            if groups and groups[-1][-1] is None:
                length *= groups.pop()[0]
            groups.append((length, length, 1, 0, 1, None))
    channels = 1
    if len(groups) > 1 and groups[-1][-1] is None and groups[-1][0] <= max_channels:
        channels = groups.pop()[0]
    groups[:0] = [(1, 1, 1, 0, 1, None)] * (2 - len(groups))
    lengths, out_lengths, size, before, step, axes = zip(*groups, strict=True)
    return Layout(lengths, out_lengths, size, before, step, channels, axes)
