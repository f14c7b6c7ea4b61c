"""How the C++ stages see an array: as rows of pixels."""

import math

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.typing import Shape
from gpufilt._engines.compiled.layout import Layout, layout_of
from gpufilt._graph import channels, nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node

SHORT_AXES = 64  # As in region.hpp.
_MOST_CHANNELS = 4  # That one load takes apart.


class Shapes:
    """The distinct shapes in a pass, which is all of it that a new size changes."""

    def __init__(self, own: Shape) -> None:
        self.listed: tuple[Shape, ...] = (own,)
        self._places = {nodes.key_of(own): 0}

    def place_of(self, shape: Shape) -> int:
        """Among them."""
        place = self._places.setdefault(nodes.key_of(shape), len(self.listed))
        if place == len(self.listed):
            self.listed += (shape,)
        return place


def row_axis(shape: Shape) -> int:
    """Where a row starts: at the last long axis, with the short ones, such as channels, after it."""
    elements = 1
    for axis in range(len(shape) - 1, 0, -1):
        elements *= shape[axis]
        if elements > SHORT_AXES:
            return axis
    return 0


def is_level(operand: Shape, shape: Shape) -> bool:
    """Whether an operand that is broadcast to a shape has one value for each of its rows."""
    return bool(math.prod(operand[row_axis(shape) :]) == 1)


def layout(shape: Shape, window: p.Window) -> Layout:
    """The kernels step over any axes that lie between the filtered ones."""
    filtered = window.axes
    after = filtered[-1] + 1 if filtered else 0
    order = (*(a for a in range(after) if a not in filtered), *filtered, *range(after, len(shape)))
    found = layout_of(tuple(shape[a] for a in order), window.transposed(order), SHORT_AXES)
    return found._replace(axes=tuple(None if a is None else order[a] for a in found.axes))


def channel_of(node: Node) -> int | None:
    """The index, if a node is one channel of its operand's interleaved pixels."""
    if not isinstance(node.op, nodes.Remap) or not node.op.maps:
        return None
    (*pixels, last), source = node.op.maps, node.operands[0].shape
    if last.axis is not None and node.shape[last.axis] > 1:
        return None
    if tuple(pixels) != nodes.identity_maps(len(pixels)) or last.repeat > 1:
        return None
    if node.shape not in (source[:-1], (*source[:-1], 1)) or not 1 < source[-1] <= _MOST_CHANNELS:
        return None
    is_interleaved = row_axis(source) == row_axis(node.shape) < len(pixels)
    return int(last.start) if is_interleaved and 0 <= last.start < source[-1] else None


def is_channel_average(node: Node) -> bool:
    """Whether it is one over interleaved channels, of types that channel_sums.hpp takes."""
    if not channels.is_average(node):
        return False
    (source,), last = node.operands, len(node.shape) - 1
    if not 1 < source.shape[last] <= _MOST_CHANNELS or node.shape[last] > 1:
        return False
    is_interleaved = row_axis(source.shape) == row_axis(node.shape) < last
    is_narrow = source.dtype in (dtypes.UINT8, np.uint16, dtypes.FLOAT32)
    return (
        is_interleaved and is_narrow and dtypes.working(source.dtype, node.dtype) == dtypes.FLOAT32
    )


def is_instruction(node: Node) -> bool:
    """Whether it is computed within a pointwise program."""
    if isinstance(node.op, nodes.Pointwise):
        return True
    return channel_of(node) is not None or is_channel_average(node)


def resampled_axes(node: Node, op: p.Polyphase) -> tuple[int, int]:
    """Those of the kernel's rows and columns. The rows' is -1 if there is none before the other."""
    axes = op.resampled_axes
    columns = max(row_axis(node.shape), row_axis(node.operands[0].shape), axes[-1])
    return max((axis for axis in axes if axis < columns), default=columns - 1), columns
