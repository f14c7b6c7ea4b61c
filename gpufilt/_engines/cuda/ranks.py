"""Plans the rank kernels: networks for small windows, and sorted tiles for the rest."""

import functools

import numpy as np

from gpufilt._base.typing import Footprint, Shape
from gpufilt._engines.compiled import networks
from gpufilt._engines.compiled.layout import Layout
from gpufilt._engines.cuda.launch import SHARED_BUDGET, SHARED_LIMIT, Job, Launch, Scratch, tiles
from gpufilt._engines.cuda.source import THREADS
from gpufilt._engines.cuda.windows import TILE_WIDTH, column_tiling, tile_height, tiling
from gpufilt._graph import primitives as p

_LARGEST_NETWORK = 49
_WORKSPACE_BYTES = 256 << 20
_MOST_BLOCKS = 1024
_LARGEST_SORTED_TILE = 1 << 20


def _network_tile(job: Job, layout: Layout, count: int) -> tuple[int, int, int]:
    """Outputs per thread, and the rows and pitch of each plane's tile."""
    # Keeping lines for the next output would spill a large window of 64-bit keys.
    run = 8 if job.value.itemsize == 4 else 4 if count <= 36 else 1
    return (
        run,
        tile_height(run) + layout.size[-2] - 1,
        TILE_WIDTH + (layout.size[-1] - 1) * layout.channels,
    )


def fits_network(job: Job, layout: Layout, op: p.Rank) -> bool:
    """Whether the window is small, and always holds the same number of values."""
    count = p.element_count(op)
    _, rows, pitch = _network_tile(job, layout, count)
    fits = (
        count <= _LARGEST_NETWORK
        and layout.planes * rows * pitch * job.value.itemsize <= SHARED_BUDGET
    )
    return fits and not op.omit_nan and op.window.mode != "shrink"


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
        sort, [f"values[{o}]" for o in offsets], [f"line[{i}]" for i in range(length)]
    )
    largest = functools.reduce(lambda a, b: f"greater({a}, {b})", tops)
    return (
        "typedef Value Key;\n"
        f"DEVICE void read_line(const Key* values, Key* line) {{\n{read}\n}}\n"
        "DEVICE Key select_rank(const Key (*lines)[LENGTH]) {\nKey result;\n"
        f"{networks.as_source(select, cells, ['result'])}\nreturn result;\n}}\n"
        f"DEVICE Key largest(const Key (*lines)[LENGTH]) {{ return {largest}; }}"
    )


def _offsets(
    footprint: Footprint, rows: int, pitch: int, stride: int = 1
) -> np.ndarray[Shape, np.dtype[np.intp]]:
    plane, y, x = np.nonzero(footprint)
    return (plane * rows + y) * pitch + x * stride


def network(job: Job, layout: Layout, op: p.Rank) -> Launch:
    """A rank by a generated selection network."""
    (size_y, size_x), count = layout.size[-2:], p.element_count(op)
    footprint = p.explicit_footprint(op).reshape(-1, size_y, size_x)
    run, rows, pitch = _network_tile(job, layout, count)
    lines = size_y if (footprint == footprint[:, :1]).all() else 1
    offsets = _offsets(footprint[:, :1] if lines > 1 else footprint, rows, pitch, layout.channels)
    plan = column_tiling(job, layout, run)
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
        plan.blocks,
        layout.planes * rows * pitch * job.value.itemsize,
        [plan.frame, job.fill],
        _network_source(tuple(offsets.tolist()), lines, op.rule.among(count)),
    )


def _sorted_tile(layout: Layout) -> tuple[int, int]:
    """Columns and rows per thread. A tile that grows with the window keeps the halo's share fixed."""
    (size_y, size_x), height = layout.size[-2:], layout.out_shape[-2]
    columns = min(max(1 << (5 * size_x // 4).bit_length(), 32), THREADS)
    while columns < THREADS and THREADS // columns > height:
        columns *= 2
    groups = THREADS // columns
    affordable = _LARGEST_SORTED_TILE // (layout.planes * (columns + size_x - 1) * groups)
    return columns, max(
        min(max(tiles(3 * size_y // 2, groups), 4), tiles(height, groups), affordable), 1
    )


def ordinal(job: Job, layout: Layout, op: p.Rank | p.PixelRank) -> Launch:
    """A rank, or the pixel's own rank, in a window of any size."""
    (size_y, size_x), count = layout.size[-2:], p.element_count(op)
    footprint = p.explicit_footprint(op).reshape(-1, size_y, size_x)
    columns, rows_per_thread = _sorted_tile(layout)
    rows = THREADS // columns * rows_per_thread
    depth, pitch = rows + size_y - 1, columns + size_x - 1
    elements = layout.planes * depth * pitch
    x_bits, y_bits = (pitch - 1).bit_length(), (depth - 1).bit_length()
    if x_bits + y_bits + (layout.planes - 1).bit_length() > 30 or elements > 1 << 26:
        raise ValueError(f"a rank window of size {op.window.size} is too large for the GPU")

    counter_bytes = 2 if count < 1 << 16 else 4
    buckets = 64 if counter_bytes == 2 and elements > 4096 else 32
    counts_bytes, words = (
        buckets * THREADS * counter_bytes,
        tiles(elements * (job.value.itemsize + 8), 8),
    )
    in_shared = counts_bytes + 8 * words <= SHARED_LIMIT
    plan = tiling(job, layout, rows, tiles(layout.out_shape[-1], columns))
    total = plan.blocks * layout.channels
    blocks = (
        total if in_shared else max(min(total, _MOST_BLOCKS, _WORKSPACE_BYTES // (8 * words)), 1)
    )

    changes = np.diff(footprint.astype(np.int8), axis=1, prepend=0, append=0)
    entering, leaving = _offsets(changes < 0, depth, pitch), _offsets(changes > 0, depth, pitch)
    offsets = np.concatenate([_offsets(footprint, depth, pitch), entering, leaving]).astype(
        np.int32
    )
    anchor_plane = np.ravel_multi_index((0, *layout.before[:-2]), (1, *layout.size[:-2]))
    centre = (anchor_plane * depth + layout.before[-2]) * pitch + layout.before[-1]
    bucket_bits = (tiles(elements, buckets) - 1).bit_length()
    constants = plan.constants | {
        "BUCKETS": buckets,
        "Count": "unsigned short" if counter_bytes == 2 else "unsigned",
        "IS_BOX": op.footprint is None,
        "OMIT_NAN": isinstance(op, p.Rank) and op.omit_nan,
        "IN_SHARED": in_shared,
    }
    sizes = total, columns, rows_per_thread, layout.planes, elements, bucket_bits
    arguments = [
        Scratch(1 if in_shared else blocks * words, np.dtype(np.uint64)),
        offsets,
        footprint.ravel() if op.footprint is not None else np.ones(1, bool),
        op.rule.table(count) if isinstance(op, p.Rank) else np.zeros(1, np.int32),
        plan.frame,
        job.geometry(*sizes, x_bits, y_bits, count, len(entering), centre),
        np.float64(0 if isinstance(op, p.Rank) else op.scale),
        job.fill,
    ]
    return job.launch("ordinal", constants, blocks, counts_bytes + 8 * words * in_shared, arguments)
