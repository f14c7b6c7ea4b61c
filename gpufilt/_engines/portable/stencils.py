"""Each primitive as its definition. Sums are taken in float64 where the device has it."""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.arrays import along, constant_like, namespace, oriented
from gpufilt._base.dtypes import FLOAT64, UINT8, cast
from gpufilt._base.typing import Array, DType, Weights
from gpufilt._engines import flatness
from gpufilt._engines.portable import derivatives, planar, sweeps
from gpufilt._engines.portable.blocks import Block, by_blocks
from gpufilt._graph import primitives as p


def _sliding(values: Array, axis: int, size: int, join: Callable[[Array, Array], Array]) -> Array:
    """Join each run of `size` values along an axis, from runs of 1, 2, 4 and so on."""
    outputs = values.shape[axis] - size + 1
    parts, covered, span = [], 0, 1
    while True:
        if size & span:
            parts.append(values[along(axis, slice(covered, covered + outputs))])
            covered += span
        if covered == size:
            return functools.reduce(join, parts)
        values = join(values[along(axis, slice(-span))], values[along(axis, slice(span, None))])
        span *= 2


def _correlated(values: Array, axis: int, mask: Weights, step: int, skip_zeros: bool) -> Array:
    stop = values.shape[axis] - len(mask) + 1
    total = namespace(values).zeros_like(values[along(axis, slice(0, stop, step))])
    is_odd = flatness.is_odd(mask)

    def under(tap: int) -> Array:
        return values[along(axis, slice(tap, tap + stop, step))]

    for tap, weight in enumerate(mask[: (len(mask) + 1) // 2 if is_odd else None].tolist()):
        if weight or not skip_zeros:
            total = total + weight * (
                under(tap) - under(len(mask) - 1 - tap) if is_odd else under(tap)
            )
    return total


def _term(op: p.Separable, term: p.Term, block: Block) -> Array:
    values, window = block.values, op.window
    for axis in window.axes:
        mask, step = term.masks[axis], window.step[axis]
        mask = np.ones(1) if mask is None else mask
        values = _correlated(values, axis, mask, step, op.skip_zeros)
        if window.mode == "shrink":
            inside = np.correlate(block.inside[axis].astype(float), mask)[::step]
            share = np.where(inside > 0, inside / (mask.sum() or 1), math.inf)
            share = oriented(share, axis, values.ndim).astype(dtypes.of(values))
            values = values / constant_like(share, values)
    return values * term.scale


def _orderable(dtype: DType) -> DType:
    return UINT8 if dtype.kind == "b" else dtype


def _separable(op: p.Separable, image: Array, dtype: DType) -> Array:
    xp = namespace(image)

    def compute(block: Block) -> Array:
        terms = [
            _term(op, term, block) for term in flatness.on_grid(op, dtypes.of(block.values)).terms
        ]
        if op.magnitude:
            total = functools.reduce(
                functools.partial(derivatives.evaluated, "hypot"), terms[1:], xp.abs(terms[0])
            )
        else:
            total = functools.reduce(xp.add, terms)
        if op.keep:
            total = total + op.keep * block.shifted(op.window.before)
        return cast(xp, total + op.offset, dtype)

    return by_blocks(image, op.window, FLOAT64, compute)


def _dense(op: p.Dense, image: Array, dtype: DType) -> Array:
    xp, used = namespace(image), op.weights != 0

    def compute(block: Block) -> Array:
        total = xp.full_like(block.shifted((0,) * image.ndim), op.offset)
        weights = flatness.on_grid(op, dtypes.of(total)).weights[used]
        for weight, values in zip(weights.tolist(), block.under(used), strict=True):
            total = total + weight * values
        return cast(xp, total, dtype)

    return by_blocks(image, op.window, FLOAT64, compute)


def _box_mean(op: p.BoxMean, image: Array, dtype: DType) -> Array:
    xp, window = namespace(image), op.window

    def compute(block: Block) -> Array:
        total, count = block.values, np.ones((1,) * image.ndim)
        for axis in window.axes:
            size = window.size[axis]
            total = _sliding(total, axis, size, xp.add)
            inside = _sliding(block.inside[axis].astype(int), 0, size, np.add)
            count = count * oriented(inside if window.mode == "shrink" else size, axis, image.ndim)
        return cast(
            xp, total / constant_like(count.astype(dtypes.of(total)), total) + op.offset, dtype
        )

    return by_blocks(image, window, FLOAT64, compute)


def _extreme(op: p.Extreme, image: Array, dtype: DType) -> Array:
    xp = namespace(image)

    def join(a: Array, b: Array) -> Array:
        best = xp.maximum(a, b) if op.maximum else xp.minimum(a, b)
        return xp.where(xp.isnan(a), b, xp.where(xp.isnan(b), a, best)) if op.omit_nan else best

    def compute(block: Block) -> Array:
        values = block.values
        if op.footprint is not None:
            values = functools.reduce(join, block.under(op.footprint))
        for axis in op.window.axes if op.footprint is None else ():
            values = _sliding(values, axis, op.window.size[axis], join)
        return xp.astype(values, image.dtype, copy=True)

    return by_blocks(image, op.window, _orderable(dtype), compute)


def _rank(op: p.Rank, image: Array, dtype: DType) -> Array:
    xp, footprint, count = namespace(image), p.explicit_footprint(op), p.element_count(op)
    shrink, working = op.window.mode == "shrink", _orderable(dtype)

    def compute(block: Block) -> Array:
        windows = block.windows(block.values, footprint)
        nan = xp.isnan(windows) if dtype.kind == "f" else None
        if shrink or op.omit_nan:
            used = block.windows(block.inside_mask(), footprint) if shrink else None
            if nan is not None and op.omit_nan:
                used = ~nan if used is None else used & ~nan
            last = xp.full_like(windows, dtypes.extremes(working)[1])
            ordered = xp.sort(xp.where(used, windows, last), axis=-1, stable=False)
            counts = xp.count_nonzero(used, axis=-1)
            ranks = xp.take(constant_like(op.rule.table(count), image), xp.reshape(counts, (-1,)))
            ranks = xp.astype(xp.reshape(ranks, (*block.shape, 1)), counts.dtype)
            result = xp.take_along_axis(ordered, ranks, axis=-1)[..., 0]
            empty = xp.full_like(result, math.nan if op.omit_nan else 0)
            result = xp.where(counts > 0, result, empty)
        else:
            result = xp.sort(windows, axis=-1, stable=False)[..., op.rule.among(count)]
        if nan is not None and not op.omit_nan:
            result = xp.where(xp.any(nan, axis=-1), xp.full_like(result, math.nan), result)
        return xp.astype(result, image.dtype, copy=True)

    return by_blocks(image, op.window, working, compute, copies=count)


def _pixel_rank(op: p.PixelRank, image: Array, dtype: DType) -> Array:
    xp, footprint, source = namespace(image), p.explicit_footprint(op), dtypes.of(image)

    def compute(block: Block) -> Array:
        windows, pixel = block.windows(block.values, footprint), block.shifted(op.window.before)
        used = xp.ones_like(windows, dtype=xp.bool)
        if op.window.mode == "shrink":
            used = block.windows(block.inside_mask(), footprint)
        below, count = (
            cast(xp, xp.count_nonzero(mask, axis=-1), FLOAT64)
            for mask in (used & (windows <= pixel[..., None]), used)
        )
        share = below * op.scale / xp.maximum(count, xp.ones_like(count))
        if source.kind == "f":
            nan = xp.any(xp.isnan(windows), axis=-1) | xp.isnan(pixel)
            share = xp.where(nan, xp.full_like(share, math.nan), share)
        return cast(xp, share, dtype)

    return by_blocks(image, op.window, _orderable(source), compute, copies=p.element_count(op))


def _non_flat(op: p.NonFlat, image: Array, dtype: DType) -> Array:
    xp, lifts = namespace(image), op.heights[op.footprint] * (1 if op.maximum else -1)

    def compute(block: Block) -> Array:
        candidates = map(operator.add, block.under(op.footprint), lifts.tolist())
        return cast(
            xp, functools.reduce(xp.maximum if op.maximum else xp.minimum, candidates), dtype
        )

    return by_blocks(image, op.window, FLOAT64, compute)


def _bilateral(op: p.Bilateral, image: Array, dtype: DType) -> Array:
    xp, used, compared = namespace(image), op.exponents > -math.inf, op.compared

    def compute(block: Block) -> Array:
        own, total, weights = block.shifted(op.window.before), 0, 0
        for exponent, values in zip(op.exponents[used].tolist(), block.under(used), strict=True):
            steps = values - own
            squares = (steps[..., compared.start : compared.stop] / op.sigma) ** 2
            exponents = exponent - xp.sum(squares, axis=-1, keepdims=True) / 2
            weight = xp.exp(xp.maximum(exponents, xp.full_like(exponents, p.LEAST_EXPONENT)))
            weight = weight * values[..., -1:] if op.weighted else weight
            total, weights = total + weight * steps[..., : op.colors], weights + weight
        averages = own[..., : op.colors] + total / weights
        return cast(xp, xp.concat([averages, xp.zeros_like(own[..., op.colors :])], axis=-1), dtype)

    return by_blocks(image, op.window, FLOAT64, compute, whole_pixels=True)


def _ridges(op: p.Ridges, image: Array, dtype: DType) -> Array:
    slopes = (p.Separable(op.window, (term,), skip_zeros=True) for term in op.terms)
    dy, dx = (_separable(slope, image, FLOAT64) for slope in slopes)
    return planar.ridges(op, dy, dx)


_DEFINITIONS: dict[type, Callable[..., Array]] = {
    p.Separable: _separable,
    p.Dense: _dense,
    p.BoxMean: _box_mean,
    p.Extreme: _extreme,
    p.Rank: _rank,
    p.PixelRank: _pixel_rank,
    p.NonFlat: _non_flat,
    p.Bilateral: _bilateral,
    p.Envelope: sweeps.envelope,
    p.Cumulative: lambda op, image, dtype: namespace(image).cumulative_sum(image, axis=-1),
    p.Ridges: _ridges,
    p.Hysteresis: lambda op, image, dtype: planar.hysteresis(image),
    p.Thin: lambda op, image, dtype: planar.thin(op, image),
}


def apply(op: p.Primitive, image: Array, dtype: DType) -> Array:
    """A primitive's result, as a new array."""
    return _DEFINITIONS[type(op)](op, image, dtype)
