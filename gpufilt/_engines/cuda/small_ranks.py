"""Plans the kernel that selects a rank by a network of comparisons."""

import functools

import numpy as np

from gpufilt._base.typing import Shape
from gpufilt._engines.compiled import networks
from gpufilt._engines.compiled.layout import Layout
from gpufilt._engines.cuda.job import SHARED_BUDGET, Job, row_lengths
from gpufilt._engines.cuda.launch import Grid, Launch
from gpufilt._engines.cuda.tiles import Tile, pairs_up, pitch_for, tiled_layout
from gpufilt._graph import primitives as p

_LARGEST_NETWORK = 49


def _tile(job: Job, layout: Layout, count: int) -> Tile:
    pitch, paired = pitch_for(layout, layout.size[-1]), pairs_up(job)
    if job.value.itemsize == 8:  # Keeping lines for the next output would spill a large window.
        return Tile(256, 4 if count <= 36 else 1, pitch)
    tile = Tile(128, 16, pitch, paired) if count <= 9 else Tile(256, 8, pitch, paired)
    is_tall = paired and not job.card.is_filled_by(tile.frame(job, layout).tiles)
    return tile._replace(threads=tile.threads // 2) if is_tall else tile


def _shared_bytes(job: Job, layout: Layout, tile: Tile) -> int:
    return layout.planes * tile.cells(layout.size[-2]) * job.value.itemsize


def fits(job: Job, op: p.Rank) -> bool:
    """Whether the window is small, and always holds the same number of values."""
    layout, count = tiled_layout(job.image.shape, op.window), p.element_count(op)
    if count > _LARGEST_NETWORK or op.omit_nan or op.window.mode == "shrink":
        return False
    tile = _tile(job, layout, count)
    return _shared_bytes(job, layout, tile) <= SHARED_BUDGET and tile.pitch <= 4 * tile.threads


@functools.lru_cache(maxsize=64)
def _network_source(offsets: Shape, lines: int, rank: int) -> str:
    """network.cu's three functions. `offsets` is one line; several lines are shared, so sorted."""
    length = len(offsets)
    unsorted = networks.Network(length, (), tuple(range(length)))
    cells = [f"lines[{line}][{i}]" for line in range(lines) for i in range(length)]
    if lines > 1:
        sort, tops = networks.sorting(length), cells[length - 1 :: length]
        select = networks.selection(lines, length, rank, thorough=lines == length == 7)
    else:
        sort, tops, select = unsorted, cells, networks.selection(length, 1, rank)
    read = networks.as_source(
        sort, [f"cells[{o}]" for o in offsets], [f"line[{i}]" for i in range(length)]
    )
    largest = functools.reduce(lambda a, b: f"greater({a}, {b})", tops)
    return (
        "typedef Cell Key;\n"
        f"DEVICE void read_line(const Key* cells, Key* line) {{\n{read}\n}}\n"
        "DEVICE Key select_rank(const Key (*lines)[LENGTH]) {\nKey result;\n"
        f"{networks.as_source(select, cells, ['result'])}\nreturn result;\n}}\n"
        f"DEVICE Key largest(const Key (*lines)[LENGTH]) {{ return {largest}; }}"
    )


def network(job: Job, op: p.Rank) -> Launch:
    """A rank by a generated selection network."""
    layout, count = tiled_layout(job.image.shape, op.window), p.element_count(op)
    (size_y, size_x), tile = layout.size[-2:], _tile(job, layout, count)
    footprint = p.explicit_footprint(op).reshape(-1, size_y, size_x)
    lines = size_y if (footprint == footprint[:, :1]).all() else 1
    plane, y, x = np.nonzero(footprint[:, :1] if lines > 1 else footprint)
    offsets = plane * tile.cells(size_y) + y * tile.pitch + x * layout.channels
    plan = tile.frame(job, layout)
    shape = {
        "PLANES": layout.planes,
        "SIZE_Y": size_y,
        "SIZE_X": size_x,
        "LINES": lines,
        "LENGTH": len(offsets),
    }
    return job.launch(
        "network",
        plan.constants | shape,
        Grid(plan.tiles, tile.threads, _shared_bytes(job, layout, tile)),
        [plan.argument, job.fill],
        rows=row_lengths(layout)[:1],
        generated=_network_source(tuple(offsets.tolist()), lines, int(op.rule.among(count))),
    )
