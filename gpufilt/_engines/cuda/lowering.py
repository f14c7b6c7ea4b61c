"""Rewrites a graph into nodes that the CUDA kernels can compute."""

import math

from gpufilt._base import dtypes
from gpufilt._base.typing import DType, Shape
from gpufilt._engines.base import Lowering
from gpufilt._engines.compiled.layout import Layout
from gpufilt._engines.compiled.precision import needs_float64
from gpufilt._engines.compiled.splitting import Splittable, Splitter
from gpufilt._engines.cuda import separable
from gpufilt._engines.cuda.fixed_point import FixedPoint, fixed_point_for
from gpufilt._engines.cuda.tiles import tiled_layout
from gpufilt._graph import nodes, ops
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node
from gpufilt._graph.values import Value

_MOST_PARTS = 16  # Of a concatenation, each of which is a kernel's argument.


def real_for(
    op: p.Separable | p.BoxMean | p.Dense | p.Weighted, source: DType, result: DType
) -> DType:
    """The float type that the kernels need. They add long masks in two levels."""
    is_precise = needs_float64(op, source, result, in_two_levels=not isinstance(op, p.BoxMean))
    return dtypes.FLOAT64 if is_precise else dtypes.FLOAT32


def fixed_point(node: Node) -> FixedPoint | None:
    """The fixed point in which one kernel can compute a node, if that is wanted."""
    if isinstance(node.op, p.BoxMean):
        layout = separable.fused_layout(node.operands[0].shape, node.op.window)
        if not (layout.is_planar and separable.fits(node.op, layout)):
            return None
    return fixed_point_for(node)


def by_column(shape: Shape, window: p.Window) -> Shape:
    """The order of axes in which the dense kernel takes weights from the host."""
    order, (y, x) = list(range(len(shape))), tiled_layout(shape, window).axes[-2:]
    if y is not None and x is not None:
        order[y], order[x] = x, y
    return tuple(order)


def _fuses(op: Splittable, layout: Layout) -> bool:
    is_line = op.is_one_mask if isinstance(op, p.Separable) else len(op.window.axes) == 1
    return is_line or separable.fits(op, layout)


def takes_per_image(node: Node, op: p.Weighted) -> bool:
    """Whether the fused kernel can take the window, with each of its planes in one image."""
    layout = separable.fused_layout(node.shape, op.window)
    is_planar = layout.axes[-2:] == op.window.axes
    return is_planar and separable.fits(p.Separable(op.window, ()), layout)


def _is_precise(op: p.Separable | p.BoxMean, source: DType, result: DType) -> bool:
    return real_for(op, source, result) == dtypes.FLOAT64


def _with_ready_weights(node: Node) -> Node:
    if not isinstance(op := node.op, p.Weighted):
        return node
    image, weights = map(Value, node.operands)
    if op.is_per_image:
        table = ops.convert(
            weights, dtypes.working(real_for(op, image.dtype, node.dtype), weights.dtype)
        )
        return nodes.node(op, [image.node, table.node], node.shape, node.dtype)
    if fixed := fixed_point(node):  # Scaling by a power of two is exact in any float type.
        real = dtypes.FLOAT64 if weights.dtype == dtypes.FLOAT64 else dtypes.FLOAT32
        weights = ops.convert(weights.astype(real) * float(fixed.denominator), fixed.dtype)
    else:
        weights = ops.convert(weights, real_for(op, image.dtype, node.dtype))
    return nodes.node(op, [image.node, weights.node], node.shape, node.dtype)


def _on_padding(node: Node) -> Node:
    if not isinstance(op := node.op, p.NonFlat | p.Bilateral) or op.window.mode == "valid":
        return node
    image, window = Value(node.operands[0]), op.window
    if window.mode == "constant" and window.cval:  # The image's type may not hold it.
        image = ops.convert(image, dtypes.working(image.dtype, node.dtype))
    inside = op._replace(window=window._replace(mode="valid", cval=0))
    return ops.apply(inside, ops.padded(image, window), node.dtype).node


def _in_small_groups(node: Node) -> Node:
    if not isinstance(op := node.op, nodes.Concat) or len(node.operands) <= _MOST_PARTS:
        return node
    operands = list(map(Value, node.operands))
    while len(operands) > _MOST_PARTS:
        starts = range(0, len(operands), _MOST_PARTS)
        operands = [ops.concat(operands[i : i + _MOST_PARTS], op.axis) for i in starts]
    return ops.concat(operands, op.axis).node


def _with_places_in_one_array(node: Node) -> Node:
    if not isinstance(op := node.op, nodes.Interpolation):
        return node
    codes, tables, *places = map(Value, node.operands)
    lines = [
        ops.remap(x, [nodes.AxisMap(0 if n > 1 else None) for n in x.shape], [x.size])
        for x in places
    ]
    return ops.interpolated(codes, tables, op.tiles, [ops.concat(lines, 0)]).node


def _with_upgraded_ridges(node: Node) -> Node:
    if not isinstance(node.op, p.Hysteresis):
        return node
    strong: Value = ops.apply(node.op, Value(node.operands[0])) == p.STRONG_RIDGE
    return strong.node


def _decimated_afterwards(node: Node) -> Node:
    """The fused kernel computes only the pixels that are kept. Longer masks compute all."""
    if not isinstance(op := node.op, p.Separable) or max(op.window.step) == 1:
        return node
    image = Value(node.operands[0])
    if separable.fits(op, separable.fused_layout(image.shape, op.window)):
        return node
    dense = op._replace(window=op.window._replace(step=(1,) * image.ndim))
    return ops.subsample(ops.apply(dense, image, node.dtype), op.window.step).node


def _split(node: Node) -> Node:
    decimates = isinstance(node.op, p.Separable) and max(node.op.window.step) > 1
    fuses = separable.fits if decimates else _fuses
    return Splitter(separable.fused_layout, fuses, _is_precise).split(node)


LOWERINGS = [
    Lowering("join few parts at a time", _in_small_groups),
    Lowering("convert weights on the device", _with_ready_weights),
    Lowering("pad for kernels without borders", _on_padding),
    Lowering("put the tiles' places in one array", _with_places_in_one_array),
    Lowering("upgrade ridges in place", _with_upgraded_ridges),
    Lowering("decimate after long masks", _decimated_afterwards),
    Lowering("split windows among kernels", _split),
]


def stacked_parts(output: Node) -> list[Node]:
    """The parts of a result that lie one after another in its memory, so that each can be made there."""
    if not (isinstance(output.op, nodes.Concat) and math.prod(output.shape[: output.op.axis]) == 1):
        return []
    parts = map(Value, output.operands)
    return [
        (ops.squeeze(part, 0) if part.ndim > 1 and len(part) == 1 else part).node for part in parts
    ]
