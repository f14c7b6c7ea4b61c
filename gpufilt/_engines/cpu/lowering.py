"""Rewrites a graph into nodes that the C++ stages can compute."""

import functools
from collections.abc import Sequence

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.typing import Shape
from gpufilt._engines.base import Lowering
from gpufilt._engines.compiled.layout import Layout
from gpufilt._engines.compiled.splitting import Splittable, Splitter
from gpufilt._engines.cpu import long_masks
from gpufilt._engines.cpu.rows import is_channel_average, is_level, layout, resampled_axes, row_axis
from gpufilt._engines.cpu.whole_pixels import with_channels_last
from gpufilt._graph import nodes, ops, resampling
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node
from gpufilt._graph.values import Value

_LARGEST_FUSED_WINDOW = 1 << 18  # Beyond it a ring of rows outgrows the temporary that it saves.


def _fuses(op: Splittable, geometry: Layout) -> bool:
    height, width = geometry.size[-2:]
    if isinstance(op, p.Separable) and long_masks.is_long(op):
        return 1 in (height, width) and len(op.terms) == 1 and not (op.keep or op.magnitude)
    return 1 in (height, width) or height * width * geometry.channels <= _LARGEST_FUSED_WINDOW


_splitter = Splitter(layout, _fuses, long_masks.is_precise)


def _with_packed_rows(orders: Sequence[Shape | None], node: Node) -> Node:
    """An input whose axes lie in memory in some order. Its array comes in that order."""
    if not isinstance(node.op, nodes.Input) or (order := orders[node.op.slot]) is None:
        return node
    stored = nodes.node(node.op, (), tuple(node.shape[axis] for axis in order), node.dtype)
    maps = tuple(map(nodes.AxisMap, order))
    return nodes.node(nodes.Remap(maps), [stored], node.shape, node.dtype)


def _with_channels_last(node: Node) -> Node:
    has_whole_pixels = isinstance(node.op, p.Extreme) and node.op.channel is not None
    return with_channels_last(node) if has_whole_pixels else node


def _with_one_zero(node: Node) -> Node:
    """Keys tell -0.0 from 0.0, which compare equal."""
    if not (isinstance(op := node.op, p.PixelRank) and node.operands[0].dtype.kind == "f"):
        return node
    op = op._replace(window=op.window._replace(cval=op.window.cval + 0))
    return ops.apply(op, Value(node.operands[0]) + 0, node.dtype).node


def _with_narrow_codes(node: Node) -> Node:
    if not isinstance(node.op, nodes.Count) or node.operands[0].op != nodes.Pointwise("cast"):
        return node
    (narrow,) = node.operands[0].operands
    if narrow.dtype not in (dtypes.UINT8, np.uint16, dtypes.INT16):
        return node
    return nodes.node(node.op, [narrow], node.shape, node.dtype)


def _averaged_in_float32(node: Node) -> Node:
    """Only bytes have a loop that rounds an average across the channels."""
    if not is_channel_average(node) or node.dtype == node.operands[0].dtype == dtypes.UINT8:
        return node
    average = nodes.node(node.op, node.operands, node.shape, dtypes.FLOAT32)
    return ops.convert(Value(average), node.dtype).node


def _outer_axes_one_by_one(node: Node) -> Node:
    """A kernel resamples a row, and one axis before it."""
    if not isinstance(op := node.op, p.Polyphase):
        return node
    *first, last = op.resampled_axes
    if not first or resampled_axes(node, op)[1] == last:
        return node
    return resampling.first_axes_apart(node, op, 1)


def _split(node: Node) -> Node:
    has_whole_pixels = isinstance(node.op, p.Extreme) and node.op.channel is not None
    return node if has_whole_pixels else _splitter.split(node)


def _along_rows(node: Node) -> Node:
    """A pointwise stage's operands must be broadcast along all of a row, or none of it."""
    if not isinstance(node.op, nodes.Pointwise):
        return node
    if all(operand.shape in ((), node.shape) for operand in node.operands):
        return node
    row = row_axis(node.shape)
    operands = [
        x if is_level(x.shape, node.shape) else nodes.broadcast(x, x.shape[:row] + node.shape[row:])
        for x in node.operands
    ]
    return nodes.node(node.op, operands, node.shape, node.dtype)


def lowerings(orders: Sequence[Shape | None]) -> list[Lowering]:
    """`orders` has, for each input that is not contiguous, the order of its axes in memory."""
    return [
        Lowering("pack the rows of views", functools.partial(_with_packed_rows, orders)),
        Lowering("put whole pixels' channels last", _with_channels_last),
        Lowering("make the two zeros one", _with_one_zero),
        Lowering("count narrow codes as they are", _with_narrow_codes),
        Lowering("average channels in float32", _averaged_in_float32),
        Lowering("resample outer axes one by one", _outer_axes_one_by_one),
        Lowering("divide long shrunk averages by their shares", long_masks.without_shrink),
        Lowering("split windows among kernels", _split),
        Lowering("turn long masks down the columns", long_masks.down_the_columns),
        Lowering("broadcast along whole rows", _along_rows),
    ]
