"""Rewrites a graph into nodes that the CUDA kernels can compute."""

from gpufilt._base import dtypes
from gpufilt._base.typing import Shape
from gpufilt._engines.compiled.layout import Layout, layout_of
from gpufilt._engines.compiled.precision import float32_is_exact
from gpufilt._engines.compiled.splitting import Splittable, Splitter
from gpufilt._engines.cuda import separable
from gpufilt._graph import nodes, ops
from gpufilt._graph import primitives as p
from gpufilt._graph.graph import Graph
from gpufilt._graph.nodes import Node
from gpufilt._graph.values import Value

_FUSED_CHANNELS = 4
_MOST_PARTS = 16  # Of a concatenation, each of which is a kernel's argument.


def fused_layout(shape: Shape, window: p.Window) -> Layout:
    """The geometry for the kernel that filters y and x together."""
    return layout_of(shape, window, _FUSED_CHANNELS)


def is_plain_line(op: p.Separable) -> bool:
    """Whether it is one mask along one axis, and no more."""
    return len(op.window.axes) == len(op.terms) == 1 and not op.magnitude and not op.keep


def _fuses(op: Splittable, layout: Layout) -> bool:
    if not isinstance(op, p.Separable):
        return max(layout.size) <= separable.LARGEST_FUSED_BOX or min(layout.size[-2:]) == 1
    return max(layout.size) <= separable.LARGEST_FUSED_MASK or is_plain_line(op)


def _rewritten(node: Node) -> Node:
    op, operands = node.op, list(map(Value, node.operands))
    if isinstance(op, nodes.Concat):
        while len(operands) > _MOST_PARTS:
            starts = range(0, len(operands), _MOST_PARTS)
            operands = [ops.concat(operands[i : i + _MOST_PARTS], op.axis) for i in starts]
        return ops.concat(operands, op.axis).node
    if isinstance(op, p.Separable) and max(op.window.step) > 1:
        dense = op._replace(window=op.window._replace(step=(1,) * len(node.shape)))
        whole = _rewritten(ops.apply(dense, operands[0], node.dtype).node)
        return ops.subsample(Value(whole), op.window.step).node
    if isinstance(op, p.Ridges):  # Its kernel is given the gradient.
        real = dtypes.FLOAT32 if float32_is_exact(op, operands[0].dtype) else dtypes.FLOAT64
        slopes = (p.Separable(op.window, (term,), skip_zeros=True) for term in op.terms)
        gradient = [_rewritten(ops.apply(slope, operands[0], real).node) for slope in slopes]
        return nodes.node(op, gradient, node.shape, node.dtype)
    if isinstance(op, p.Hysteresis):  # Its kernel upgrades the ridges.
        strong: Value = ops.apply(op, operands[0]) == p.STRONG_RIDGE
        return strong.node
    return Splitter(fused_layout, _fuses).split(ops.spelt_out(node))


def lowered(graph: Graph) -> Graph:
    """An equivalent graph."""
    return graph.rewritten(_rewritten).with_own_outputs()
