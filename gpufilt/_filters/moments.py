"""The mean and the variance of each window, accurate however large the values are beside their spread."""

import math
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


def _by_merging(request: Request, window: Window, footprint: Footprint | None) -> Moments:
    counted, is_cut = request.counted, masking.is_outside_missing(request)
    window = window._replace(mode="constant", cval=0) if is_cut else window
    values = masking.filled(ops.convert(request.image, FLOAT64), counted, 0)
    count: Any = 1
    if counted is not None or is_cut:
        ones = ops.full(request.shape, 1, FLOAT64) if counted is None else counted.astype(FLOAT64)
        count = ops.padded(ones, window._replace(cval=not is_cut))
    sample = variance.of_windows(
        variance.Sample(count, ops.padded(values, window), 0), window, footprint
    )
    count, empty = sample.count, math.nan if request.omit_nan else 1
    divisor = ops.where(count > 0, count, empty) if isinstance(count, Value) else count
    return _with_root(request, count, sample.mean, sample.over(divisor))


def mean_of(window: Window, footprint: Footprint | None) -> BoxMean | Dense:
    """The primitive for a mean whose rounding comes from its own window alone."""
    if footprint is None:
        return BoxMean(window)
    return Dense(window, footprint / footprint.sum(), local_error=True)


def _by_sums(request: Request, window: Window, footprint: Footprint | None) -> Moments:
    op = mean_of(window, footprint)
    of_squares = masking.with_cval(op, 1.0 * window.cval * window.cval)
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
    is_plain_box = footprint is None and request.counted is None and request.mode != "shrink"
    is_wide = dtypes.signed(request.dtype) == FLOAT64 and 0 not in request.shape
    if is_wide and (exact_mean or not is_plain_box):
        return _by_merging(request, window, footprint)
    if not is_plain_box:
        return _by_sums(request, window, footprint)
    image, real = request.image, request.working_dtype
    mean = ops.apply(
        BoxMean(window), image, FLOAT64 if exact_mean and image.dtype.kind == "f" else real
    )
    spreads = (ops.apply(BoxVariance(window, root), image, real) for root in (False, True))
    return Moments(math.prod(window.size), mean, *spreads)
