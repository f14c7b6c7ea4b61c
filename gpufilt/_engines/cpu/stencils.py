"""Gives each stencil its C++ kernel."""

import math
from typing import Any

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.borders import KERNEL_MODES
from gpufilt._base.runs import runs_of
from gpufilt._base.typing import Array, DType, Shape
from gpufilt._engines import flatness
from gpufilt._engines.compiled.layout import Layout
from gpufilt._engines.compiled.precision import (
    bilateral_real,
    float32_is_exact,
    needs_float64,
    variance_real,
)
from gpufilt._engines.compiled.splitting import planar_masks
from gpufilt._engines.cpu import arithmetic, extension, methods
from gpufilt._engines.cpu.blocked_masks import blocked
from gpufilt._engines.cpu.long_masks import is_one_long_mask
from gpufilt._engines.cpu.rows import layout as layout_for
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
    # NaN that a network cannot omit, and shrunk edges, go to methods that are set before it.
    sliding = methods.sliding_method(footprint, layout, itemsize) if op.omit_nan else method
    flat, ranks = _flat(footprint), op.rule.table(count)
    if "ordinal" in (method, sliding) or op.window.mode == "shrink":
        kernel.ordinal_rank(flat, ranks, op.omit_nan, 0.0)
    if "pivots" in (method, sliding) and method != "ordinal":
        kernel.pivot_rank(flat, ranks, op.omit_nan)
    if method == "compiled":
        kernel.compiled_rank(ranks, op.omit_nan)
    elif method == "bisection":
        kernel.bisected_rank(flat, rank)
    elif method == "histogram":
        kernel.histogram_rank(rank, 0.0)
    elif method == "network":
        columns = methods.shared_columns(footprint)
        sort, select = methods.programs(count, columns, rank)
        kernel.network_rank(flat, columns > 0, *sort, *select, op.omit_nan)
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


def _fourier_block(op: p.Dense, layout: Layout, chosen: arithmetic.Arithmetic) -> Shape:
    if op.local_error or chosen is arithmetic.Arithmetic.int16:
        return ()
    return methods.fourier_block(int(np.count_nonzero(op.weights)), layout)


def _on_grid(
    op: flatness.Weighted, chosen: arithmetic.Arithmetic, result: DType
) -> flatness.Weighted:
    is_real = result.kind == "f" and chosen is not arithmetic.Arithmetic.int16
    return flatness.on_grid(op, np.dtype(chosen.name)) if is_real else op


def _dense(kernel: Any, op: p.Dense, chosen: arithmetic.Arithmetic, block: Shape) -> str:
    kernel.dense(op.weights.ravel(), op.offset, chosen.value, block)
    return chosen.name + ", Fourier" * bool(block)


def _separable(kernel: Any, op: p.Separable, layout: Layout, source: DType, result: DType) -> str:
    terms = [planar_masks(term, layout) for term in op.terms]
    if arithmetic.may_use_fixed_point(op, source, result) and kernel.try_smooth_bytes(
        *(mask.tolist() for mask in terms[0]), arithmetic.MOST_FIXED_ERROR
    ):
        return "16-bit fixed point"
    chosen = arithmetic.arithmetic_for(op, source, result)
    if (
        is_one_long_mask(op)
        and not op.local_error
        and (op.skip_zeros or all(map(np.all, terms[0])))
    ):
        dense = p.Dense(op.window, np.outer(*terms[0]), op.offset)
        as_dense = arithmetic.arithmetic_for(dense, source, result)
        if block := _fourier_block(dense, layout, as_dense):
            return _dense(kernel, dense, as_dense, block)
    skip = op.skip_zeros or (source.kind != "f" and math.isfinite(op.window.cval))
    exact = _on_grid(op, chosen, result)
    masks = terms if exact is op else [planar_masks(term, layout) for term in exact.terms]
    kernel.separable(masks, op.magnitude, skip, chosen.value, op.keep, op.offset)
    if is_one_long_mask(op) and methods.blocks_pay(layout):
        precise = arithmetic.blocks_need_float64(op, source, result)
        if blocks := blocked(mask := terms[0][0] * terms[0][1], precise=precise):
            precise |= blocks.needs_float64
            is_plain = result.kind == "f" and not op.offset
            kinds = (is_plain and check(mask) for check in (flatness.is_average, flatness.is_odd))
            kernel.smooth_blocks(*blocks, op.offset, *kinds, precise)
            return f"{'float64' if precise else 'float32'}, by blocks"
    return chosen.name


def _weighted(
    kernel: Any, op: p.Separable | p.Dense | p.BoxMean, layout: Layout, source: DType, result: DType
) -> str:
    if isinstance(op, p.Separable):
        return _separable(kernel, op, layout, source, result)
    if isinstance(op, p.BoxMean):
        precise = needs_float64(op, source, result)
        kernel.box_mean(op.offset, precise)
        return "float64" if precise else "float32"
    chosen = arithmetic.arithmetic_for(op, source, result)
    return _dense(kernel, _on_grid(op, chosen, result), chosen, _fourier_block(op, layout, chosen))


def kernel_for(node: Node, tile: Shape) -> tuple[Any, str]:
    """The extension's `Stencil` for a node that is computed about `tile` at a time, and its method."""
    op, (source,) = node.op, node.operands
    assert isinstance(op, p.Stencil | p.Ridges)
    assert not isinstance(op, p.PerImage)
    window, layout = op.window, layout_for(source.shape, op.window)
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
    if isinstance(op, p.BoxVariance):
        real = variance_real(op, node.dtype)
        kernel.box_variance(op.root, real == dtypes.FLOAT64)
        return kernel, str(real)
    if isinstance(op, p.NonFlat):
        kernel.non_flat(_flat(op.footprint), op.heights.ravel(), op.maximum)
        return kernel, str(node.dtype)
    if isinstance(op, p.Bilateral):
        real = bilateral_real(op, source.dtype, node.dtype)
        channels = op.colors, op.guides, op.weighted
        kernel.bilateral(op.exponents.ravel(), op.sigma, *channels, real == dtypes.FLOAT64)
        return kernel, str(real)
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
    if op.channel is not None:
        runs = np.empty((0, 4), np.int32)
        if op.footprint is not None:
            runs = runs_of(op.footprint.reshape(1, *layout.size[-2:]))
        kernel.extreme_pixels(runs[np.argsort(runs[:, 3])], op.maximum, op.omit_nan)
        return kernel, "whole pixels"
    if op.footprint is None:
        kernel.box_extreme(op.maximum, op.omit_nan)
        return kernel, "box"
    runs = runs_of(op.footprint.reshape(-1, *layout.size[-2:]))
    kernel.run_extreme(runs, op.maximum, op.omit_nan)
    return kernel, "runs"
