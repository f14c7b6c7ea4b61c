"""The passes that rewrite a graph: first without the cases that no engine needs to know, then its own."""

import functools
import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.typing import DType
from gpufilt._engines import flatness, folding
from gpufilt._engines.base import Engine, Lowering
from gpufilt._graph import channels, nodes, ops, resampling, variance, weighted, whole_pixels
from gpufilt._graph import primitives as p
from gpufilt._graph.graph import Graph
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


def _without_guard(node: Node) -> Node:
    return node.operands[0] if isinstance(node.op, nodes.Guard) else node


def _has_whole_pixels(op: nodes.Operation) -> bool:
    return isinstance(op, p.Extreme) and op.channel is not None


def _spelt_out(engine: Engine, node: Node) -> Node:
    op = node.op
    if isinstance(op, p.Weighted) and op.is_per_image and not engine.has_kernel_for(node):
        return weighted.tap_by_tap(node).node
    if isinstance(op, p.BoxVariance) and not engine.has_kernel_for(node):
        is_wide = dtypes.signed(node.operands[0].dtype) == dtypes.FLOAT64
        return (variance.by_merging if is_wide else variance.by_means)(node).node
    if channels.is_average(node) and not engine.has_kernel_for(node):
        return channels.average_by_slices(node).node
    if _has_whole_pixels(op) and not engine.has_kernel_for(node):
        return whole_pixels.spelt_out(node)
    return node


def _folded(node: Node) -> Node:
    if not isinstance(node.op, p.Stencil) or _has_whole_pixels(node.op):
        return node
    image = Value(node.operands[0])
    op = folding.folded(node.op, image.shape)
    return node if op is node.op else ops.apply(op, image, node.dtype).node


def _flat_mean_by_counting(node: Node) -> Node:
    if not isinstance(op := node.op, p.Dense) or node.dtype.kind != "f":
        return node
    if op.window.mode == "shrink" or not (count := flatness.flat_count(op)):
        return node
    return _by_counting(op, count, Value(node.operands[0]), node.dtype).node


def _without_shrink(node: Node) -> Node:
    op = node.op
    if not isinstance(op, p.Dense | p.Extreme) or op.window.mode != "shrink":
        return node
    image = Value(node.operands[0])
    if isinstance(op, p.Dense):
        return _dense_inside(op, image, node.dtype).node
    if _has_whole_pixels(op):
        return node
    neutral = math.nan if op.omit_nan else dtypes.extremes(node.dtype)[not op.maximum]
    window = op.window._replace(mode="constant", cval=neutral)
    return ops.apply(op._replace(window=window), image, node.dtype).node


def _truncated_afterwards(engine: Engine, node: Node) -> Node:
    op: Any = node.op
    if not getattr(op, "truncated", False) or engine.truncates(node):
        return node
    image, *weights = map(Value, node.operands)
    sums = ops.apply(op._replace(truncated=False), image, dtypes.FLOAT64, *weights)
    return ops.truncated(sums, node.dtype).node


def lowerings(engine: Engine, layout: Hashable) -> list[Lowering]:
    """Every pass between a call's graph and the one that an engine plans, in order."""
    return [
        Lowering("drop guards", _without_guard),
        Lowering("spell out what has no kernel", functools.partial(_spelt_out, engine)),
        Lowering("subsample in separable kernels", resampling.as_separable),
        Lowering("rescale resampled borders", resampling.without_shrink),
        Lowering("resample two axes at a time", resampling.in_two_axes_at_most),
        Lowering("fold windows that dwarf the image", _folded),
        Lowering("count in large flat means", _flat_mean_by_counting),
        Lowering("replace shrunk borders", _without_shrink),
        Lowering("truncate after the sum", functools.partial(_truncated_afterwards, engine)),
        *engine.lowerings(layout),
    ]


def lowered(graph: Graph, engine: Engine, layout: Hashable) -> Graph:
    """The graph after all passes."""
    for lowering in lowerings(engine, layout):
        graph = graph.rewritten(lowering.rewrite)
    return graph
