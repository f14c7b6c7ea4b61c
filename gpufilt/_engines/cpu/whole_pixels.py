"""Brings `keep_color` into the form that whole_pixels.cpp takes: planes, with the channels last."""

from gpufilt._base.typing import Shape
from gpufilt._graph import ops
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node
from gpufilt._graph.values import Value


def pixel_order(op: p.Extreme) -> Shape:
    """The batch's axes, the filtered ones, and the channels."""
    assert op.channel is not None
    last = (*op.window.axes, op.channel)
    return (*(axis for axis in range(len(op.window.size)) if axis not in last), *last)


def with_channels_last(node: Node) -> Node:
    """An `Extreme` of whole pixels in the kernel's order of axes, between two transpositions."""
    op = node.op
    assert isinstance(op, p.Extreme)
    order = pixel_order(op)
    window = op.window.transposed(order)
    turned = op._replace(
        # Repeating the edge of a box adds no candidate, and moves none ahead of another.
        window=window._replace(mode="nearest") if window.mode == "shrink" else window,
        footprint=None if op.footprint is None else op.footprint.transpose(order),
        channel=len(order) - 1,
    )
    result = ops.apply(turned, ops.permute(Value(node.operands[0]), order))
    return ops.permute(result, tuple(map(order.index, range(len(order))))).node
