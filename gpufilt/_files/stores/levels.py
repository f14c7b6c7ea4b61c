"""Makes a pyramid's smaller levels again from the filtered finest one."""

import functools
from typing import Any

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.optional import optional
from gpufilt._base.typing import Array, Shape


def factor(fine: int, coarse: int) -> float:
    """How many pixels became one: a whole number, if rounding can explain the rest."""
    whole = max(round(fine / max(coarse, 1)), 1)
    candidates = (n for n in (1, 2, whole) if coarse in (fine // n, -(-fine // n)))
    return next(candidates, fine / max(coarse, 1))


def _block(finer: Any, factors: list[float], averages: bool, block_info: Any) -> Array:
    edges = [
        np.minimum((np.arange(start, stop + 1) * ratio).astype(int), length)
        for (start, stop), ratio, length in zip(
            block_info[None]["array-location"], factors, finer.shape, strict=True
        )
    ]
    for cuts, length in zip(edges, finer.shape, strict=True):
        cuts[:-1] = np.minimum(cuts[:-1], length - 1)
        cuts[-1] = max(cuts[-1], cuts[-2] + 1)
    values = finer[tuple(slice(cuts[0], cuts[-1]) for cuts in edges)]
    dtype = dtypes.of(values)
    if not averages:
        return values[np.ix_(*(cuts[:-1] - cuts[0] for cuts in edges))]
    for axis, cuts in enumerate(edges):
        if factors[axis] != 1:
            counts = np.maximum(np.diff(cuts), 1).reshape(-1, *[1] * (values.ndim - 1 - axis))
            values = np.add.reduceat(values, cuts[:-1] - cuts[0], axis, np.float64) / counts
    return dtypes.cast(np, values, dtype)


def reduced(
    finer: Any, shape: Shape, chunks: Shape, factors: list[float], *, averages: bool
) -> Array:
    """A stored level, lazily, as the mean of each block of pixels or else as its first."""
    dask_array, dtype = optional("dask.array"), dtypes.of(finer)
    return dask_array.map_blocks(
        functools.partial(_block, finer, factors, averages),
        chunks=dask_array.core.normalize_chunks(chunks, shape),
        dtype=dtype,
        meta=np.empty((0,) * len(shape), dtype),
    )
