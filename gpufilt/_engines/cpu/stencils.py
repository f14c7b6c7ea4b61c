"""Gives each stencil its C++ kernel. That depends on no length, but for a transform's blocks."""

import math
from typing import Any, NamedTuple, TypeAlias, assert_never

import numpy as np

from gpufilt._base import dtypes, symbols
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
from gpufilt._engines.cpu import arithmetic, extension, methods, rows
from gpufilt._engines.cpu.arithmetic import Arithmetic
from gpufilt._engines.cpu.blocked_masks import blocked
from gpufilt._engines.cpu.long_masks import is_one_long_mask
from gpufilt._engines.cpu.tiles import Tiling
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node

TYPES = {dtype: code for code, dtype in enumerate(dtypes.SUPPORTED)}
BORDERS = {mode: code for code, mode in enumerate(KERNEL_MODES)}
BORDERS["valid"] = BORDERS["nearest"]  # A valid window never meets the border.

_BuiltInPython: TypeAlias = (
    p.Dense
    | p.BoxMean
    | p.BoxVariance
    | p.Extreme
    | p.Rank
    | p.PixelRank
    | p.NonFlat
    | p.Bilateral
    | p.Ridges
)
Windowed: TypeAlias = p.Separable | _BuiltInPython


class _Task(NamedTuple):
    """All that a kernel depends on, besides its primitive. The layout has no lengths."""

    layout: Layout
    source: DType
    result: DType
    transform: Shape  # The blocks for which one would pay, if any.
    do_blocks_pay: bool


def _bits(value: Any, dtype: DType) -> int:
    return int.from_bytes(dtype.type(value).tobytes(), "little")


def bits_of(value: Any, dtype: DType) -> int:
    """A scalar as the type stores it."""
    return symbols.call(_bits, value, dtype)


def _flat(footprint: Array) -> Array:
    return footprint.ravel().view(np.uint8)


def _rank(kernel: Any, op: p.Rank, layout: Layout, itemsize: int) -> str:
    footprint, count = p.explicit_footprint(op).reshape(layout.size), p.element_count(op)
    flat, ranks = _flat(footprint), op.rule.table(count)
    rank = int(ranks[-1])
    method = methods.rank_method(footprint, layout, rank, itemsize)
    # NaN that a network cannot omit, and shrunk edges, go to methods that are set before it.
    sliding = methods.sliding_method(footprint, layout, itemsize) if op.omit_nan else method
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


def _extreme(kernel: Any, op: p.Extreme, layout: Layout) -> str:
    if op.channel is not None:
        runs = np.empty((0, 4), np.int32)
        if op.footprint is not None:
            runs = runs_of(op.footprint.reshape(1, *layout.size[-2:]))
        kernel.extreme_pixels(runs[np.argsort(runs[:, 3])], op.maximum, op.omit_nan)
        return "whole pixels"
    if op.footprint is None:
        kernel.box_extreme(op.maximum, op.omit_nan)
        return "box"
    runs = runs_of(op.footprint.reshape(-1, *layout.size[-2:]))
    kernel.run_extreme(runs, op.maximum, op.omit_nan)
    return "runs"


def _dense(kernel: Any, op: p.Dense, task: _Task) -> str:
    chosen = arithmetic.for_dense(op, task.source, task.result)
    block = () if chosen is Arithmetic.int16 else task.transform
    if task.result.kind == "f" and chosen is not Arithmetic.int16:
        op = flatness.on_grid(
            op, dtypes.FLOAT32 if chosen is Arithmetic.float32 else dtypes.FLOAT64
        )
    kernel.dense(op.weights.ravel(), op.offset, chosen, block)
    return f"{kernel.method}, Fourier" if block else kernel.method


def _terms(op: p.Separable | p.Ridges, layout: Layout) -> tuple[Any, ...]:
    """The masks down and across, and the scale."""
    return tuple(
        (*(None if axis is None else masks[axis] for axis in layout.axes[-2:]), scale)
        for masks, scale in op.terms
    )


def most_fixed_error(op: p.Separable, source: DType, result: DType) -> float:
    """By how many levels fixed point may be off, which is 0 where it must not be used."""
    return arithmetic.MOST_FIXED_ERROR if arithmetic.may_use_fixed_point(op, source, result) else 0


def _weighted_sum(geometry: Any, op: p.Separable, task: _Task) -> Any:
    layout, source, result = task[:3]
    is_finite = source.kind != "f" and -math.inf < op.window.cval < math.inf
    return symbols.call(
        extension.kernels().Stencil.weighted_sum,
        geometry,
        _terms(op, layout),
        op.magnitude,
        op.skip_zeros or is_finite,
        op.keep,
        op.offset,
        arithmetic.real_for(op, source, result),
        most_fixed_error(op, source, result),
    )


@symbols.one_step
def _long_mask(geometry: Any, op: p.Separable, task: _Task) -> tuple[Any, str]:
    (layout, source, result), mask = task[:3], op.mask
    if task.transform and (op.skip_zeros or mask.all()):
        dense = p.Dense(op.window, np.outer(*planar_masks(op.terms[0], layout)), op.offset)
        if (chosen := arithmetic.for_dense(dense, source, result)) is not Arithmetic.int16:
            kernel = geometry.copy()
            kernel.dense(dense.weights.ravel(), op.offset, chosen, task.transform)
            return kernel, f"{kernel.method}, Fourier"
    kernel, precise = (
        _weighted_sum(geometry, op, task),
        arithmetic.blocks_need_float64(op, source, result),
    )
    if not task.do_blocks_pay or not (blocks := blocked(mask, precise=precise)):
        return kernel, kernel.method
    precise |= blocks.needs_float64
    is_plain = result.kind == "f" and not op.offset
    kinds = (is_plain and check(mask) for check in (flatness.is_average, flatness.is_odd))
    kernel.smooth_blocks(*blocks, op.offset, *kinds, precise)
    return kernel, f"{'float64' if precise else 'float32'}, by blocks"


def _method(kernel: Any, op: _BuiltInPython, task: _Task) -> str:
    """Gives the kernel its method, and says which."""
    layout, source, result = task[:3]
    match op:
        case p.Dense():
            return _dense(kernel, op, task)
        case p.BoxMean():
            precise = needs_float64(op, source, result)
            kernel.box_mean(op.offset, precise)
            return "float64" if precise else "float32"
        case p.BoxVariance():
            real = variance_real(op, result)
            kernel.box_variance(op.root, real == dtypes.FLOAT64)
            return real.name
        case p.Extreme():
            return _extreme(kernel, op, layout)
        case p.Rank():
            return _rank(kernel, op, layout, source.itemsize)
        case p.PixelRank():
            return _pixel_rank(kernel, op, layout, source.itemsize)
        case p.NonFlat():
            kernel.non_flat(_flat(op.footprint), op.heights.ravel(), op.maximum)
            return result.name
        case p.Bilateral():
            real = bilateral_real(op, source, result)
            channels = op.colors, op.guides, op.weighted
            kernel.bilateral(op.exponents.ravel(), op.sigma, *channels, real == dtypes.FLOAT64)
            return "float64" if real == dtypes.FLOAT64 else "float32"
        case p.Ridges():
            exact = float32_is_exact(op, source)
            kernel.ridges(_terms(op, layout), not exact, *op.thresholds(whole=exact), op.euclidean)
            return "float32" if exact else "float64"
        case _:
            assert_never(op)


@symbols.one_step
def _kernel(geometry: Any, op: _BuiltInPython, task: _Task) -> tuple[Any, str]:
    kernel = geometry.copy()
    return kernel, _method(kernel, op, task)


def geometry_for(node: Node, op: p.Stencil | p.Ridges, layout: Layout) -> Any:
    """The extension's `Stencil`, as yet without a kernel."""
    window, source, (row, column) = op.window, node.operands[0].dtype, layout.axes[-2:]
    is_exact = isinstance(op, p.Extreme | p.Rank | p.PixelRank)
    return symbols.call(
        extension.kernels().Stencil,
        window.size,
        window.before,
        window.lead,
        window.step,
        -1 if row is None else row,
        len(window.size) - 1 if column is None else column,
        layout.channels,
        TYPES[source],
        TYPES[node.dtype],
        BORDERS[window.mode],
        symbols.call(float, window.cval),
        bits_of(window.cval, source) if is_exact else 0,
    )


def _within_a_tile(layout: Layout, tile: Shape, ndim: int) -> Layout:
    row, column = layout.axes[-2:]
    if row is None or column is None or len(tile) != ndim:
        return layout
    piece = map(symbols.least, layout.out_shape[-2:], (tile[row], tile[column]))
    return layout._replace(out_shape=(*layout.out_shape[:-2], *piece))


def kernel_for(node: Node, op: Windowed, tiling: Tiling) -> tuple[Any, str]:
    """The extension's `Stencil` for a node's primitive, and the name of its method."""
    (source,) = node.operands
    layout, transform, do_blocks_pay = (
        rows.layout(source.shape, op.window),
        tuple[int, ...](),
        False,
    )
    is_long = isinstance(op, p.Separable) and is_one_long_mask(op)
    if isinstance(op, p.Dense) or (isinstance(op, p.Separable) and is_long):
        tiled = _within_a_tile(layout, tiling[0], len(node.shape))
        do_blocks_pay = is_long and methods.blocks_pay(tiled)
        if not op.local_error:
            weights = op.weights if isinstance(op, p.Dense) else op.mask
            transform = methods.fourier_block(weights, tiled)
    task = _Task(layout.without_lengths(), source.dtype, node.dtype, transform, do_blocks_pay)
    geometry = geometry_for(node, op, layout)
    if not isinstance(op, p.Separable):
        made = _kernel(geometry, op, task)
    elif is_long:
        made = _long_mask(geometry, op, task)
    else:
        kernel = _weighted_sum(geometry, op, task)
        return kernel, kernel.method
    return made[0], made[1]
