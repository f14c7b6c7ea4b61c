"""What the cpu and cuda engines share: splitting N-D separable work into passes for kernels."""

import functools
import math
from abc import abstractmethod
from typing import Any

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.arrays import namespace
from gpufilt._base.typing import Array, DType, Shape, Weights
from gpufilt._engines.base import EagerEngine
from gpufilt._engines.compiled.layout import Layout, layout_of
from gpufilt._graph import primitives as p

# Longer float32 sums could miss the stated accuracy, or move a constant 65535.
_LONGEST_FLOAT32_SUM = 256
_LONGEST_FLOAT32_DENSE_SUM = 1 << 15  # Dense kernels add in two levels.
_FLOAT32_SAFE = (1e-25, 1e25)
_IDENTITY = np.ones(1)

Passes = p.Separable | p.BoxMean | p.Extreme


def _strains_float32(*values: float) -> bool:
    low, high = _FLOAT32_SAFE
    return any(value and not low < abs(value) < high and math.isfinite(value) for value in values)


def needs_float64(op: p.Separable | p.BoxMean | p.Dense, source: DType, result: DType) -> bool:
    """Whether float32 arithmetic would be too coarse for a primitive between these types."""
    if dtypes.working(source, result) == dtypes.FLOAT64 or _strains_float32(op.window.cval):
        return True
    if isinstance(op, p.Dense):
        largest = float(np.abs(op.weights).max())
        return op.weights.size > _LONGEST_FLOAT32_DENSE_SUM or _strains_float32(largest)
    is_long = max(op.window.size) > _LONGEST_FLOAT32_SUM and result != dtypes.UINT8
    return is_long or (isinstance(op, p.Separable) and op.precise)


def float32_is_exact(op: p.Ridges, source: DType) -> bool:
    """Whether float32 gives what float64 would: for 8-bit values under a 3 x 3 Sobel it does."""
    return source.itemsize == 1 and max(op.window.size) == 3 and op.window.cval == 0


def planar_masks(term: p.Term, layout: Layout) -> tuple[Weights, Weights]:
    """A term's masks along y and x, with its scale in one of them."""
    masks = [None if axis is None else term.masks[axis] for axis in layout.axes[-2:]]
    down, across = (_IDENTITY if mask is None else mask for mask in masks)
    return down, across if term.scale == 1 else across * term.scale


class CompiledEngine(EagerEngine):
    """An engine whose separable kernels filter one axis, or y and x together."""

    max_channels: int

    def layout(self, op: p.Local, image: Array) -> Layout:
        """The primitive's geometry for this engine's kernels."""
        return layout_of(image.shape, op.window, self.max_channels)

    @abstractmethod
    def fuses(self, op: Passes, layout: Layout) -> bool:
        """Whether one kernel does all of this planar primitive. It must for a plain 1-D one."""

    @abstractmethod
    def separable_pass(self, op: p.Separable, image: Array, dtype: DType, out: Array) -> Array: ...

    @abstractmethod
    def box_mean_pass(self, op: p.BoxMean, image: Array, dtype: DType, out: Array) -> Array: ...

    @abstractmethod
    def box_extreme_pass(self, op: p.Extreme, image: Array, dtype: DType, out: Array) -> Array: ...

    @abstractmethod
    def footprint_extreme(self, op: p.Extreme, image: Array, dtype: DType, out: Array) -> Array: ...

    def _is_one_pass(self, op: Passes, image: Array) -> bool:
        layout = self.layout(op, image)
        return layout.is_planar and self.fuses(op, layout)

    def _passes(self, op: Passes, image: Array) -> list[Shape]:
        """The axes of each pass: one at a time, and the last two together if they can be."""
        axes = op.window.axes
        last = axes[-2:]
        if len(axes) > 2 and self._is_one_pass(
            op._replace(window=op.window.restricted(last)), image
        ):
            return [*((axis,) for axis in axes[:-2]), last]
        return [(axis,) for axis in axes] or [()]

    def separable(self, op: p.Separable, image: Array, dtype: DType, out: Array) -> Array:
        count = len(op.terms)
        if count <= (1 if op.window.mode == "shrink" else 2) and self._is_one_pass(op, image):
            return self.separable_pass(op, image, dtype, out)
        precise = needs_float64(op, dtypes.of(image), dtype)
        real = dtypes.FLOAT64 if precise else dtypes.FLOAT32
        if count > 1 or op.magnitude or op.keep:
            return self.convert(self._combined(op, image, real), dtype)
        (term,), cval = op.terms, op.window.cval
        passes = self._passes(op, image)
        for axes in passes:
            last = axes is passes[-1]
            masks = tuple(m if axis in axes else None for axis, m in enumerate(term.masks))
            part = op._replace(
                window=op.window.restricted(axes)._replace(cval=cval),
                terms=(p.Term(masks, term.scale if last else 1.0),),
                offset=op.offset if last else 0.0,
            )
            image = self.separable_pass(part, image, dtype if last else real, out if last else None)
            # The constant outside has now been through these masks as well.
            cval *= math.prod(float(mask.sum()) for mask in masks if mask is not None)
        return image

    def _combined(self, op: p.Separable, image: Array, real: DType) -> Array:
        xp = namespace(image)
        plain = op._replace(magnitude=False, keep=0.0, offset=0.0)
        parts = (self.separable(plain._replace(terms=(t,)), image, real, None) for t in op.terms)
        if op.magnitude:
            total = functools.reduce(xp.hypot, parts, xp.abs(next(parts)))
        else:
            total = functools.reduce(xp.add, parts)
        if op.keep:
            total = total + op.keep * self.convert(image, real)
        return total + op.offset if op.offset else total

    def box_mean(self, op: p.BoxMean, image: Array, dtype: DType, out: Array) -> Array:
        if self._is_one_pass(op, image):
            return self.box_mean_pass(op, image, dtype, out)
        real = dtypes.FLOAT64 if needs_float64(op, dtypes.of(image), dtype) else dtypes.FLOAT32
        *early, last = self._passes(op, image)
        for axes in early:
            image = self.box_mean_pass(p.BoxMean(op.window.restricted(axes)), image, real, None)
        return self.box_mean_pass(op._replace(window=op.window.restricted(last)), image, dtype, out)

    def extreme(self, op: p.Extreme, image: Array, dtype: DType, out: Array) -> Array:
        if op.footprint is not None:
            return self.footprint_extreme(op, image, dtype, out)
        if self._is_one_pass(op, image):
            return self.box_extreme_pass(op, image, dtype, out)
        passes = self._passes(op, image)
        for axes in passes:
            part = op._replace(window=op.window.restricted(axes))
            image = self.box_extreme_pass(part, image, dtype, out if axes is passes[-1] else None)
        return image

    def _inverse(self, permutation: Array) -> Array:
        xp: Any = namespace(permutation)
        inverse = xp.empty(
            permutation.shape, dtype=xp.int32 if permutation.size < 2**31 else xp.int64
        )
        inverse[permutation] = xp.arange(permutation.size, dtype=inverse.dtype)
        return inverse
