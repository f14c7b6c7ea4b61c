"""Two ways to a variance: from two means in float64, which has room for the squares of the narrower
types, and by merging samples, which takes more steps but no more digits than the values have.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufilt._base.dtypes import FLOAT64, UINT8
from gpufilt._base.typing import DType, Footprint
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


class Sample(NamedTuple):
    """`scatter` is the sum of squares about the mean."""

    count: Any
    mean: Value
    scatter: Any

    def over(self, count: Any) -> Value:
        """The variance."""
        scatter: Value = (
            self.scatter + self.mean * 0
        )  # The mean adds nothing, unless it is not finite.
        return scatter / count  # type: ignore[no-any-return]

    def region(self, spans: ops.Spans) -> "Sample":
        """A box of it."""
        return Sample(*(ops.region(x, spans) if isinstance(x, Value) else x for x in self))

    def along(self, axis: int, start: int, length: int) -> "Sample":
        """A part of one axis."""
        sides = enumerate(self.mean.shape)
        return self.region([(start, start + length) if a == axis else (0, n) for a, n in sides])


def _merged(a: Sample, b: Sample) -> Sample:
    """Chan, Golub and LeVeque's update, in which no large sums are subtracted."""
    count, step = a.count + b.count, b.mean - a.mean
    share = b.count / (ops.maximum(count, 1) if isinstance(count, Value) else count)
    between = step * step * (a.count * share)
    return Sample(count, a.mean + step * share, a.scatter + b.scatter + between)


def _runs(sample: Sample, axis: int, size: int) -> Sample:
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


def _under(sample: Sample, footprint: Footprint, axis: int, shape: Sequence[int]) -> Sample:
    """A footprint is its runs along one axis."""
    changes = np.diff(np.moveaxis(footprint, axis, -1).astype(np.int8), prepend=0, append=0)
    starts, stops = (np.argwhere(changes == sign).tolist() for sign in (1, -1))
    runs, parts = functools.cache(functools.partial(_runs, sample, axis)), []
    for (*corner, start), (*_, stop) in zip(starts, stops, strict=True):
        corner.insert(axis, start)
        spans = [(first, first + n) for first, n in zip(corner, shape, strict=True)]
        parts.append(runs(stop - start).region(spans))
    return functools.reduce(_merged, parts)


def of_windows(padded: Sample, window: p.Window, footprint: Footprint | None) -> Sample:
    """From single pixels, with their border around them."""
    if footprint is not None:
        shape = window._replace(mode="valid").output_shape(padded.mean.shape)
        return _under(padded, footprint, window.axes[-1], shape)
    for axis in window.axes:
        padded = _runs(padded, axis, window.size[axis])
    return padded


def root(variance: Value, source: DType, dtype: DType) -> Value:
    """In `dtype`, whose range only a float's variance may be beyond."""
    return ops.convert(
        ops.sqrt(variance if source.kind == "f" else ops.convert(variance, dtype)), dtype
    )


def _finished(node: Node, variance: Value) -> Value:
    assert isinstance(node.op, p.BoxVariance)
    if node.op.root:
        return root(variance, node.operands[0].dtype, node.dtype)
    return ops.convert(variance, node.dtype)


def by_merging(node: Node) -> Value:
    """A `BoxVariance`, of a wide type, or for a library that may have no float64."""
    assert isinstance(node.op, p.BoxVariance)
    values, window = ops.convert(Value(node.operands[0]), FLOAT64), node.op.window
    sample = of_windows(Sample(1, ops.padded(values, window), 0), window, None)
    return _finished(node, sample.over(sample.count))


def by_means(node: Node) -> Value:
    """A `BoxVariance`, of a narrow type, for an engine without a kernel for it."""
    op, image = node.op, Value(node.operands[0])
    assert isinstance(op, p.BoxVariance)
    of_squares = op.window._replace(cval=float(op.window.cval) * op.window.cval or 0)
    mean = ops.apply(p.BoxMean(op.window), image, FLOAT64)
    mean_square = ops.apply(p.BoxMean(of_squares), squares(image), FLOAT64)
    return _finished(node, from_means(mean, mean_square, math.prod(op.window.size)))
