"""Chooses among the CPU's algorithms. Costs are nanoseconds per pixel, from bench/crossovers.py."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from gpufilt._base.typing import Footprint
from gpufilt._engines.compiled import networks
from gpufilt._engines.compiled.layout import Layout
from gpufilt._engines.cpu import extension

_LARGEST_NETWORK = 160
_LARGEST_DIRECT_COUNT = {1: 255, 2: 2500, 4: 1800, 8: 1000}
_LARGEST_TRANSFORM = 4096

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


def rank_method(footprint: Footprint, layout: Layout, rank: int, itemsize: int) -> str:
    """'median', 'network', 'histogram' or 'ordinal', for a footprint in the layout's shape."""
    count, width = int(np.count_nonzero(footprint)), footprint.shape[-1]
    is_median = count == footprint.size and rank == count // 2
    if is_median and extension.kernels().has_compiled_median(
        width, count // width, itemsize, layout.channels
    ):
        return "median"
    costs = _sliding_costs(footprint, layout, itemsize)
    if count <= _LARGEST_NETWORK:
        exchanges = sum(len(table) for _, table in programs(count, shared_columns(footprint), rank))
        costs["network"] = 3 * exchanges / _lanes(itemsize)
    return min(costs, key=costs.__getitem__)


def pixel_rank_method(footprint: Footprint, layout: Layout, itemsize: int) -> str:
    """'direct', 'histogram' or 'ordinal'."""
    if np.count_nonzero(footprint) <= _LARGEST_DIRECT_COUNT[itemsize]:
        return "direct"
    return "histogram" if "histogram" in _sliding_costs(footprint, layout, itemsize) else "ordinal"


def transform_side(taps: int, layout: Layout) -> int:
    """The side of the Fourier tiles that beat `taps` direct multiplications, or 0 if none do."""
    if not layout.is_planar or taps < 64:
        return 0
    (height, width), (rows, pixels) = layout.size[-2:], layout.out_shape[-2:]
    best, least = 0, float(taps * rows * pixels)
    side = 32
    while side <= _LARGEST_TRANSFORM:
        if side >= max(height, width):
            # The mask's own transform costs half a pair of tiles.
            pairs = -(-rows // (side - height + 1)) * -(-pixels // (2 * (side - width + 1))) + 0.5
            cost = pairs * side * side * 25 * math.log2(side) * (1.3 if side > 128 else 1)
            best, least = (side, cost) if cost < least else (best, least)
        side *= 2
    return best
