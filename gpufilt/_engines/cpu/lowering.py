"""Rewrites a graph into nodes that the C++ stages can compute."""

import math
from collections.abc import Mapping

from gpufilt._base.typing import Shape
from gpufilt._engines.compiled.layout import Layout
from gpufilt._engines.compiled.splitting import Splittable, Splitter
from gpufilt._engines.cpu import long_masks
from gpufilt._engines.cpu.rows import layout, row_axis
from gpufilt._engines.cpu.whole_pixels import with_channels_last
from gpufilt._graph import nodes, ops, per_image
from gpufilt._graph import primitives as p
from gpufilt._graph.graph import Graph
from gpufilt._graph.nodes import Node
from gpufilt._graph.values import Value

_LARGEST_FUSED_WINDOW = 1 << 18  # Beyond it a ring of rows outgrows the temporary that it saves.


def _fuses(op: Splittable, geometry: Layout) -> bool:
    height, width = geometry.size[-2:]
    if isinstance(op, p.Separable) and long_masks.is_long(op):
        return min(height, width) == 1 and len(op.terms) == 1 and not (op.keep or op.magnitude)
    return min(height, width) == 1 or height * width * geometry.channels <= _LARGEST_FUSED_WINDOW


_splitter = Splitter(layout, _fuses, long_masks.is_precise)


def takes_per_image(node: Node) -> bool:
    """Whether one kernel does all of each image's filter."""
    assert isinstance(node.op, p.PerImage)
    op, shape = per_image.widest(node.op), node.shape
    return (
        row_axis(shape) > 0
        and not long_masks.has_long_mask(op)
        and _splitter.is_one_kernel(op, shape)
    )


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


def _is_widened(codes: Node) -> bool:
    if codes.op != nodes.Pointwise("cast"):
        return False
    return codes.operands[0].dtype.name in ("uint8", "uint16", "int16")


def lowered(graph: Graph, strided: Mapping[int, Shape]) -> Graph:
    """`strided` has the slots of the inputs that are not contiguous, and the order of their axes."""

    def rewrite(node: Node) -> Node:
        op = node.op
        if isinstance(op, nodes.Input) and op.slot in strided:
            return _packed(node, strided[op.slot])
        if isinstance(op, p.Extreme) and op.channel is not None:
            return with_channels_last(node)
        if isinstance(op, p.PixelRank) and node.operands[0].dtype.kind == "f":
            # Keys tell -0.0 from 0.0, which compare equal.
            op = op._replace(window=op.window._replace(cval=op.window.cval + 0))
            return ops.apply(op, Value(node.operands[0]) + 0, node.dtype).node
        if isinstance(op, nodes.Count) and _is_widened(codes := node.operands[0]):
            return nodes.node(op, codes.operands, node.shape, node.dtype)
        if isinstance(op, nodes.Pointwise) and any(
            operand.shape not in ((), node.shape) for operand in node.operands
        ):
            operands = [_along_rows(operand, node.shape) for operand in node.operands]
            return nodes.node(op, operands, node.shape, node.dtype)
        return _splitter.split(node)

    if not any(long_masks.has_long_mask(node.op) for node in graph.nodes):
        return graph.rewritten(rewrite).with_own_outputs()
    split = graph.rewritten(long_masks.without_shrink).rewritten(rewrite)
    return split.rewritten(long_masks.down_the_columns).with_own_outputs()
