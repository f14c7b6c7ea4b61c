"""Hands primitives to the C++ kernels."""

import math
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from gpufilt._core import dtypes
from gpufilt._core import primitives as p
from gpufilt._core.arrays import along
from gpufilt._core.borders import KERNEL_MODES
from gpufilt._core.typing import Array, DType
from gpufilt._engines.compiled import CompiledEngine, Passes, float32_is_exact, needs_float64, planar_masks
from gpufilt._engines.cpu import extension, methods
from gpufilt._planning.layout import Layout
from gpufilt._planning.runs import runs_of
from gpufilt._threads import get_threads

Ranking = TypeVar("Ranking", p.Rank, p.PixelRank)

_BORDERS = {mode: code for code, mode in enumerate(KERNEL_MODES)} | {"valid": 2}
_LARGEST_FUSED_WINDOW = 1 << 18  # Beyond it a ring of rows outgrows the temporary that it saves.
_TINY = 1e-15  # Float32 loses digits in squares and products of values below this.


def _workforce() -> tuple[int, bool]:
    return get_threads(), threading.current_thread() is threading.main_thread()


def _planes(array: Array) -> Array:
    return array.view(np.uint8).reshape(-1, *array.shape[-2:])


class CpuEngine(CompiledEngine):
    """Serves NumPy arrays."""

    max_channels = 64

    def _task(self, op: p.Local, image: Array, dtype: DType, out: Array) -> tuple[Any, Array]:
        """The kernels bound to an image and its result."""
        window, layout = op.window, self.layout(op, image)
        rows = image.reshape(layout.as_rows(layout.shape))
        if not rows.flags.aligned or rows.strides[-1] != rows.itemsize:
            rows = rows.copy()
        if out is None:
            out = np.empty(window.output_shape(image.shape), dtype)
        bits = 0
        if isinstance(op, p.Extreme | p.Rank | p.PixelRank):
            bits = int.from_bytes(np.array(window.cval, image.dtype).tobytes(), "little")
        task = extension.kernels().Task(
            rows,
            out.reshape(layout.as_rows(layout.out_shape)),
            layout.size,
            layout.before,
            layout.step,
            layout.channels,
            _BORDERS[window.mode],
            float(window.cval),
            bits,
            *_workforce(),
        )
        return task, out

    def _in_range(self, run: Callable[[bool], int], image: Array, precise: bool) -> None:
        """Run in float32 if allowed, and again in float64 if float32's range fell short."""
        flags = run(precise)
        if precise or not flags:
            return
        if flags & extension.kernels().OVERFLOW or (
            image.dtype == dtypes.FLOAT32
            and max(np.fmax.reduce(image, None), -np.fmin.reduce(image, None)) < _TINY
        ):
            run(True)

    def convert(self, array: Array, dtype: DType) -> Array:
        if array.dtype.kind != "f" or dtype.kind == "f" or not array.size:
            return super().convert(array, dtype)
        identity = p.Separable(p.Window.single(array.ndim), (p.Term((None,) * array.ndim),))
        return self.separable_pass(identity, array, dtype, None)

    def fuses(self, op: Passes, layout: Layout) -> bool:
        height, width = layout.size[-2:]
        return min(height, width) == 1 or height * width * layout.channels <= _LARGEST_FUSED_WINDOW

    def separable_pass(self, op: p.Separable, image: Array, dtype: DType, out: Array) -> Array:
        task, out = self._task(op, image, dtype, out)
        layout = self.layout(op, image)
        terms = [planar_masks(term, layout) for term in op.terms]
        skip = op.skip_zeros or (image.dtype.kind != "f" and math.isfinite(op.window.cval))
        self._in_range(
            lambda precise: task.separable(terms, op.magnitude, skip, precise, op.keep, op.offset),
            image,
            needs_float64(op, image.dtype, dtype),
        )
        return out

    def dense(self, op: p.Dense, image: Array, dtype: DType, out: Array) -> Array:
        task, out = self._task(op, image, dtype, out)
        weights, layout = op.weights.ravel(), self.layout(op, image)
        side = 0 if op.local_error else methods.transform_side(np.count_nonzero(weights), layout)
        self._in_range(
            lambda precise: task.dense(weights, op.offset, precise, side),
            image,
            needs_float64(op, image.dtype, dtype),
        )
        return out

    def box_mean_pass(self, op: p.BoxMean, image: Array, dtype: DType, out: Array) -> Array:
        task, out = self._task(op, image, dtype, out)
        precise = needs_float64(op, image.dtype, dtype)
        self._in_range(lambda precise: task.box_mean(op.offset, precise), image, precise)
        return out

    def box_extreme_pass(self, op: p.Extreme, image: Array, dtype: DType, out: Array) -> Array:
        task, out = self._task(op, image, dtype, out)
        task.box_extreme(op.maximum, op.omit_nan)
        return out

    def footprint_extreme(self, op: p.Extreme, image: Array, dtype: DType, out: Array) -> Array:
        task, out = self._task(op, image, dtype, out)
        footprint = p.explicit_footprint(op).reshape(-1, *self.layout(op, image).size[-2:])
        task.run_extreme(runs_of(footprint), op.maximum, op.omit_nan)
        return out

    def rank(self, op: p.Rank, image: Array, dtype: DType, out: Array) -> Array:
        layout, count = self.layout(op, image), p.element_count(op)
        footprint, rank = p.explicit_footprint(op).reshape(layout.size), op.rule.among(count)
        method = methods.rank_method(footprint, layout, rank, dtype.itemsize)
        if method == "ordinal":
            return self._ordinal(op, image, dtype, out)
        task, out = self._task(op, image, dtype, out)
        if method == "histogram":
            saw_nan = task.histogram_rank(rank, 0.0)
        elif method == "median":
            saw_nan = task.compiled_median()
        else:
            columns = methods.shared_columns(footprint)
            sort, select = methods.programs(count, columns, rank)
            saw_nan = task.network_rank(footprint.ravel().view(np.uint8), columns > 0, *sort, *select)
        if saw_nan and op.omit_nan:
            return self._ordinal(op, image, dtype, out)
        return self._with_shrunk_edges(op, image, out)

    def pixel_rank(self, op: p.PixelRank, image: Array, dtype: DType, out: Array) -> Array:
        if image.dtype.kind == "f":
            image = image + 0  # Keys tell -0.0 from 0.0, which compare equal.
        layout = self.layout(op, image)
        footprint = p.explicit_footprint(op).reshape(layout.size)
        method = methods.pixel_rank_method(footprint, layout, image.itemsize)
        if method == "ordinal":
            return self._ordinal(op, image, dtype, out)
        task, out = self._task(op, image, dtype, out)
        if method == "histogram":
            task.histogram_rank(None, op.scale)
        else:
            task.direct_pixel_rank(footprint.ravel().view(np.uint8), op.scale)
        return self._with_shrunk_edges(op, image, out)

    def _ordinal(self, op: Ranking, image: Array, dtype: DType, out: Array) -> Array:
        task, out = self._task(op, image, dtype, out)
        footprint = p.explicit_footprint(op).ravel().view(np.uint8)
        if isinstance(op, p.Rank):
            task.ordinal_rank(footprint, op.rule.table(p.element_count(op)), op.omit_nan, 0.0)
        else:
            task.ordinal_rank(footprint, None, False, op.scale)
        return out

    def _with_shrunk_edges(self, op: Ranking, image: Array, out: Array) -> Array:
        """Redo the windows that hang outside, with the one method that can leave values out."""
        window = op.window
        for axis in window.axes if window.mode == "shrink" else ():
            reach, before, after = window.size[axis] - 1, window.before[axis], window.after[axis]
            edges = [(slice(reach), slice(before)), (slice(-reach, None), slice(-after, None))]
            for (source, target), needed in zip(edges, (before, after), strict=True):
                if needed:
                    strip = self._ordinal(op, image[along(axis, source)], out.dtype, None)
                    out[along(axis, target)] = strip[along(axis, target)]
        return out

    def ridges(self, op: p.Ridges, image: Array, dtype: DType, out: Array) -> Array:
        task, out = self._task(op, image, dtype, out)
        layout, exact = self.layout(op, image), float32_is_exact(op, image.dtype)
        terms = [planar_masks(term, layout) for term in op.terms]
        task.ridges(terms, not exact, *op.thresholds(whole=exact), op.euclidean)
        return out

    def hysteresis(self, op: p.Hysteresis, image: Array, dtype: DType, out: Array) -> Array:
        edges = image.copy()
        extension.kernels().hysteresis(_planes(edges), *_workforce())
        return edges.view(dtype)

    def thin(self, op: p.Thin, image: Array, dtype: DType, out: Array) -> Array:
        shapes = image.copy()
        extension.kernels().thin(_planes(shapes), op.removable, op.max_iterations, *_workforce())
        return shapes
