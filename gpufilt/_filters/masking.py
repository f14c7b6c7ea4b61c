"""Primitives that leave out the pixels which do not count: those that `mask` hides, and omitted NaN."""

import math

from gpufilt._base import dtypes
from gpufilt._base.typing import DType
from gpufilt._calls.request import Request
from gpufilt._graph import ops
from gpufilt._graph.primitives import BoxMean, Dense, Extreme, Rank, Separable
from gpufilt._graph.values import Value

Average = Separable | BoxMean | Dense
_EXACT_IN_FLOAT64 = 2**53


def filled(values: Value, counted: Value | None, fill: float) -> Value:
    """With `fill` at the pixels that do not count."""
    return values if counted is None else ops.where(counted, values, values.dtype.type(fill))


def with_cval(op: Average, cval: float) -> Average:
    """For other values than the image's, which have another constant outside."""
    return op._replace(window=op.window._replace(cval=cval)) if op.window.mode == "constant" else op


def _leaving_out(op: Average) -> Average:
    """A transform's rounding would pass for a little weight, where there is none."""
    return op if isinstance(op, BoxMean) else op._replace(local_error=True)


def is_outside_missing(request: Request) -> bool:
    """Whether nothing beyond the edge counts."""
    is_nan = request.mode == "constant" and request.omit_nan and math.isnan(request.cval)
    return is_nan or request.mode == "shrink"


def weight(request: Request, op: Average, real: DType) -> Value:
    """The sum of the weights on the pixels that count."""
    counted = request.counted
    counted = ops.full(request.shape, True, dtypes.BOOL) if counted is None else counted
    return ops.apply(with_cval(_leaving_out(op), not is_outside_missing(request)), counted, real)


def mean(request: Request, op: Average, values: Value, real: DType) -> Value:
    """A weighted mean. A window with nothing in it gives 0, or NaN if NaN are omitted."""
    if request.counted is None:
        return ops.apply(op, values, real)
    sums = with_cval(op, 0) if is_outside_missing(request) else op
    total = ops.apply(_leaving_out(sums), filled(values, request.counted, 0), real)
    share = weight(request, op, real)
    result: Value = total / ops.where(share > 0, share, math.nan if request.omit_nan else 1)
    return result


def extreme(request: Request, op: Extreme, values: Value) -> Value:
    """A minimum or maximum."""
    loser = math.nan if op.omit_nan else dtypes.extremes(values.dtype)[not op.maximum]
    return ops.apply(op, filled(values, request.mask, loser))


def ranked(request: Request, op: Rank | Extreme) -> Value:
    """A rank of the image. Hidden pixels become NaN, which the kernels know how to omit."""
    image, mask = request.image, request.mask
    if isinstance(op, Extreme):
        return extreme(request, op, image)
    if mask is None:
        return ops.apply(op, image)
    values = filled(ops.convert(image, dtypes.signed(image.dtype)), mask, math.nan)
    if image.dtype.kind != "f" and image.dtype.itemsize == 8:
        message = "ranks cannot leave pixels out of integers beyond 2^53"
        values = ops.guarded(values, abs(values) >= _EXACT_IN_FLOAT64, message)
    window = op.window._replace(cval=float(op.window.cval))
    result = ops.apply(op._replace(window=window, omit_nan=True), values)
    if image.dtype.kind == "f" and not op.omit_nan:
        reach = Extreme(window._replace(cval=math.isnan(window.cval)), op.footprint, maximum=True)
        is_spoilt = ops.apply(reach, ops.isnan(image) & mask)
        result = ops.where(is_spoilt, math.nan, filled(result, result == result, 0))
    return ops.convert(result, image.dtype)
