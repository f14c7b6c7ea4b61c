"""Plans the kernels that pass a window through a shared tile in pieces: dense masks and runs."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpufilt._base.runs import runs_of
from gpufilt._base.typing import Footprint, Shape
from gpufilt._engines.compiled.layout import Layout
from gpufilt._engines.cuda.job import (
    SHARED_BUDGET,
    Job,
    rounded_up,
    row_lengths,
    scalar,
    tiles,
)
from gpufilt._engines.cuda.launch import Grid, Launch
from gpufilt._engines.cuda.tiles import WIDTH, Tile, pairs_up, pitch_for, tiled_layout
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node

_THREADS = 256
_LARGEST_GROUP_BYTES = 64


class _Pieces(NamedTuple):
    """How much of the window fits in the tile at once."""

    tile: Tile
    rows: int
    pixels: int


def _pieces(job: Job, layout: Layout, copies: int, *, paired: bool = False) -> _Pieces:
    pixels = min(layout.size[-1], WIDTH // copies // layout.channels + 1)
    # Few pitches, so that masks of many widths share a kernel.
    pitch = rounded_up(pitch_for(layout, pixels), 16)
    tile = Tile(_THREADS, 32 // job.value.itemsize, pitch, paired)
    if paired and not job.card.is_filled_by(tile.frame(job, layout).tiles):
        tile = tile._replace(threads=_THREADS // 2)
    room = SHARED_BUDGET // (copies * job.value.itemsize * pitch) - tile.height + 1
    return _Pieces(tile, min(layout.size[-2], room), pixels)


def dense(job: Job, op: p.Dense | p.Weighted, weights: Any, estimates: Node | None) -> Launch:
    """Correlate with any weights, which are a node, or an array in the order (plane, x, y)."""
    layout = tiled_layout(job.image.shape, op.window)
    tile, rows, pixels = _pieces(job, layout, 1)
    plan, taps = tile.frame(job, layout), math.prod(op.window.size)
    is_one_group = layout.size[-2] * job.value.itemsize <= _LARGEST_GROUP_BYTES
    has_zeros = not op.weights.all() if isinstance(op, p.Dense) else op.skip_zeros
    constants = {
        "SKIP_ZEROS": has_zeros and not job.is_finite,
        "GROUP": rows if is_one_group else tile.run,
        "IS_ONE_GROUP": is_one_group,
        "HAS_ALIGNED_TAPS": False,
        "TAP_STRIDE": 1 if isinstance(op, p.Dense) else layout.size[-1],
        "ESTIMATED": estimates is not None,
    }
    arguments = [
        weights,
        *[estimates] * (estimates is not None),
        plan.argument,
        *(scalar(np.int32, count) for count in (layout.planes, rows, pixels)),
        job.offset(op.offset),
        job.fill,
        job.prescale(np.abs(op.weights).sum() if isinstance(op, p.Dense) else taps),
    ]
    most = job.most_blocks(2 * tile.height * WIDTH * taps)
    grid = Grid(plan.tiles, tile.threads, tile.cells(rows) * job.value.itemsize, most)
    return job.launch(
        "dense", plan.constants | constants, grid, arguments, rows=row_lengths(layout)[:1]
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
                    lookups += [y * pieces.tile.pitch + start * channels for start in starts]
            steps.append((plane, top, left, *piece.shape[1:], level, len(lookups)))
    return np.array(steps, np.int32), np.array(lookups, np.int32)


def runs(job: Job, footprint: Footprint) -> Launch:
    """The minimum or maximum over a footprint."""
    layout = tiled_layout(job.image.shape, job.window)
    pieces = _pieces(job, layout, 2, paired=pairs_up(job))
    tile, cells = pieces.tile, pieces.tile.cells(pieces.rows)
    plan = tile.frame(job, layout)
    steps, lookups = _run_tables(
        footprint.tobytes(), (layout.planes, *layout.size[-2:]), pieces, layout.channels
    )
    arguments = [steps, lookups, plan.argument, np.int32(len(steps)), np.int32(cells), job.fill]
    most = job.most_blocks(3 * tile.height * WIDTH * len(lookups) + 6 * cells * len(steps))
    grid = Grid(plan.tiles, tile.threads, 2 * cells * job.value.itemsize, most)
    return job.launch("runs", plan.constants, grid, arguments, rows=row_lengths(layout)[:1])
