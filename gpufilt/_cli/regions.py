"""Filters a Zarr array a region at a time, in memory that does not grow with the array.

Dask's own overlap keeps whole slabs of chunks alive. Here each task reads its region and halo
straight from the store, at the price of decoding the chunks around it again.
"""

import functools
import math
from typing import Any

import numpy as np

from gpufilt import _devices
from gpufilt._core.typing import Array, Shape
from gpufilt._engines.chunked import recorded_windows
from gpufilt._files.arrays import optional
from gpufilt._pipeline.chain import Chain
from gpufilt._pipeline.layer import Layer
from gpufilt._threads import shared_among

_REGION_BYTES = 80 << 20


def _region_shape(store: Any, channel: int | None) -> Shape:
    """Whole chunks, grown along the shortest side, which keeps the halo's share least."""
    sides = [store.shape[a] if a == channel else n for a, n in enumerate(store.chunks)]
    while growing := [axis for axis, side in enumerate(sides) if side < store.shape[axis]]:
        axis = min(growing, key=sides.__getitem__)
        if (
            math.prod(sides)
            // sides[axis]
            * (sides[axis] + store.chunks[axis])
            * store.dtype.itemsize
            > _REGION_BYTES
        ):
            break
        sides[axis] += store.chunks[axis]
    return tuple(sides)


def _filtered(
    chain: Chain, like: Layer, store: Any, halo: Shape, device: str, among: int, block_info: Any
) -> Array:
    places = block_info[None]["array-location"]
    read = tuple(
        slice(max(start - h, 0), stop + h) for (start, stop), h in zip(places, halo, strict=True)
    )
    with shared_among(among):
        (result,) = chain.apply({}, like._replace(array=_devices.to_device(store[read], device)))
    kept = (
        slice(start - r.start, stop - r.start)
        for (start, stop), r in zip(places, read, strict=True)
    )
    return _devices.to_numpy(result.array)[tuple(kept)]


def by_regions(
    chain: Chain, layer: Layer, store: Any, device: str, among: int
) -> list[Layer] | None:
    """The chain's lazy result, or None if a region and its halo would not be enough for it."""
    if not layer.array.size or not all(
        s.entry.local and not (s.entry.several or s.fits_one_size) for s in chain.filters
    ):
        return None
    with recorded_windows() as windows:
        (whole,) = chain.apply({}, layer._replace(array=layer.array.rechunk(-1)))
    if whole.array.shape != layer.array.shape or any(window.mode == "wrap" for window in windows):
        return None
    halo = tuple(
        sum(max(w.before[axis], w.after[axis]) for w in windows) for axis in range(store.ndim)
    )
    # A step may look across channels without a window, so regions hold all of them.
    channels = {step.arguments.get("channel_axis", layer.channel_axis) for step in chain.filters}
    if channels != {layer.channel_axis}:
        return None
    dask_array = optional("dask.array")
    chunks = dask_array.core.normalize_chunks(
        _region_shape(store, layer.keywords()["channel_axis"]), store.shape
    )
    task = functools.partial(
        _filtered, chain, layer._replace(array=None), store, halo, device, among
    )
    return [
        whole._replace(
            array=dask_array.map_blocks(
                task,
                chunks=chunks,
                dtype=whole.array.dtype,
                meta=np.empty((0,) * store.ndim, whole.array.dtype),
            )
        )
    ]
