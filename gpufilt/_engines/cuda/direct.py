"""Plans the kernels that visit each tap of a padded operand: non-flat morphology and bilateral."""

import math
from typing import Any

import numpy as np

from gpufilt._base import symbols
from gpufilt._base.typing import DType, Footprint, Shape
from gpufilt._engines.cuda.expressions import Offset
from gpufilt._engines.cuda.job import Job, divisor, scalar, tiles
from gpufilt._engines.cuda.launch import Grid, Launch
from gpufilt._graph import primitives as p

_THREADS, _RUN = 128, 4


@symbols.one_step
def _offsets(used: Footprint, shape: Shape, index_type: DType) -> Any:
    return np.ravel_multi_index(np.nonzero(used), shape).astype(index_type)


def _geometry(job: Job, used: Footprint, dimensions: int) -> tuple[Any, Any]:
    """The taps' offsets, and the kernels' `Axes` for so many of the first axes."""
    shape = job.image.shape
    strides = [math.prod(shape[axis + 1 :]) for axis in range(dimensions)]
    axes = [(*divisor(n), stride) for n, stride in zip(job.out.shape, strides, strict=False)]
    return _offsets(used, shape, job.index_type), job.geometry(*axes)


def non_flat(job: Job, op: p.NonFlat) -> Launch:
    """For a valid window."""
    count, dimensions = math.prod(job.out.shape), len(job.out.shape)
    offsets, axes = _geometry(job, op.footprint, dimensions)
    lifts = (op.heights[op.footprint] * (1 if op.maximum else -1)).astype(job.value)
    most = job.most_blocks(8 * _THREADS * _RUN * offsets.size)
    grid = Grid(tiles(count, _THREADS * _RUN), _THREADS, 0, most)
    arguments = [offsets, lifts, axes, Offset(count), scalar(np.int32, offsets.size)]
    return job.launch("non_flat", {"DIMENSIONS": dimensions, "RUN": _RUN}, grid, arguments)


def bilateral(job: Job, op: p.Bilateral) -> Launch:
    """For a valid window."""
    *pixels, channels = job.out.shape
    used = op.exponents > -math.inf
    offsets, axes = _geometry(job, used, len(pixels))
    to_base_2 = 1 / math.log(2)
    constants = {
        "DIMENSIONS": len(pixels),
        "COLORS": op.colors,
        "GUIDES": op.guides,
        "IS_WEIGHTED": op.weighted,
    }
    arguments = [
        offsets,
        (np.maximum(op.exponents[used], 2 * p.LEAST_EXPONENT) * to_base_2).astype(job.value),
        axes,
        Offset(math.prod(pixels)),
        scalar(np.int32, offsets.size),
        scalar(
            job.index_type, symbols.call(np.ravel_multi_index, op.window.before, job.image.shape)
        ),
        scalar(job.value, to_base_2 / 2 / op.sigma / op.sigma),
        scalar(job.value, p.LEAST_EXPONENT * to_base_2),
    ]
    most = job.most_blocks((10 + 6 * channels) * _THREADS * offsets.size)
    grid = Grid(tiles(math.prod(pixels), _THREADS), _THREADS, 0, most)
    return job.launch("bilateral", constants, grid, arguments)
