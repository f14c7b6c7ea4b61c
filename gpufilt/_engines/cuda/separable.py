"""Plans the kernels that work along one or two axes."""

import math
from typing import NamedTuple

import numpy as np

from gpufilt._base.typing import Weights
from gpufilt._engines.compiled.layout import Layout
from gpufilt._engines.compiled.splitting import planar_masks
from gpufilt._engines.cuda.expressions import plain_target
from gpufilt._engines.cuda.launch import SHARED_BUDGET, Job, Launch, Scratch, packed, tiles
from gpufilt._engines.cuda.source import THREADS, c_type
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node

LARGEST_FUSED_MASK = 33
LARGEST_FUSED_BOX = 15
_WARP = 32
_SUM_BYTES_IN_REGISTERS = 128
_FUSED_ROWS = 64


def axis_fields(layout: Layout, index: int) -> tuple[int, int, int, int]:
    """One axis of a layout, as the kernels' `Axis`."""
    return layout.shape[index], layout.out_shape[index], layout.size[index], layout.before[index]


def _used_taps(masks: list[Weights], skip_zeros: bool) -> str:
    sets = [sum(1 << k for k, w in enumerate(mask) if w or not skip_zeros) for mask in masks]
    return f"((term) ? {sets[-1]}ull : {sets[0]}ull)"


def _stages(size_y: int, sum_bytes: int, row_bytes: int) -> tuple[int, int, int]:
    """Rows in a stage, stages in a block, and rows of open sums that wait in shared memory.

    Open sums that pass from stage to stage save reading any row twice.
    """
    rows, room = THREADS // _WARP, (SHARED_BUDGET - 1536) // row_bytes
    if (size_y - 1) * sum_bytes < _SUM_BYTES_IN_REGISTERS:
        return rows, _FUSED_ROWS // rows, 0
    for tried in (rows, rows // 2):
        if (size_y - 1) * sum_bytes == _SUM_BYTES_IN_REGISTERS and tried + size_y - 1 <= room:
            return tried, _FUSED_ROWS // tried, size_y - 1
    return min(_SUM_BYTES_IN_REGISTERS // sum_bytes, room), 1, 0


def fused(job: Job, layout: Layout, op: p.Separable | p.BoxMean | p.Extreme) -> Launch:
    """Filter y and x in one launch."""
    (size_y, size_x), channels, width = layout.size[-2:], layout.channels, job.value.itemsize
    downs, acrosses = [np.ones(size_y)], [np.ones(size_x)]
    weighted = op if isinstance(op, p.Separable) else p.Separable(op.window, ())
    if weighted.terms:
        downs, acrosses = map(
            list, zip(*(planar_masks(t, layout) for t in weighted.terms), strict=True)
        )
    terms = len(downs)

    run = 7 if width == 4 else 5
    pixels = run * min(_WARP // channels, (THREADS // channels - size_x + 1) // run)
    row_bytes = terms * (pixels + size_x - 1) * channels * width
    rows, stages, parked = _stages(size_y, terms * width, row_bytes)
    tiles_y, tiles_x = (
        tiles(layout.out_shape[-2], rows * stages),
        tiles(layout.out_shape[-1], pixels),
    )

    constants: dict[str, object] = {
        "SIZE_Y": size_y,
        "SIZE_X": size_x,
        "CHANNELS": channels,
        "TERMS": terms,
        "MAGNITUDE": weighted.magnitude,
        "KEEP": weighted.keep != 0,
        "SHRUNK": job.window.mode == "shrink",
        "RUN": run,
        "PIXELS": pixels,
        "ROWS": rows,
        "STAGES": stages,
        "PARKED": parked > 0,
        "USED_DOWN(term)": _used_taps(downs, weighted.skip_zeros),
        "USED_ACROSS(term)": _used_taps(acrosses, weighted.skip_zeros),
    }
    growth = max(np.abs(downs).sum(), 1) * max(np.abs(acrosses).sum(), 1) + abs(weighted.keep)
    arguments = [
        job.geometry(
            axis_fields(layout, -2), axis_fields(layout, -1), job.border, tiles_y, tiles_x
        ),
        packed(job.value, *downs, *acrosses, weighted.keep, getattr(op, "offset", 0)),
        job.fill,
        job.prescale(growth),
    ]
    blocks = math.prod(layout.shape[:-2]) * tiles_y * tiles_x
    return job.launch(
        "fused",
        constants,
        blocks,
        8 * (2 * rows * stages + size_y - 1) + (rows + parked) * row_bytes,
        arguments,
    )


class _Lines(NamedTuple):
    """An array as (lines, length, inner) around its one filtered axis, and its tiling."""

    lines: int
    axis: tuple[int, int, int, int]
    inner: int
    lanes: int
    run: int

    @property
    def span(self) -> int:
        return THREADS // self.lanes * self.run

    def blocks(self, outputs_per_tile: int) -> int:
        _, out_length, size, _ = self.axis
        positions = self.lines * (out_length + size - 1) - (size - 1)
        return tiles(positions, outputs_per_tile) * tiles(self.inner, self.lanes)

    def geometry(self, job: Job) -> object:
        return job.geometry(
            self.axis, self.lines, self.inner, job.border, tiles(self.inner, self.lanes)
        )


def _lines(job: Job) -> _Lines:
    (axis,), shape, window = job.window.axes, job.image.shape, job.window
    fields = shape[axis], job.out.shape[axis], window.size[axis], window.lead[axis]
    inner = math.prod(shape[axis + 1 :])
    return _Lines(
        math.prod(shape[:axis]),
        fields,
        inner,
        min(inner, _WARP),
        15 if job.value.itemsize == 4 else 7,
    )


def along_axis(job: Job, op: p.Separable) -> Launch:
    """Correlate along one axis, with any number of taps."""
    view, (term,) = _lines(job), op.terms
    mask = next(mask for mask in term.masks if mask is not None) * term.scale
    position_bytes = view.lanes * job.value.itemsize
    chunk = min((SHARED_BUDGET // position_bytes - view.span) // 8 * 8, 1024)
    constants: dict[str, object] = {
        "LANES": view.lanes,
        "RUN": view.run,
        "CHUNK": chunk,
        "SKIP_ZEROS": op.skip_zeros and not mask.all(),
    }
    arguments = [
        mask.astype(job.value),
        view.geometry(job),
        job.value.type(mask.sum()),
        job.value.type(op.offset),
        job.fill,
        job.prescale(np.abs(mask).sum()),
    ]
    shared_bytes = (view.span + min(chunk, len(mask)) - 1) * position_bytes
    return job.launch("axis", constants, view.blocks(view.span), shared_bytes, arguments)


def box_along_axis(job: Job, offset: float) -> Launch:
    """The mean or extreme along one axis, at a cost that does not grow with the size."""
    view = _lines(job)
    _, out_length, size, _ = view.axis
    tail = [job.value.type(offset), job.fill, job.prescale(size)]
    if view.inner < _WARP and view.run <= size <= view.span // 2:
        blocks = view.blocks((view.span - size + 1) // view.run * view.run)
        shared_bytes = (view.span * view.lanes + THREADS) * job.value.itemsize
        arguments = [view.geometry(job), *tail]
        return job.launch(
            "box_rows", {"LANES": view.lanes, "RUN": view.run}, blocks, shared_bytes, arguments
        )
    is_mean, segments = job.operation == "MEAN", tiles(out_length, size)
    kept = job.value if is_mean else job.out.dtype
    stash: Node | Scratch = Scratch(math.prod(job.out.shape), kept)
    if job.ends[1].is_plain and kept == job.out.dtype:
        stash, job = (
            job.out,
            job._replace(ends=[job.ends[0], plain_target(job.out, is_aliased=True)]),
        )
    geometry = job.geometry(view.axis, view.lines, view.inner, job.border, segments)
    blocks = tiles(view.lines * segments * view.inner, THREADS)
    constants: dict[str, object] = {"Stash": c_type(job.value) if is_mean else "Out"}
    return job.launch("box_columns", constants, blocks, 0, [stash, geometry, *tail])
