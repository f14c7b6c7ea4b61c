"""A variance from two means in float64, which has room for the squares of the narrower types."""

import math

import numpy as np

from gpufilt._base.dtypes import FLOAT64, UINT8
from gpufilt._base.typing import DType
from gpufilt._graph import ops
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node
from gpufilt._graph.values import Value

# Less than this share of the mean square is the rounding of its sum.
_ROUNDING = 2.0**-46


def squares(image: Value) -> Value:
    """Exactly."""
    wide = image.astype(np.uint16 if image.dtype == UINT8 else FLOAT64)
    return wide * wide  # type: ignore[no-any-return]


def from_means(mean: Value, mean_square: Value, count: int) -> Value:
    """Of up to `count` values."""
    variance, rounding = mean_square - mean * mean, _ROUNDING * max(math.sqrt(count) / 32, 1)
    return ops.where(variance <= mean_square * rounding, 0, variance)


def root(variance: Value, source: DType, dtype: DType) -> Value:
    """In `dtype`, whose range only a float's variance may be beyond."""
    return ops.convert(
        ops.sqrt(variance if source.kind == "f" else ops.convert(variance, dtype)), dtype
    )


def spelt_out(node: Node) -> Value:
    """A `BoxVariance`, for an engine without a kernel for it."""
    op, image = node.op, Value(node.operands[0])
    assert isinstance(op, p.BoxVariance)
    of_squares = op.window._replace(cval=float(op.window.cval) * op.window.cval or 0)
    mean = ops.apply(p.BoxMean(op.window), image, FLOAT64)
    mean_square = ops.apply(p.BoxMean(of_squares), squares(image), FLOAT64)
    variance = from_means(mean, mean_square, math.prod(op.window.size))
    return root(variance, image.dtype, node.dtype) if op.root else ops.convert(variance, node.dtype)
