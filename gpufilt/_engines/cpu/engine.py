"""Hands primitives to the C++ kernels."""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.arrays import along
from gpufilt._base.borders import KERNEL_MODES
from gpufilt._base.typing import Array, DType
from gpufilt._calls import replay
from gpufilt._engines.compiled.layout import Layout
from gpufilt._engines.compiled.runs import runs_of
from gpufilt._engines.cpu import extension, methods
from gpufilt._engines.old_compiled import (
    CompiledEngine,
    Passes,
    float32_is_exact,
    needs_float64,
    planar_masks,
)
from gpufilt._graph import primitives as p
from gpufilt._threads import get_threads

Kernel = Callable[[Any, Array], object]  # Takes the bound kernels, and the image.

_BORDERS = {mode: code for code, mode in enumerate(KERNEL_MODES)} | {"valid": 2}
_RANK_KERNELS = {
    "median": "compiled_median",
    "network": "network_rank",
    "histogram": "histogram_rank",
}
_LARGEST_FUSED_WINDOW = 1 << 18  # Beyond it a ring of rows outgrows the temporary that it saves.
_TINY = 1e-15  # Float32 loses digits in squares and products of values below this.


def _workforce() -> tuple[int, bool]:
    return get_threads(), threading.get_ident() == threading.main_thread().ident


def _fell_short(flags: int, image: Array) -> bool:
    kernels = extension.kernels()
    if flags & kernels.OVERFLOW:
        return True
    if flags & kernels.UNDERFLOW and image.dtype == dtypes.FLOAT32:
        return bool(max(np.fmax.reduce(image, None), -np.fmin.reduce(image, None)) < _TINY)
    return False


def _planes(array: Array) -> Array:
    return array.view(np.uint8).reshape(-1, *array.shape[-2:])


def _flat_footprint(op: p.Rank | p.PixelRank) -> Array:
    return p.explicit_footprint(op).ravel().view(np.uint8)


def _ordinal(op: p.Rank | p.PixelRank) -> Kernel:
    if isinstance(op, p.PixelRank):
        return lambda task, _: task.ordinal_rank(_flat_footprint(op), None, False, op.scale)
    ranks = op.rule.table(p.element_count(op))
    return lambda task, _: task.ordinal_rank(_flat_footprint(op), ranks, op.omit_nan, 0.0)


class CpuEngine(CompiledEngine):
    """Serves NumPy arrays."""

    max_channels = 64

    def _run(self, op: p.Local, image: Array, dtype: DType, out: Array, kernel: Kernel) -> Array:
        """Bind the kernels to an image and its result, and call one."""
        window, layout, bits = op.window, self.layout(op, image), 0
        if isinstance(op, p.Extreme | p.Rank | p.PixelRank):
            bits = int.from_bytes(np.array(window.cval, image.dtype).tobytes(), "little")
        shape, rows_in, rows_out = (
            window.output_shape(image.shape),
            layout.as_rows(layout.shape),
            layout.as_rows(layout.out_shape),
        )
        geometry = layout.size, layout.before, layout.step, layout.channels
        border = _BORDERS[window.mode], float(window.cval), bits

        def step(image: Array, out: Array = None) -> Array:
            rows = image.reshape(rows_in)
            if rows.strides[-1] != rows.itemsize or not rows.flags.aligned:
                rows = rows.copy()
            out = np.empty(shape, dtype) if out is None else out
            kernel(
                extension.kernels().Task(
                    rows, out.reshape(rows_out), *geometry, *border, *_workforce()
                ),
                image,
            )
            return out

        result = step(image, out)
        replay.record(step, window, image, result)
        return result

    def _run_real(
        self,
        op: p.Separable | p.Dense | p.BoxMean,
        image: Array,
        dtype: DType,
        out: Array,
        run: Callable[[Any, bool], int],
    ) -> Array:
        """Run in float32 if allowed, and again in float64 if float32's range fell short."""
        precise = needs_float64(op, image.dtype, dtype)

        def kernel(task: Any, image: Array) -> None:
            flags = run(task, precise)
            if flags and not precise and _fell_short(flags, image):
                run(task, True)

        return self._run(op, image, dtype, out, kernel)

    def convert(self, array: Array, dtype: DType) -> Array:
        if array.dtype.kind != "f" or dtype.kind == "f" or not array.size:
            return super().convert(array, dtype)
        identity = p.Separable(p.Window.single(array.ndim), (p.Term((None,) * array.ndim),))
        return self.separable_pass(identity, array, dtype, None)

    def fuses(self, op: Passes, layout: Layout) -> bool:
        height, width = layout.size[-2:]
        return min(height, width) == 1 or height * width * layout.channels <= _LARGEST_FUSED_WINDOW

    def separable_pass(self, op: p.Separable, image: Array, dtype: DType, out: Array) -> Array:
        layout = self.layout(op, image)
        terms = [planar_masks(term, layout) for term in op.terms]
        skip = op.skip_zeros or (image.dtype.kind != "f" and math.isfinite(op.window.cval))
        return self._run_real(
            op,
            image,
            dtype,
            out,
            lambda task, precise: task.separable(
                terms, op.magnitude, skip, precise, op.keep, op.offset
            ),
        )

    def dense(self, op: p.Dense, image: Array, dtype: DType, out: Array) -> Array:
        weights, layout = op.weights.ravel(), self.layout(op, image)
        side = (
            0 if op.local_error else methods.transform_side(int(np.count_nonzero(weights)), layout)
        )
        return self._run_real(
            op,
            image,
            dtype,
            out,
            lambda task, precise: task.dense(weights, op.offset, precise, side),
        )

    def box_mean_pass(self, op: p.BoxMean, image: Array, dtype: DType, out: Array) -> Array:
        return self._run_real(
            op, image, dtype, out, lambda task, precise: task.box_mean(op.offset, precise)
        )

    def box_extreme_pass(self, op: p.Extreme, image: Array, dtype: DType, out: Array) -> Array:
        return self._run(
            op, image, dtype, out, lambda task, _: task.box_extreme(op.maximum, op.omit_nan)
        )

    def footprint_extreme(self, op: p.Extreme, image: Array, dtype: DType, out: Array) -> Array:
        runs = runs_of(p.explicit_footprint(op).reshape(-1, *self.layout(op, image).size[-2:]))
        return self._run(
            op, image, dtype, out, lambda task, _: task.run_extreme(runs, op.maximum, op.omit_nan)
        )

    def rank(self, op: p.Rank, image: Array, dtype: DType, out: Array) -> Array:
        layout, count = self.layout(op, image), p.element_count(op)
        footprint, rank = p.explicit_footprint(op).reshape(layout.size), op.rule.among(count)
        method = methods.rank_method(footprint, layout, rank, dtype.itemsize)
        if method == "ordinal":
            return self._run(op, image, dtype, out, _ordinal(op))
        arguments: tuple[Any, ...] = (rank, 0.0) if method == "histogram" else ()
        if method == "network":
            columns = methods.shared_columns(footprint)
            sort, select = methods.programs(count, columns, rank)
            arguments = (_flat_footprint(op), columns > 0, *sort, *select)

        def kernel(task: Any, image: Array) -> None:
            saw_nan = getattr(task, _RANK_KERNELS[method])(*arguments)
            if saw_nan and op.omit_nan:
                _ordinal(op)(task, image)

        return self._with_shrunk_edges(op, image, self._run(op, image, dtype, out, kernel))

    def pixel_rank(self, op: p.PixelRank, image: Array, dtype: DType, out: Array) -> Array:
        if image.dtype.kind == "f":  # Keys tell -0.0 from 0.0, which compare equal.
            image, op = image + 0, op._replace(window=op.window._replace(cval=op.window.cval + 0))
        layout = self.layout(op, image)
        method = methods.pixel_rank_method(
            p.explicit_footprint(op).reshape(layout.size), layout, image.itemsize
        )
        if method == "ordinal":
            return self._run(op, image, dtype, out, _ordinal(op))

        def kernel(task: Any, _: Array) -> None:
            if method == "histogram":
                task.histogram_rank(None, op.scale)
            else:
                task.direct_pixel_rank(_flat_footprint(op), op.scale)

        return self._with_shrunk_edges(op, image, self._run(op, image, dtype, out, kernel))

    def _with_shrunk_edges(self, op: p.Rank | p.PixelRank, image: Array, out: Array) -> Array:
        """Redo the windows that hang outside, with the one method that can leave values out."""
        window = op.window
        for axis in window.axes if window.mode == "shrink" else ():
            reach, before, after = window.size[axis] - 1, window.before[axis], window.after[axis]
            edges = [(slice(reach), slice(before)), (slice(-reach, None), slice(-after, None))]
            for (source, target), needed in zip(edges, (before, after), strict=True):
                if needed:
                    strip = self._run(op, image[along(axis, source)], out.dtype, None, _ordinal(op))
                    out[along(axis, target)] = strip[along(axis, target)]
        return out

    def ridges(self, op: p.Ridges, image: Array, dtype: DType, out: Array) -> Array:
        layout, exact = self.layout(op, image), float32_is_exact(op, image.dtype)
        terms, thresholds = (
            [planar_masks(term, layout) for term in op.terms],
            op.thresholds(whole=exact),
        )
        return self._run(
            op,
            image,
            dtype,
            out,
            lambda task, _: task.ridges(terms, not exact, *thresholds, op.euclidean),
        )

    def hysteresis(self, op: p.Hysteresis, image: Array, dtype: DType, out: Array) -> Array:
        edges = np.ascontiguousarray(image)
        extension.kernels().hysteresis(_planes(edges), *_workforce())
        return edges.view(dtype)

    def thin(self, op: p.Thin, image: Array, dtype: DType, out: Array) -> Array:
        shapes = image.copy()
        extension.kernels().thin(_planes(shapes), op.removable, op.max_iterations, *_workforce())
        return shapes
