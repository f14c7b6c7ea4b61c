"""Rewrites a graph into nodes that the C++ stages can compute."""

import math
from collections.abc import Collection
from functools import lru_cache

from gpufilt._base.typing import Shape
from gpufilt._engines.compiled.layout import Layout, layout_of
from gpufilt._engines.compiled.splitting import Splittable, Splitter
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


def _fuses(op: Splittable, geometry: Layout) -> bool:
    height, width = geometry.size[-2:]
    return min(height, width) == 1 or height * width * geometry.channels <= _LARGEST_FUSED_WINDOW


def _along_rows(operand: Node, shape: Shape) -> Node:
    """A pointwise stage's operand, which must be broadcast along all of a row or none of it."""
    row = row_axis(shape)
    if math.prod(operand.shape[row:]) == 1:
        return operand
    return nodes.broadcast(operand, operand.shape[:row] + shape[row:])


def lowered(graph: Graph, strided: Collection[int]) -> Graph:
    """`strided` are the slots of the inputs whose rows may not be contiguous."""
    splitter = Splitter(layout, _fuses)

    def rewrite(node: Node) -> Node:
        op = node.op
        if isinstance(op, nodes.Input) and op.slot in strided:
            return nodes.copy_of(node)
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

    return graph.rewritten(rewrite).with_own_outputs()
