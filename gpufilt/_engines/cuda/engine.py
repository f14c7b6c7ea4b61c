"""Hands primitives to the CUDA kernels."""

import math

import numpy as np

from gpufilt import _devices
from gpufilt._base import dtypes
from gpufilt._base.typing import Array, DType
from gpufilt._engines.compiled.layout import Layout, layout_of
from gpufilt._engines.cuda import ranks, separable, windows
from gpufilt._engines.cuda.launch import Job, serving, tiles
from gpufilt._engines.cuda.source import THREADS, key_type
from gpufilt._engines.old_compiled import (
    CompiledEngine,
    Passes,
    float32_is_exact,
    needs_float64,
)
from gpufilt._graph import primitives as p

_TILE_CHANNELS = 16  # The tile kernels interleave more channels than the fused one can.
_HYSTERESIS_TILE = 32
_ROUNDS_PER_POLL = 4


def _job(op: p.Local, image: Array, dtype: DType, out: Array) -> Job:
    if out is None:
        out = _devices.cupy().empty(op.window.output_shape(image.shape), dtype)
    if isinstance(op, p.Separable | p.Dense | p.BoxMean):
        real = dtypes.FLOAT64 if needs_float64(op, image.dtype, dtype) else dtypes.FLOAT32
        return Job(image, out, op.window, "MEAN" if isinstance(op, p.BoxMean) else "WEIGHTED", real)
    key = key_type(image.dtype)
    if isinstance(op, p.Extreme):
        # NaN takes the winning key to propagate, and the losing one to be omitted.
        return Job(
            image,
            out,
            op.window,
            "MAXIMUM" if op.maximum else "MINIMUM",
            key,
            op.maximum != op.omit_nan,
        )
    return Job(image, out, op.window, "RANK" if isinstance(op, p.Rank) else "PIXEL_RANK", key)


def _pixelwise(image: Array, out: Array, value: DType = dtypes.FLOAT32) -> tuple[Job, object, int]:
    """A job over planes, its `Planes`, and the blocks that give each pixel a thread."""
    job = Job(image, out, p.Window.single(image.ndim), "WEIGHTED", value)
    return (
        job,
        job.geometry(math.prod(image.shape[:-2]), *image.shape[-2:]),
        tiles(image.size, THREADS),
    )


def _tile_layout(op: p.Local, image: Array) -> Layout:
    return layout_of(image.shape, op.window, _TILE_CHANNELS)


class CudaEngine(CompiledEngine):
    """Serves CuPy arrays, on their own device and its current stream."""

    max_channels = 4

    def apply(self, op: p.Primitive, image: Array, dtype: DType, out: Array = None) -> Array:
        with serving(image):
            return super().apply(op, image, dtype, out)

    def fuses(self, op: Passes, layout: Layout) -> bool:
        if not isinstance(op, p.Separable):
            return max(layout.size) <= separable.LARGEST_FUSED_BOX or min(layout.size[-2:]) == 1
        return max(layout.size) <= separable.LARGEST_FUSED_MASK or self._is_plain_line(op)

    @staticmethod
    def _is_plain_line(op: p.Separable) -> bool:
        return len(op.window.axes) == len(op.terms) == 1 and not op.magnitude and not op.keep

    def separable(self, op: p.Separable, image: Array, dtype: DType, out: Array) -> Array:
        window = op.window
        if max(window.step) == 1:
            return super().separable(op, image, dtype, out)
        whole = super().separable(
            op._replace(window=window._replace(step=(1,) * image.ndim)), image, dtype, None
        )
        return whole[tuple(slice(None, None, step) for step in window.step)].copy()

    def separable_pass(self, op: p.Separable, image: Array, dtype: DType, out: Array) -> Array:
        job = _job(op, image, dtype, out)
        if self._is_plain_line(op):
            separable.along_axis(job, op)
        else:
            separable.fused(job, self.layout(op, image), op)
        return job.out

    def box_mean_pass(
        self, op: p.BoxMean | p.Extreme, image: Array, dtype: DType, out: Array
    ) -> Array:
        job = _job(op, image, dtype, out)
        if max(op.window.size) <= separable.LARGEST_FUSED_BOX:
            separable.fused(job, self.layout(op, image), op)
        else:
            separable.box_along_axis(job, op.offset if isinstance(op, p.BoxMean) else 0)
        return job.out

    box_extreme_pass = box_mean_pass

    def dense(self, op: p.Dense, image: Array, dtype: DType, out: Array) -> Array:
        job = _job(op, image, dtype, out)
        windows.dense(job, _tile_layout(op, image), op)
        return job.out

    def footprint_extreme(self, op: p.Extreme, image: Array, dtype: DType, out: Array) -> Array:
        job = _job(op, image, dtype, out)
        windows.runs(job, _tile_layout(op, image), p.explicit_footprint(op))
        return job.out

    def rank(self, op: p.Rank | p.PixelRank, image: Array, dtype: DType, out: Array) -> Array:
        job, layout = _job(op, image, dtype, out), _tile_layout(op, image)
        if isinstance(op, p.Rank) and ranks.fits_network(job, layout, op):
            ranks.network(job, layout, op)
        else:
            ranks.ordinal(job, layout, op)
        return job.out

    pixel_rank = rank

    def ridges(self, op: p.Ridges, image: Array, dtype: DType, out: Array) -> Array:
        real = dtypes.FLOAT32 if float32_is_exact(op, image.dtype) else dtypes.FLOAT64
        slopes = (p.Separable(op.window, (term,), skip_zeros=True) for term in op.terms)
        dy, dx = (self.separable(slope, image, real, None) for slope in slopes)
        job, planes, blocks = _pixelwise(dy, _devices.cupy().empty(image.shape, dtype), real)
        thresholds = map(real.type, op.thresholds(whole=real == dtypes.FLOAT32))
        job.launch(
            "ridges", {}, blocks, 0, [dy, dx, job.out, planes, *thresholds, np.int32(op.euclidean)]
        )
        return job.out

    def hysteresis(self, op: p.Hysteresis, image: Array, dtype: DType, out: Array) -> Array:
        grades, side = _devices.cupy().ascontiguousarray(image), _HYSTERESIS_TILE
        job, planes, _ = _pixelwise(grades, grades)
        blocks = math.prod(image.shape[:-2]) * math.prod(tiles(n, side) for n in image.shape[-2:])
        while True:
            changed = _devices.cupy().zeros(_ROUNDS_PER_POLL, np.int32)
            for flag in range(_ROUNDS_PER_POLL):
                job.launch(
                    "hysteresis",
                    {"SIDE": side},
                    blocks,
                    (side + 2) ** 2,
                    [grades, changed[flag:], planes],
                )
            if not changed.get().all():
                return grades == p.STRONG_RIDGE

    def thin(self, op: p.Thin, image: Array, dtype: DType, out: Array) -> Array:
        cupy = _devices.cupy()
        current, spare = image.copy(), cupy.empty(image.shape, dtype)
        job, planes, blocks = _pixelwise(current, spare)
        for done in range(0, op.max_iterations, _ROUNDS_PER_POLL):
            changed = cupy.zeros(_ROUNDS_PER_POLL, np.int32)
            for flag in range(min(_ROUNDS_PER_POLL, op.max_iterations - done)):
                for step, arrays in enumerate([(current, spare), (spare, current)]):
                    job.launch(
                        "thin",
                        {},
                        blocks,
                        0,
                        [*arrays, op.removable, changed[flag:], planes, np.int32(step)],
                    )
            if not changed.get().all():
                break
        return current
