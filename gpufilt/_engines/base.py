"""What an engine must do, and the primitives that are made of other primitives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from gpufilt._base import borders, dtypes
from gpufilt._base.arrays import constant_like, copy_beside, namespace
from gpufilt._base.typing import Array, DType
from gpufilt._engines.compiled import folding
from gpufilt._graph import primitives as p


class Engine(ABC):
    """Computes primitives."""

    @abstractmethod
    def apply(self, op: p.Primitive, image: Array, dtype: DType, out: Array = None) -> Array:
        """A new array of type `dtype`, or `out`, which the engine is free to leave unused."""

    def convert(self, array: Array, dtype: DType) -> Array:
        """An array in another type, rounded and saturated."""
        return dtypes.cast(namespace(array), array, dtype)


class EagerEngine(Engine):
    """An engine for arrays in memory. Its methods see no empty array and no oversized window."""

    def apply(self, op: p.Primitive, image: Array, dtype: DType, out: Array = None) -> Array:
        shape = tuple(image.shape)
        if not isinstance(op, p.Hysteresis | p.Thin):
            if 0 not in shape:
                op = folding.folded(op, shape)
            shape = op.window.output_shape(shape)
        if 0 in shape:
            return copy_beside(np.empty(shape, dtype), image)
        method: Callable[..., Array] = getattr(self, _METHODS[type(op)])
        if isinstance(op, p.Extreme) and op.window.mode == "shrink":
            neutral = math.nan if op.omit_nan else dtypes.extremes(dtype)[not op.maximum]
            op = op._replace(window=op.window._replace(mode="constant", cval=neutral))
        elif isinstance(op, p.Dense) and op.window.mode == "shrink":
            method = self._dense_inside
        return method(op, image, dtype, out)

    @abstractmethod
    def separable(self, op: p.Separable, image: Array, dtype: DType, out: Array) -> Array: ...

    @abstractmethod
    def dense(self, op: p.Dense, image: Array, dtype: DType, out: Array) -> Array: ...

    @abstractmethod
    def box_mean(self, op: p.BoxMean, image: Array, dtype: DType, out: Array) -> Array: ...

    @abstractmethod
    def extreme(self, op: p.Extreme, image: Array, dtype: DType, out: Array) -> Array: ...

    @abstractmethod
    def rank(self, op: p.Rank, image: Array, dtype: DType, out: Array) -> Array: ...

    @abstractmethod
    def pixel_rank(self, op: p.PixelRank, image: Array, dtype: DType, out: Array) -> Array: ...

    @abstractmethod
    def ridges(self, op: p.Ridges, image: Array, dtype: DType, out: Array) -> Array: ...

    @abstractmethod
    def hysteresis(self, op: p.Hysteresis, image: Array, dtype: DType, out: Array) -> Array: ...

    @abstractmethod
    def thin(self, op: p.Thin, image: Array, dtype: DType, out: Array) -> Array: ...

    def _dense_inside(self, op: p.Dense, image: Array, dtype: DType, out: Array) -> Array:
        """`shrink`: the sum over the pixels inside, over the share of the weights inside."""
        xp, real = namespace(image), dtypes.working(dtypes.of(image), dtype)
        zeros = op.window._replace(mode="constant", cval=0)
        total = self.apply(p.Dense(zeros, op.weights, local_error=True), image, real)
        # The share only varies within the window's reach of an edge, so a small image has it all.
        small = [min(n, k) for n, k in zip(image.shape, zeros.size, strict=True)]
        shares = p.Dense(zeros, op.weights / (op.weights.sum() or 1), local_error=True)
        share = self.apply(shares, constant_like(np.ones(small, real), image), real)
        for axis in zeros.axes:
            length, positions = image.shape[axis], np.arange(image.shape[axis])
            from_end = positions - (length - small[axis])
            indices = np.maximum(np.minimum(positions, zeros.before[axis]), from_end)
            share = xp.take(share, constant_like(indices, image), axis=axis)
        return self.convert(
            total / xp.where(share > 0, share, xp.ones_like(share)) + op.offset, dtype
        )

    def extreme_pixel(self, op: p.ExtremePixel, image: Array, dtype: DType, out: Array) -> Array:
        """Number the pixels from best to worst, and take the least number in each window."""
        xp, window, channel = namespace(image), op.window, op.channel_axis
        if window.mode not in ("shrink", "valid"):
            spans = [
                (-b, n + a)
                for n, b, a in zip(image.shape, window.before, window.after, strict=True)
            ]
            image = borders.extended(image, spans, window.mode, window.cval)
            window = window._replace(mode="valid")
        sums = xp.sum(dtypes.cast(xp, image, dtypes.FLOAT64), axis=channel, keepdims=True)
        worst = xp.full_like(sums, math.inf if op.omit_nan else -math.inf)
        keys = xp.where(xp.isnan(sums), worst, -sums if op.maximum else sums)
        if dtype.itemsize == 1 and image.shape[channel] <= 128:
            keys = xp.astype(keys, xp.int16)  # Short integers sort in linear time.
        order = xp.argsort(xp.reshape(keys, (-1,)), stable=True)
        places = xp.reshape(self._inverse(order), sums.shape)
        best = self.apply(p.Extreme(window, op.footprint, False), places, dtypes.of(places))
        if window.mode == "shrink":
            best = xp.where(best < order.shape[0], best, places)  # An empty window keeps its pixel.
        pixels = xp.reshape(xp.moveaxis(image, channel, -1), (-1, image.shape[channel]))
        chosen = xp.take(pixels, xp.take(order, xp.reshape(best, (-1,))), axis=0)
        shape = [n for axis, n in enumerate(best.shape) if axis != channel]
        return xp.moveaxis(xp.reshape(chosen, (*shape, image.shape[channel])), -1, channel)

    def _inverse(self, permutation: Array) -> Array:
        return namespace(permutation).argsort(permutation)


_METHODS: dict[Any, str] = {
    p.Separable: "separable",
    p.Dense: "dense",
    p.BoxMean: "box_mean",
    p.Extreme: "extreme",
    p.ExtremePixel: "extreme_pixel",
    p.Rank: "rank",
    p.PixelRank: "pixel_rank",
    p.Ridges: "ridges",
    p.Hysteresis: "hysteresis",
    p.Thin: "thin",
}
