"""Plans the kernels that sort a tile: ranks of any window, and the pixel's own rank."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpufilt._base import dtypes, symbols
from gpufilt._engines.compiled.layout import Layout
from gpufilt._engines.cuda.job import Job, divisor, frame, rounded_up, scalar, tiles
from gpufilt._engines.cuda.launch import Grid, Launch, scratch
from gpufilt._engines.cuda.source import c_type
from gpufilt._engines.cuda.tiles import tiled_layout
from gpufilt._graph import primitives as p

_THREADS, _LANES, _DIGITS, _PACK_BYTES = 256, 16, 16, 16
# Entries that a thread holds in registers. They are odd, to spread over the banks, and few, so that
# many windows share a kernel.
_ITEMS = (3, 5, 7, 9, 13, 17, 21, 25, 31, 37, 45, 53, 61, 75, 87, 103, 123)
_MOST_ON_CHIP = _ITEMS[-1] * _THREADS
_WORKSPACE_BYTES, _LARGEST_TILE = 256 << 20, 1 << 23


class _Tile(NamedTuple):
    """A block's outputs. They are `side` x 16 each way over a box; otherwise a thread has a `run`."""

    layout: Layout
    height: int
    width: int
    side: int = 0
    run: int = 0
    threads: int = _THREADS

    @property
    def depth(self) -> int:
        return self.height + self.layout.size[-2] - 1

    @property
    def pitch(self) -> int:
        return self.width + self.layout.size[-1] - 1

    @property
    def elements(self) -> int:
        return self.layout.planes * self.depth * self.pitch

    def table_bytes(self, job: Job) -> int:
        indices = self.layout.planes * self.depth + self.pitch
        return rounded_up(indices * job.index_type.itemsize, _PACK_BYTES)

    def items(self, on_chip: bool) -> int:
        least = tiles(self.elements, self.threads)
        return next((items for items in _ITEMS if items >= least and on_chip), least)

    def shared_bytes(self, job: Job, on_chip: bool) -> int:
        edge = _LANES * self.side
        words = 4 * edge * (edge + 1 + 2 * 36)  # box_rank.cu's marks and words.
        totals, counters = self.threads // 32 * 4, _DIGITS * self.threads
        if not on_chip:
            return max(totals + 4 * counters, words)
        codes = 2 * self.items(on_chip) * self.threads
        return totals + self.table_bytes(job) + codes + max(codes + 2 * counters, words)

    def fits_on_chip(self, job: Job) -> bool:
        is_held = self.items(True) * self.threads <= _MOST_ON_CHIP
        return is_held and self.shared_bytes(job, True) <= job.card.shared_limit

    def blocks(self) -> int:
        *outer, height, width = self.layout.out_shape
        planes = math.prod(outer) * self.layout.channels
        return planes * tiles(height, self.height) * tiles(width, self.width)


def _box_tile(layout: Layout, side: int, threads: int = _THREADS) -> _Tile:
    height, width = (min(n, _LANES * side) for n in layout.out_shape[-2:])
    side = min(side, tiles(max(height, width), _LANES))
    return _Tile(layout, height, width, side=side, threads=threads)


def _box_tiles(job: Job, layout: Layout) -> Iterator[_Tile]:
    """Those to try on chip, the best first."""
    usual = _box_tile(layout, 3)
    if usual.shared_bytes(job, True) > job.card.shared_limit // 2:
        # A block that has a multiprocessor to itself needs more warps, and may as well fill it.
        large = _box_tile(layout, 4, 2 * _THREADS)
        if job.card.is_filled_by(large.blocks()):
            yield large
        yield _box_tile(layout, 3, 2 * _THREADS)
    yield from (usual, _box_tile(layout, 2))


def _sliding_tiles(layout: Layout) -> Iterator[_Tile]:
    """Ever smaller ones, down to one pixel."""
    height, width = layout.out_shape[-2:]
    columns = min(width, 32 if height > 8 else _THREADS)
    rows = min(height, _THREADS // columns * 8)
    while True:
        yield _Tile(layout, rows, columns, run=tiles(rows, _THREADS // columns))
        if rows == columns == 1:
            return
        rows, columns = (tiles(rows, 2), columns) if rows > columns else (rows, tiles(columns, 2))


def _tile(job: Job, layout: Layout, is_box: bool) -> tuple[_Tile, bool]:
    """The largest that can be sorted on chip, or else a large one for the workspace."""
    sliding = list(_sliding_tiles(layout))
    if is_box and min(layout.out_shape[-2:]) >= _LANES // 2:
        for_chip, others = list(_box_tiles(job, layout)), [_box_tile(layout, 4, 2 * _THREADS)]
    else:
        for_chip, others = sliding[:2], []
    if found := next((tile for tile in for_chip if tile.fits_on_chip(job)), None):
        return found, True
    return next((t for t in others + sliding if t.elements <= _LARGEST_TILE), sliding[-1]), False


def _layout(job: Job) -> Layout:
    layout = tiled_layout(job.image.shape, job.window)
    if (
        layout.shape[-2] == layout.size[-2] == 1
    ):  # Windows slide down, so a signal is taken as a column.
        fields: Any = {
            name: (*values[:-2], values[-1], values[-2])
            for name, values in layout._asdict().items()
            if name != "channels"
        }
        return layout._replace(**fields)
    return layout


def _sliding_arguments(tile: _Tile, op: p.Rank | p.PixelRank) -> list[Any]:
    footprint = p.explicit_footprint(op).reshape(-1, *tile.layout.size[-2:])
    changes = np.diff(footprint.astype(np.int8), axis=1, prepend=0, append=0)
    own, entering, leaving = (
        (plane * tile.depth + y) * tile.pitch + x
        for plane, y, x in map(np.nonzero, (footprint, changes < 0, changes > 0))
    )
    members = np.zeros(own[-1] + 2, bool)
    members[own] = True
    offsets = np.concatenate([own, entering, leaving]).astype(np.int32)
    return [offsets, members, *map(np.int32, (len(entering), len(members) - 1, tile.run))]


def _instructions(job: Job, tile: _Tile, count: int) -> float:
    """An upper estimate for one block."""
    sorting = (100 + 100 * job.image.dtype.itemsize) * tile.elements
    outputs = (_LANES * tile.side) ** 2 or tile.height * tile.width
    return sorting + outputs * (
        500 + tile.elements / 30 if tile.side else 10 * count + tile.elements / 2
    )


def sorted_tiles(job: Job, op: p.Rank | p.PixelRank) -> Launch:
    """A rank, or the pixel's own rank, in a window of any size."""
    layout, count = _layout(job), p.element_count(op)
    tile, on_chip = _tile(job, layout, op.footprint is None)
    plan = frame(job, layout, tile.height, tiles(layout.out_shape[-1], tile.width))
    blocks, items = tile.blocks(), tile.items(on_chip)
    packs = 0 if on_chip else (tile.table_bytes(job) + 16 * items * tile.threads) // _PACK_BYTES
    most = job.most_blocks(_instructions(job, tile, count))
    most = symbols.least(most, blocks)
    if packs:
        most = symbols.least(most, max(_WORKSPACE_BYTES // (_PACK_BYTES * packs), 1))

    real = dtypes.working(dtypes.UINT8, job.out.dtype)
    omits = isinstance(op, p.Rank) and op.omit_nan
    constants = {
        "ON_CHIP": on_chip,
        "ITEMS": items if on_chip else 1,
        "Code": "unsigned short" if on_chip else "unsigned",
        "Entry": "unsigned" if on_chip else "unsigned long long",
        "Real": c_type(real),
        "OMIT_NAN": omits,
        **({"SIDE": tile.side} if tile.side else {}),
    }
    rule = op.rule if isinstance(op, p.Rank) else p.RankRule(None)
    plane = np.ravel_multi_index((0, *layout.before[:-2]), (1, *layout.size[:-2]))
    centre = (plane * tile.depth + layout.before[-2]) * tile.pitch + layout.before[-1]
    sorting = job.geometry(
        *map(divisor, (tile.pitch, tile.depth)),
        (
            tile.height,
            tile.width,
            layout.planes,
            items,
            tile.table_bytes(job) // _PACK_BYTES,
            packs,
        ),
        (count, rule.among(count), centre),
    )
    arguments = [
        scratch(4 * packs * most, np.dtype(np.uint32)) if packs else np.zeros(1, np.uint32),
        symbols.call(p.RankRule.table, rule, count if omits or op.window.mode == "shrink" else 0),
        plan.argument,
        sorting,
        scalar(real, 0 if isinstance(op, p.Rank) else op.scale),
        job.fill,
        *([] if tile.side else _sliding_arguments(tile, op)),
    ]
    grid = Grid(blocks, tile.threads, tile.shared_bytes(job, on_chip), most)
    family = "box_rank" if tile.side else "sliding_rank"
    return job.launch(family, plan.constants | constants, grid, arguments)
