"""Chooses among the CPU's algorithms. Costs are nanoseconds per pixel, from bench/crossovers.py."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from gpufilt._base.typing import Footprint
from gpufilt._engines.compiled import networks
from gpufilt._engines.compiled.layout import Layout
from gpufilt._engines.cpu import extension

_LARGEST_NETWORK, _LARGEST_BISECTION = 160, 255
_LARGEST_DIRECT_COUNT = {1: 1700, 2: 2500, 4: 1800, 8: 1000}
_CACHED_POINTS, _LARGEST_TRANSFORM = 1 << 14, 1 << 24

Program = tuple[int, NDArray[np.int32]]


def _lanes(itemsize: int) -> float:
    """Elements compared per instruction; 64-bit ones take several before AVX-512."""
    width: int = extension.kernels().VECTOR_BYTES
    return width / itemsize / (2 if itemsize == 8 and width < 64 else 1)


def _program(network: networks.Network) -> Program:
    scratch, exchanges = networks.as_program(network)
    return scratch, np.array(exchanges, np.int32).reshape(-1, 4)


@lru_cache(maxsize=64)
def programs(count: int, columns: int, rank: int) -> tuple[Program, Program]:
    """The column sort and the selection, for `columns` equal columns or, if 0, for none."""
    if not columns:
        return (0, np.empty((0, 4), np.int32)), _program(networks.selection(count, 1, rank))
    length = count // columns
    return _program(networks.sorting(length)), _program(networks.selection(columns, length, rank))


def shared_columns(footprint: Footprint) -> int:
    """The number of columns if all are alike, so that neighbours can share their sort; else 0."""
    width = footprint.shape[-1]
    return width if width > 1 and (footprint == footprint[..., :1]).all() else 0


def _sliding_costs(footprint: Footprint, layout: Layout, itemsize: int) -> dict[str, float]:
    edges = [int((np.diff(footprint, axis=a, prepend=False) & footprint).sum()) for a in (-1, -2)]
    costs = {"ordinal": (42 + 10 * math.log2(itemsize)) * layout.planes**0.7 + 3 * min(edges)}
    if itemsize == 1 and layout.is_planar and footprint.all():
        costs["histogram"] = 22
    return costs


def _pivot_costs(footprint: Footprint, layout: Layout, itemsize: int) -> dict[str, float]:
    planes = footprint.reshape(-1, *layout.size[-2:]).view(np.uint8)
    if not extension.kernels().has_pivot_rank(planes):
        return {}
    planar = 28 + 6 * math.log2(itemsize) + 0.6 * max(layout.size)
    return {"pivots": planar if layout.planes == 1 else 1.5 * planar}


def sliding_method(footprint: Footprint, layout: Layout, itemsize: int) -> str:
    """The best of the methods for large windows that can omit NaN."""
    return "pivots" if _pivot_costs(footprint, layout, itemsize) else "ordinal"


def rank_method(footprint: Footprint, layout: Layout, rank: int, itemsize: int) -> str:
    """'compiled', 'network', 'bisection', 'histogram', 'pivots' or 'ordinal'.

    The footprint is in the layout's shape.
    """
    count, width = int(np.count_nonzero(footprint)), footprint.shape[-1]
    if count == footprint.size and extension.kernels().has_compiled_network(
        width, count // width, itemsize, layout.channels, rank == count // 2
    ):
        return "compiled"
    costs = _pivot_costs(footprint, layout, itemsize)
    costs |= _sliding_costs(footprint, layout, itemsize)
    if itemsize == 1 and count <= _LARGEST_BISECTION:
        costs["bisection"] = 0.115 * count
    if count <= _LARGEST_NETWORK:
        exchanges = sum(len(table) for _, table in programs(count, shared_columns(footprint), rank))
        costs["network"] = 3 * exchanges / _lanes(itemsize)
    return min(costs, key=costs.__getitem__)


def pixel_rank_method(footprint: Footprint, layout: Layout, itemsize: int) -> str:
    """'direct', 'histogram' or 'ordinal'."""
    if np.count_nonzero(footprint) <= _LARGEST_DIRECT_COUNT[itemsize]:
        return "direct"
    return "histogram" if "histogram" in _sliding_costs(footprint, layout, itemsize) else "ordinal"


def blocks_pay(layout: Layout) -> bool:
    """For one long, smooth mask. Along a row, the row must first be cut up and turned."""
    width, length = layout.size[-1], layout.out_shape[-1] * layout.channels
    return width == 1 or (width > 256 and length >= 4096)


def _evened(outputs: int, size: int, most: int, unit: int = 1) -> tuple[int, int]:
    """The side of the fewest blocks along an axis, and their number. The side is 0 if none fits."""
    most -= most % unit
    if most < size:
        return 0, 0
    count = -(-outputs // (most - size + 1))
    return -(-(-(-outputs // count) + size - 1) // unit) * unit, count


def fourier_block(taps: int, layout: Layout) -> tuple[int, ...]:
    """The planes, rows, pixels and points of a transform that beats `taps` products, or ()."""
    return _fourier_block(taps, layout, int(_lanes(4))) if taps >= 64 else ()


@lru_cache(maxsize=64)
def _fourier_block(taps: int, layout: Layout, lanes: int) -> tuple[int, ...]:
    (height, width), depth = layout.size[-2:], layout.planes
    *outer, rows, pixels = layout.out_shape
    # Only along the last outer axis can a block hold more planes than the window.
    planes = outer[-1] if depth > 1 and layout.size[-3] == depth else 1
    others, best = math.prod(outer) // planes * layout.channels, tuple[int, ...]()
    least: float = others * planes * rows * pixels * taps * (1 if depth == 1 and taps <= 256 else 2)
    first = max(64 * lanes, 1 << (depth * height * max(width, lanes)).bit_length())
    filtered_axes = sum(n > 1 for n in (depth, height, width))
    for points in (first << doublings for doublings in range(7)):
        if points > _LARGEST_TRANSFORM:
            break
        # Each filtered axis gets the same multiple of its window, or all of the image.
        growth = (points / (depth * height * width)) ** (1 / filtered_axes)
        for widest in (
            {lanes} if width == 1 else {int(growth * width), int(growth * width) + lanes, points}
        ):
            across, columns = _evened(pixels, width, min(widest, points // (depth * height)), lanes)
            if not across:
                continue
            growth_left = math.sqrt(points / (across * depth * height))
            deep, slabs = _evened(planes, depth, int(growth_left * depth) if depth > 1 else 1)
            down, bands = _evened(rows, height, points // (across * deep))
            steps = math.log2(points // lanes if width == 1 else 4 * points)
            each = (
                points * 17 * steps * max(1, (points / _CACHED_POINTS) ** 0.15) + 3000 * deep * down
            )
            # Two blocks travel together, and the mask's own transform costs about as much.
            cost = (-(-others * slabs * bands * columns // 2) + 1) * each
            best, least = ((deep, down, across, points), cost) if cost < least else (best, least)
    return best
