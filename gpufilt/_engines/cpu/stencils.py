"""Gives each stencil its C++ kernel."""

import math
from typing import Any

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.borders import KERNEL_MODES
from gpufilt._base.runs import runs_of
from gpufilt._base.typing import Array, DType, Shape
from gpufilt._engines.compiled.layout import Layout
from gpufilt._engines.compiled.precision import float32_is_exact, needs_float64
from gpufilt._engines.compiled.splitting import planar_masks
from gpufilt._engines.cpu import extension, lowering, methods
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node

TYPES = {dtype: code for code, dtype in enumerate(dtypes.SUPPORTED)}
BORDERS = {mode: code for code, mode in enumerate(KERNEL_MODES)}
BORDERS["valid"] = BORDERS["nearest"]  # A valid window never meets the border.


def bits_of(value: Any, dtype: DType) -> int:
    """A scalar as the type stores it."""
    return int.from_bytes(dtype.type(value).tobytes(), "little")


def _flat(footprint: Array) -> Array:
    return footprint.ravel().view(np.uint8)


def _rank(kernel: Any, op: p.Rank, layout: Layout, itemsize: int) -> str:
    footprint, count = p.explicit_footprint(op).reshape(layout.size), p.element_count(op)
    rank = op.rule.among(count)
    method = methods.rank_method(footprint, layout, rank, itemsize)
    if method == "ordinal" or op.omit_nan or op.window.mode == "shrink":
        kernel.ordinal_rank(_flat(footprint), op.rule.table(count), op.omit_nan, 0.0)
    if method == "median":
        kernel.compiled_median()
    elif method == "histogram":
        kernel.histogram_rank(rank, 0.0)
    elif method == "network":
        columns = methods.shared_columns(footprint)
        sort, select = methods.programs(count, columns, rank)
        kernel.network_rank(_flat(footprint), columns > 0, *sort, *select)
    return method


def _pixel_rank(kernel: Any, op: p.PixelRank, layout: Layout, itemsize: int) -> str:
    footprint = p.explicit_footprint(op).reshape(layout.size)
    method = methods.pixel_rank_method(footprint, layout, itemsize)
    if method == "ordinal" or op.window.mode == "shrink":
        kernel.ordinal_rank(_flat(footprint), None, False, op.scale)
    if method == "histogram":
        kernel.histogram_rank(None, op.scale)
    elif method == "direct":
        kernel.direct_pixel_rank(_flat(footprint), op.scale)
    return method


def _starts_with_a_difference(op: p.Separable) -> bool:
    """Whether the 3 x 3 kernel subtracts neighbours before it adds any, so that nothing cancels."""
    masks = [mask.tolist() for mask in op.terms[0].masks if mask is not None] if op.precise else []
    is_plain = len(op.terms) == 1 and op.terms[0].scale == 1 and not (op.skip_zeros or op.keep)
    return is_plain and list(map(len, masks)) == [3, 3] and [-1, 0, 1] in masks


def _weighted(
    kernel: Any, op: p.Separable | p.Dense | p.BoxMean, layout: Layout, source: DType, result: DType
) -> str:
    if isinstance(op, p.Separable) and _starts_with_a_difference(op):
        op = op._replace(precise=False)
    precise = needs_float64(op, source, result)
    method = "float64" if precise else "float32"
    if isinstance(op, p.BoxMean):
        kernel.box_mean(op.offset, precise)
    elif isinstance(op, p.Dense):
        taps = int(np.count_nonzero(op.weights))
        side = 0 if op.local_error else methods.transform_side(taps, layout)
        kernel.dense(op.weights.ravel(), op.offset, precise, side)
        method += ", Fourier" * bool(side)
    else:
        skip = op.skip_zeros or (source.kind != "f" and math.isfinite(op.window.cval))
        terms = [planar_masks(term, layout) for term in op.terms]
        kernel.separable(terms, op.magnitude, skip, precise, op.keep, op.offset)
    return method


def kernel_for(node: Node, tile: Shape) -> tuple[Any, str]:
    """The extension's `Stencil` for a node that is computed about `tile` at a time, and its method."""
    op, (source,) = node.op, node.operands
    assert isinstance(op, p.Stencil | p.Ridges)
    window, layout = op.window, lowering.layout(source.shape, op.window)
    rows, columns = layout.axes[-2:]
    is_exact = isinstance(op, p.Extreme | p.Rank | p.PixelRank)
    kernel = extension.kernels().Stencil(
        *(window.size, window.before, window.lead, window.step),
        -1 if rows is None else rows,
        len(node.shape) - 1 if columns is None else columns,
        *(layout.channels, TYPES[source.dtype], TYPES[node.dtype], BORDERS[window.mode]),
        float(window.cval),
        bits_of(window.cval, source.dtype) if is_exact else 0,
    )
    if isinstance(op, p.Rank):
        return kernel, _rank(kernel, op, layout, source.dtype.itemsize)
    if isinstance(op, p.PixelRank):
        return kernel, _pixel_rank(kernel, op, layout, source.dtype.itemsize)
    if isinstance(op, p.Ridges):
        exact = float32_is_exact(op, source.dtype)
        terms = [planar_masks(term, layout) for term in op.terms]
        kernel.ridges(terms, not exact, *op.thresholds(whole=exact), op.euclidean)
        return kernel, "float32" if exact else "float64"
    if not isinstance(op, p.Extreme):
        if rows is not None and columns is not None and len(tile) == len(node.shape):
            piece = map(min, layout.out_shape[-2:], (tile[rows], tile[columns]))
            layout = layout._replace(out_shape=(*layout.out_shape[:-2], *piece))
        return kernel, _weighted(kernel, op, layout, source.dtype, node.dtype)
    if op.footprint is None:
        kernel.box_extreme(op.maximum, op.omit_nan)
        return kernel, "box"
    runs = runs_of(op.footprint.reshape(-1, *layout.size[-2:]))
    kernel.run_extreme(runs, op.maximum, op.omit_nan)
    return kernel, "runs"
