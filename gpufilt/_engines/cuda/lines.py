"""Plans the kernels that work along one axis, with a window of any length."""

import math
from typing import NamedTuple

import numpy as np

from gpufilt._base import symbols
from gpufilt._engines.cuda.expressions import plain_target
from gpufilt._engines.cuda.job import SHARED_BUDGET, Job, divisor, scalar, tiles
from gpufilt._engines.cuda.launch import Grid, Launch, scratch
from gpufilt._engines.cuda.source import c_type
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node

_THREADS, _WARP = 256, 32


class _Lines(NamedTuple):
    """An array as (lines, length, inner) around its one filtered axis, and its tiling."""

    lines: int
    length: int
    out_length: int
    size: int
    before: int
    inner: int
    run: int

    @property
    def lanes(self) -> int:
        return min(self.inner, _WARP)

    @property
    def span(self) -> int:
        return _THREADS // self.lanes * self.run

    @property
    def rows(self) -> list[int]:
        return [self.inner if self.inner >= _WARP else 1]

    def blocks(self, outputs_per_tile: int) -> int:
        positions = self.lines * (self.out_length + self.size - 1) - (self.size - 1)
        return tiles(positions, outputs_per_tile) * tiles(self.inner, self.lanes)

    def geometry(self, job: Job) -> object:
        divisors = divisor(self.out_length + self.size - 1), divisor(tiles(self.inner, self.lanes))
        return job.geometry(self[1:5], self.lines, self.inner, job.border, *divisors)


def _lines(job: Job) -> _Lines:
    (axis,), shape, window = job.window.axes, job.image.shape, job.window
    fields = shape[axis], job.out.shape[axis], window.size[axis], window.lead[axis]
    view = _Lines(math.prod(shape[:axis]), *fields, math.prod(shape[axis + 1 :]), 15)
    is_long = job.value.itemsize == 4 and job.card.is_filled_by(view.blocks(view.span))
    return view if is_long else view._replace(run=7)


def along_axis(job: Job, op: p.Separable | p.Weighted, given: Node | None = None) -> Launch:
    """Correlate along one axis. The weights are the `given` node's, if the primitive has none."""
    view = _lines(job)
    position_bytes = view.lanes * job.value.itemsize
    chunk = min((SHARED_BUDGET // position_bytes - view.span) // 16 * 16, 1024)
    mask = op.mask if isinstance(op, p.Separable) else np.zeros(1)
    constants = {
        "LANES": view.lanes,
        "RUN": view.run,
        "CHUNK": chunk,
        "GROUP": 16 if job.value.itemsize == 4 else 4,
        "HAS_ALIGNED_TAPS": True,
        "IS_ONE_GROUP": False,
        "IS_ODD": job.needs_differences(mask),
        "SKIP_ZEROS": op.skip_zeros and not (mask.all() or job.is_finite),
    }
    arguments = [
        given or job.weights(mask),
        view.geometry(job),
        scalar(job.value, mask.sum()),
        job.offset(op.offset),
        job.fill,
        job.prescale(view.size if given else np.abs(mask).sum()),
    ]
    shared_bytes = (view.span + symbols.least(chunk, view.size) - 1) * position_bytes
    most = job.most_blocks(1.5 * view.span * view.lanes * view.size)
    grid = Grid(view.blocks(view.span), _THREADS, shared_bytes, most)
    return job.launch("axis", constants, grid, arguments, rows=view.rows)


def box_along_axis(job: Job, offset: float) -> Launch:
    """The mean or extreme along one axis, at a cost that does not grow with the size."""
    view = _lines(job)
    tail = [scalar(job.value, offset), job.fill, job.prescale(view.size)]
    if view.size > view.span // 2 and job.value.itemsize == 4:
        view = view._replace(run=15)
    if view.inner < _WARP and view.run <= view.size <= view.span // 2:
        blocks = view.blocks((view.span - view.size + 1) // view.run * view.run)
        grid = Grid(blocks, _THREADS, (view.span * view.lanes + _THREADS) * job.value.itemsize)
        constants = {"LANES": view.lanes, "RUN": view.run}
        return job.launch("box_rows", constants, grid, [view.geometry(job), *tail])
    is_mean, segments = job.operation == "MEAN", tiles(view.out_length, view.size)
    kept = job.value if is_mean else job.out.dtype
    stash = scratch(math.prod(job.out.shape), kept)
    if job.ends[1].is_plain and kept == job.out.dtype:
        stash = job.out
        job = job._replace(ends=[job.ends[0], plain_target(job.out, is_aliased=True)])
    divisors = divisor(view.inner), divisor(segments)
    geometry = job.geometry(view[1:5], view.lines, job.border, *divisors)
    threads = 2 * _WARP  # There are few in all, and small blocks spread them over the card.
    grid = Grid(tiles(view.lines * segments * view.inner, threads), threads)
    stored = {"Stash": c_type(job.value) if is_mean else "Out"}
    return job.launch("box_columns", stored, grid, [stash, geometry, *tail])
