"""Rewrites a graph into nodes that the C++ stages can compute."""

import math
from collections.abc import Mapping
from functools import lru_cache

from gpufilt._base.typing import DType, Shape
from gpufilt._engines.compiled.layout import Layout, layout_of
from gpufilt._engines.compiled.precision import needs_float64
from gpufilt._engines.compiled.splitting import Splittable, Splitter
from gpufilt._engines.cpu.arithmetic import blocks_need_float64
from gpufilt._engines.cpu.blocked_masks import SHORTEST, blocked
from gpufilt._graph import nodes, ops
from gpufilt._graph import primitives as p
from gpufilt._graph.graph import Graph
from gpufilt._graph.nodes import Node
from gpufilt._graph.values import Value

_SHORT_AXES = 64  # As in region.hpp.
_LARGEST_FUSED_WINDOW = 1 << 18  # Beyond it a ring of rows outgrows the temporary that it saves.


@lru_cache(maxsize=256)
def row_axis(shape: Shape) -> int:
    """Where a row starts: at the last long axis, with the short ones, such as channels, after it."""
    return next((a for a in range(len(shape) - 1, 0, -1) if math.prod(shape[a:]) > _SHORT_AXES), 0)


def layout(shape: Shape, window: p.Window) -> Layout:
    """The kernels step over any axes that lie between the filtered ones."""
    return _layout(shape, window._replace(cval=0) if window.cval else window)


@lru_cache(maxsize=256)
def _layout(shape: Shape, window: p.Window) -> Layout:
    filtered = window.axes
    after = filtered[-1] + 1 if filtered else 0
    order = (*(a for a in range(after) if a not in filtered), *filtered, *range(after, len(shape)))
    found = layout_of(tuple(shape[a] for a in order), window.transposed(order), _SHORT_AXES)
    return found._replace(axes=tuple(None if a is None else order[a] for a in found.axes))


def _is_long(op: Splittable) -> bool:
    window = op.window
    is_plain = isinstance(op, p.Separable) and window.mode != "shrink" and max(window.step) == 1
    return is_plain and max(window.size) >= SHORTEST


def is_one_long_mask(op: p.Separable) -> bool:
    """Whether the methods for long masks can take it."""
    is_bare = len(op.terms) == len(op.window.axes) == 1 and not (op.magnitude or op.keep)
    return is_bare and _is_long(op)


def _is_blocked(op: p.Separable, source: DType, result: DType) -> bool:
    precise = blocks_need_float64(op, source, result)
    masks = [mask for term in op.terms for mask in term.masks if mask is not None]
    return all(len(mask) < SHORTEST or blocked(mask, precise=precise) for mask in masks)


def _is_precise(op: p.Separable | p.BoxMean, source: DType, result: DType) -> bool:
    if isinstance(op, p.Separable) and _is_long(op) and _is_blocked(op, source, result):
        return blocks_need_float64(op, source, result)
    return needs_float64(op, source, result)


def _fuses(op: Splittable, geometry: Layout) -> bool:
    height, width = geometry.size[-2:]
    if _is_long(op) and isinstance(op, p.Separable):
        return min(height, width) == 1 and len(op.terms) == 1 and not (op.keep or op.magnitude)
    return min(height, width) == 1 or height * width * geometry.channels <= _LARGEST_FUSED_WINDOW


def _down_the_columns(node: Node) -> Node:
    """A smooth mask along the rows as one down the columns of the transposed image."""
    op, (source,) = node.op, node.operands
    assert isinstance(op, p.Separable)
    (axis,), order = op.window.axes, list(range(len(node.shape)))
    other = max(order[:axis], key=node.shape.__getitem__, default=axis)
    is_along_rows = axis >= row_axis(node.shape) and node.shape[other] > _SHORT_AXES
    if other == axis or not is_along_rows or not _is_blocked(op, source.dtype, node.dtype):
        return node
    order[axis], order[other] = other, axis
    term = op.terms[0]._replace(masks=tuple(op.terms[0].masks[a] for a in order))
    turned = op._replace(window=op.window.transposed(tuple(order)), terms=(term,))
    result = ops.apply(turned, ops.permute(Value(source), tuple(order)), node.dtype)
    return ops.permute(result, tuple(order)).node


def _packed(node: Node, order: Shape) -> Node:
    """An input whose axes lie in memory in this order, with packed rows. Its array comes in that order."""
    stored = nodes.node(node.op, (), tuple(node.shape[axis] for axis in order), node.dtype)
    maps = tuple(map(nodes.AxisMap, order))
    return nodes.node(nodes.Remap(maps), [stored], node.shape, node.dtype)


def _along_rows(operand: Node, shape: Shape) -> Node:
    """A pointwise stage's operand, which must be broadcast along all of a row or none of it."""
    row = row_axis(shape)
    if math.prod(operand.shape[row:]) == 1:
        return operand
    return nodes.broadcast(operand, operand.shape[:row] + shape[row:])


def lowered(graph: Graph, strided: Mapping[int, Shape]) -> Graph:
    """`strided` has the slots of the inputs that are not contiguous, and the order of their axes."""
    splitter = Splitter(layout, _fuses, _is_precise)

    def rewrite(node: Node) -> Node:
        op = node.op
        if isinstance(op, nodes.Input) and op.slot in strided:
            return _packed(node, strided[op.slot])
        if isinstance(op, p.Extreme) and op.channel is not None:
            # Repeating the edge of a box adds no candidate, and moves none ahead of another.
            window = op.window._replace(mode="nearest") if op.window.mode == "shrink" else op.window
            return ops.apply(op._replace(window=window), Value(node.operands[0])).node
        if isinstance(op, p.PixelRank) and node.operands[0].dtype.kind == "f":
            # Keys tell -0.0 from 0.0, which compare equal.
            op = op._replace(window=op.window._replace(cval=op.window.cval + 0))
            return ops.apply(op, Value(node.operands[0]) + 0, node.dtype).node
        if isinstance(op, nodes.Pointwise) and any(
            operand.shape not in ((), node.shape) for operand in node.operands
        ):
            operands = [_along_rows(operand, node.shape) for operand in node.operands]
            return nodes.node(op, operands, node.shape, node.dtype)
        return splitter.split(node)

    def turn(node: Node) -> Node:
        is_long = isinstance(node.op, p.Separable) and is_one_long_mask(node.op)
        return _down_the_columns(node) if is_long else node

    has_long = any(isinstance(n.op, p.Separable) and _is_long(n.op) for n in graph.nodes)
    graph = graph.rewritten(rewrite)
    return (graph.rewritten(turn) if has_long else graph).with_own_outputs()
