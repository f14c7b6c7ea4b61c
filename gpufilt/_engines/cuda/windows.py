"""Plans the kernels that pass a whole window through a shared tile: dense masks and runs."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpufilt._base.runs import runs_of
from gpufilt._base.typing import Footprint, Shape
from gpufilt._engines.compiled.layout import Layout
from gpufilt._engines.cuda.launch import SHARED_BUDGET, Job, Launch, tiles
from gpufilt._engines.cuda.separable import axis_fields
from gpufilt._engines.cuda.source import THREADS
from gpufilt._graph import primitives as p

TILE_WIDTH = 64


class Tiling(NamedTuple):
    """A layout cut into tiles."""

    constants: dict[str, object]
    frame: object
    blocks: int


def tiling(job: Job, layout: Layout, rows: int, tiles_x: int) -> Tiling:
    """The kernels' `Frame`, for tiles of `rows` rows."""
    outer = [axis_fields(layout, i) for i in range(len(layout.shape) - 2)] or [(1, 1, 1, 0)]
    tiles_y = tiles(layout.out_shape[-2], rows)
    frame = job.geometry(
        *outer, axis_fields(layout, -2), axis_fields(layout, -1), job.border, tiles_y, tiles_x
    )
    blocks = math.prod(layout.out_shape[:-2]) * tiles_y * tiles_x
    return Tiling({"OUTER": len(outer), "CHANNELS": layout.channels}, frame, blocks)


def tile_height(run: int) -> int:
    """The rows of a tile whose threads have `run` each."""
    return THREADS // TILE_WIDTH * run


def column_tiling(job: Job, layout: Layout, run: int) -> Tiling:
    """The tiling of tile.cuh."""
    plan = tiling(
        job, layout, tile_height(run), tiles(layout.out_shape[-1] * layout.channels, TILE_WIDTH)
    )
    plan.constants["RUN"] = run
    return plan


class _Pieces(NamedTuple):
    """How much of the window fits in the tile at once."""

    run: int
    rows: int
    pixels: int
    pitch: int

    @property
    def elements(self) -> int:
        return (tile_height(self.run) + self.rows - 1) * self.pitch


def _pieces(job: Job, layout: Layout, copies: int) -> _Pieces:
    run = 32 // job.value.itemsize
    pixels = min(layout.size[-1], TILE_WIDTH // copies // layout.channels + 1)
    pitch = TILE_WIDTH + (pixels - 1) * layout.channels
    room = SHARED_BUDGET // (copies * job.value.itemsize * pitch) - tile_height(run) + 1
    return _Pieces(run, min(layout.size[-2], room), pixels, pitch)


def dense(job: Job, layout: Layout, op: p.Dense) -> Launch:
    """Correlate with any weights."""
    pieces = _pieces(job, layout, 1)
    plan = column_tiling(job, layout, pieces.run)
    by_column = op.weights.reshape(-1, *layout.size[-2:]).transpose(0, 2, 1).astype(job.value)
    arguments = [
        by_column.ravel(),
        plan.frame,
        *map(np.int32, (layout.planes, pieces.rows, pieces.pixels)),
        job.value.type(op.offset),
        job.fill,
    ]
    constants = plan.constants | {"SKIP_ZEROS": not op.weights.all()}
    return job.launch(
        "dense", constants, plan.blocks, pieces.elements * job.value.itemsize, arguments
    )


@lru_cache(maxsize=16)
def _run_tables(
    bits: bytes, shape: Shape, pieces: _Pieces, channels: int
) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """The `Step` rows and the lookups of runs.cu."""
    footprint: Footprint = np.frombuffer(bits, bool).reshape(shape)
    steps, lookups = [], []
    for plane, i, j in np.ndindex(
        shape[0], tiles(shape[1], pieces.rows), tiles(shape[2], pieces.pixels)
    ):
        top, left = i * pieces.rows, j * pieces.pixels
        piece = footprint[plane : plane + 1, top : top + pieces.rows, left : left + pieces.pixels]
        runs = runs_of(piece).tolist()
        for level in range(max((length.bit_length() for *_, length in runs), default=0)):
            for _, y, x, length in runs:
                if length.bit_length() == level + 1:
                    starts = sorted({x, x + length - 2**level})
                    lookups += [y * pieces.pitch + start * channels for start in starts]
            steps.append((plane, top, left, *piece.shape[1:], level, len(lookups)))
    return np.array(steps, np.int32), np.array(lookups, np.int32)


def runs(job: Job, layout: Layout, footprint: Footprint) -> Launch:
    """The minimum or maximum over a footprint."""
    pieces = _pieces(job, layout, 2)
    plan = column_tiling(job, layout, pieces.run)
    steps, lookups = _run_tables(
        footprint.tobytes(), (layout.planes, *layout.size[-2:]), pieces, layout.channels
    )
    arguments = [
        steps,
        lookups,
        plan.frame,
        *map(np.int32, (len(steps), pieces.pitch, pieces.elements)),
        job.fill,
    ]
    return job.launch(
        "runs", plan.constants, plan.blocks, 2 * pieces.elements * job.value.itemsize, arguments
    )
