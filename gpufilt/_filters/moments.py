"""The mean and the variance of each window, accurate however large the values are beside their spread."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.dtypes import FLOAT64
from gpufilt._base.typing import Footprint
from gpufilt._calls.request import Request
from gpufilt._filters import masking
from gpufilt._graph import ops, variance
from gpufilt._graph.primitives import BoxMean, BoxVariance, Dense, Window
from gpufilt._graph.values import Value


class Moments(NamedTuple):
    """In the working type or a wider one. `count` is a number if every window holds as many values."""

    count: Any
    mean: Value
    variance: Value
    deviation: Value


def _with_root(request: Request, count: Any, mean: Value, spread: Value) -> Moments:
    return Moments(count, mean, spread, variance.root(spread, request.dtype, request.working_dtype))


class _Sample(NamedTuple):
    """`scatter` is the sum of squares about the mean."""

    count: Any
    mean: Value
    scatter: Any

    def region(self, spans: ops.Spans) -> "_Sample":
        return _Sample(*(ops.region(x, spans) if isinstance(x, Value) else x for x in self))

    def along(self, axis: int, start: int, length: int) -> "_Sample":
        sides = enumerate(self.mean.shape)
        return self.region([(start, start + length) if a == axis else (0, n) for a, n in sides])


def _merged(a: _Sample, b: _Sample) -> _Sample:
    """Chan, Golub and LeVeque's update, in which no large sums are subtracted."""
    count, step = a.count + b.count, b.mean - a.mean
    share = b.count / (ops.maximum(count, 1) if isinstance(count, Value) else count)
    between = step * step * (a.count * share)
    return _Sample(count, a.mean + step * share, a.scatter + b.scatter + between)


def _runs(sample: _Sample, axis: int, size: int) -> _Sample:
    """Of each run of `size` pixels, from those of 1, 2, 4 and so on."""
    outputs, parts, span = sample.mean.shape[axis] - size + 1, [], 1
    while True:
        if size & span:
            parts.append(sample.along(axis, size & (span - 1), outputs))
        if 2 * span > size:
            return functools.reduce(_merged, parts)
        length = sample.mean.shape[axis] - span
        sample = _merged(sample.along(axis, 0, length), sample.along(axis, span, length))
        span *= 2


def _under(sample: _Sample, footprint: Footprint, axis: int, shape: Sequence[int]) -> _Sample:
    """A footprint is its runs along one axis."""
    changes = np.diff(np.moveaxis(footprint, axis, -1).astype(np.int8), prepend=0, append=0)
    starts, stops = (np.argwhere(changes == sign).tolist() for sign in (1, -1))
    runs, parts = functools.cache(functools.partial(_runs, sample, axis)), []
    for (*corner, start), (*_, stop) in zip(starts, stops, strict=True):
        corner.insert(axis, start)
        spans = [(first, first + n) for first, n in zip(corner, shape, strict=True)]
        parts.append(runs(stop - start).region(spans))
    return functools.reduce(_merged, parts)


def _by_merging(request: Request, window: Window, footprint: Footprint | None) -> Moments:
    counted, is_cut = request.counted, masking.is_outside_missing(request)
    window = window._replace(mode="constant", cval=0) if is_cut else window
    values = masking.filled(ops.convert(request.image, FLOAT64), counted, 0)
    count: Any = 1
    if counted is not None or is_cut:
        ones = ops.full(request.shape, 1, FLOAT64) if counted is None else counted.astype(FLOAT64)
        count = ops.padded(ones, window._replace(cval=not is_cut))
    sample = _Sample(count, ops.padded(values, window), 0)
    if footprint is None:
        for axis in window.axes:
            sample = _runs(sample, axis, window.size[axis])
    else:
        sample = _under(sample, footprint, window.axes[-1], request.shape)
    count, empty = sample.count, math.nan if request.omit_nan else 1
    divisor = ops.where(count > 0, count, empty) if isinstance(count, Value) else count
    # The mean adds nothing, unless it is not finite.
    return _with_root(request, count, sample.mean, (sample.scatter + sample.mean * 0) / divisor)


def mean_of(window: Window, footprint: Footprint | None) -> BoxMean | Dense:
    """The primitive for a mean whose rounding comes from its own window alone."""
    if footprint is None:
        return BoxMean(window)
    return Dense(window, footprint / footprint.sum(), local_error=True)


def _by_sums(request: Request, window: Window, footprint: Footprint | None) -> Moments:
    op = mean_of(window, footprint)
    of_squares = masking.with_cval(op, float(window.cval) * window.cval)
    mean = masking.mean(request, op, request.image, FLOAT64)
    mean_square = masking.mean(request, of_squares, variance.squares(request.image), FLOAT64)
    count: Any = math.prod(window.size) if footprint is None else int(footprint.sum())
    spread = variance.from_means(mean, mean_square, count)
    if request.counted is not None or request.mode == "shrink":
        inside = window._replace(mode="constant") if request.mode == "shrink" else window
        count = np.rint(masking.weight(request, mean_of(inside, footprint), FLOAT64) * count)
    return _with_root(request, count, mean, spread)


def moments(
    request: Request, window: Window, footprint: Footprint | None, *, exact_mean: bool = False
) -> Moments:
    """Float64 has room for the squares of the narrower types. The others' windows are merged.

    With `exact_mean`, that of a flat window of floats is within float64's rounding of its value.
    """
    if dtypes.signed(request.dtype) == FLOAT64 and 0 not in request.shape:
        return _by_merging(request, window, footprint)
    if footprint is not None or request.counted is not None or request.mode == "shrink":
        return _by_sums(request, window, footprint)
    image, real = request.image, request.working_dtype
    mean = ops.apply(
        BoxMean(window), image, FLOAT64 if exact_mean and image.dtype.kind == "f" else real
    )
    spreads = (ops.apply(BoxVariance(window, root), image, real) for root in (False, True))
    return Moments(math.prod(window.size), mean, *spreads)
