"""Chooses among the CPU's algorithms. Costs are nanoseconds per pixel, from bench/crossovers.py."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from gpufilt._base import symbols
from gpufilt._base.typing import Footprint, Weights
from gpufilt._engines.compiled import networks
from gpufilt._engines.compiled.layout import Layout
from gpufilt._engines.cpu import extension

_LARGEST_NETWORK, _LARGEST_BISECTION = 160, 255
_LARGEST_DIRECT_COUNT = {1: 1700, 2: 2500, 4: 1800, 8: 1000}
FEWEST_FOURIER_TAPS = 64  # As in fourier_block.cpp.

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


def fourier_block(weights: Weights, layout: Layout) -> tuple[int, ...]:
    """The planes, rows, pixels and points of a transform that beats the direct sum, or ()."""
    if weights.size < FEWEST_FOURIER_TAPS:
        return ()
    choose, taps = extension.kernels().fourier_block, np.count_nonzero(weights)
    return symbols.call(choose, taps, layout.size, layout.out_shape, layout.channels)  # type: ignore[no-any-return]
