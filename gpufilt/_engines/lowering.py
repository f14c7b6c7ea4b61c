"""Rewrites a graph without the cases that no engine needs to know."""

import functools
import math
from typing import Any

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.typing import DType
from gpufilt._engines import flatness, folding
from gpufilt._engines.base import Engine
from gpufilt._graph import nodes, ops, per_image, variance, whole_pixels
from gpufilt._graph import primitives as p
from gpufilt._graph.graph import Graph, in_order
from gpufilt._graph.nodes import AxisMap, Node
from gpufilt._graph.values import Value


def stretched(small: Value, axis: int, index: int, length: int) -> Value:
    """With the pixel at `index` repeated until the axis has this length."""
    extra = length - small.shape[axis]
    if not extra:
        return small
    maps = [AxisMap(None, index) if a == axis else AxisMap(a) for a in range(small.ndim)]
    middle = ops.remap(small, maps, [extra if a == axis else n for a, n in enumerate(small.shape)])
    start, end = ops.along(small, axis, 0, index), ops.along(small, axis, index, small.shape[axis])
    return ops.concat([start, middle, end], axis)


def _dense_inside(op: p.Dense, image: Value, dtype: DType) -> Value:
    """`shrink`: the sum over the pixels inside, over the share of the weights inside."""
    real, zeros = dtypes.working(image.dtype, dtype), op.window._replace(mode="constant", cval=0)
    # An average has the very same weights in both sums, so that ones give exactly 1.
    shares = op.weights if flatness.is_average(op.weights) else op.weights / (op.weights.sum() or 1)
    total = ops.apply(p.Dense(zeros, op.weights, local_error=True), image, real)
    # The share only varies within the window's reach of an edge, so a small image has it all.
    ones = ops.full(tuple(map(min, image.shape, zeros.size)), 1, real)
    share = ops.apply(p.Dense(zeros, shares, local_error=True), ones)
    share = ops.where(share > 0, share, 1)
    for axis in reversed(zeros.axes):
        share = stretched(share, axis, zeros.before[axis], image.shape[axis])
    return ops.convert(total / share + op.offset if op.offset else total / share, dtype)


def _by_counting(op: p.Dense, count: int, image: Value, dtype: DType) -> Value:
    """A mean whose weights are a power of two, so that a sum of ones is exact, and then a division."""
    weight, real = 2.0 ** -count.bit_length(), dtypes.working(image.dtype, dtype)
    total = ops.apply(op._replace(weights=np.where(op.weights, weight, 0)), image, real)
    return ops.convert(total / (weight * count), dtype)


def _truncated(engine: Engine, node: Node) -> Node:
    op: Any = node.op
    image, *weights = map(Value, node.operands)
    op = op if weights else folding.folded(op, image.shape)
    if engine.truncates(whole := ops.apply(op, image, node.dtype, *weights).node):
        return whole
    sums = ops.apply(op._replace(truncated=False), image, dtypes.FLOAT64, *weights)
    return ops.truncated(sums, node.dtype).node


def _spelt_out(engine: Engine, node: Node) -> Node:
    """In primitives that are simplified in their turn."""
    (image,), recipe = (
        node.operands,
        per_image.one_by_one if isinstance(node.op, p.PerImage) else variance.by_means,
    )
    new = {image: image}
    for part in in_order([result := recipe(node).node], [image]):
        if part is not image:
            operands = [new[operand] for operand in part.operands]
            new[part] = _simplified(engine, nodes.node(part.op, operands, part.shape, part.dtype))
    return new[result]


def _simplified(engine: Engine, node: Node) -> Node:
    if isinstance(node.op, nodes.Guard):
        return node.operands[0]
    if getattr(node.op, "truncated", False):
        return _truncated(engine, node)
    if not isinstance(node.op, p.Stencil):
        return node
    if isinstance(node.op, p.Extreme) and node.op.channel is not None:
        return node if engine.has_kernel_for(node) else whole_pixels.spelt_out(node)
    if isinstance(node.op, p.PerImage | p.BoxVariance):
        return node if engine.has_kernel_for(node) else _spelt_out(engine, node)
    image = Value(node.operands[0])
    op = folding.folded(node.op, image.shape)
    if isinstance(op, p.Dense) and op.window.mode == "shrink":
        return _dense_inside(op, image, node.dtype).node
    if isinstance(op, p.Dense) and node.dtype.kind == "f" and (count := flatness.flat_count(op)):
        return _by_counting(op, count, image, node.dtype).node
    if isinstance(op, p.Extreme) and op.window.mode == "shrink":
        neutral = math.nan if op.omit_nan else dtypes.extremes(node.dtype)[not op.maximum]
        op = op._replace(window=op.window._replace(mode="constant", cval=neutral))
    return node if op is node.op else ops.apply(op, image, node.dtype).node


def simplified(graph: Graph, engine: Engine) -> Graph:
    """Without guards, windows far larger than the image, and `shrink` in `Dense` and `Extreme`."""
    return graph.rewritten(functools.partial(_simplified, engine))
