"""Filters a Zarr array a region at a time, in memory that does not grow with the array.

Dask's own overlap keeps whole slabs of chunks alive. Here each task reads its region and halo
straight from the store, at the price of decoding the chunks around it again.
"""

import functools
import math
from typing import Any

import numpy as np

from gpufilt import _devices
from gpufilt._base import dtypes
from gpufilt._base.arrays import is_dask
from gpufilt._base.optional import optional
from gpufilt._base.typing import Array, DType, Shape
from gpufilt._engines.chunked import recorded_windows
from gpufilt._files import gaps
from gpufilt._files.image import Image
from gpufilt._pipeline.chain import Chain
from gpufilt._pipeline.gaps import Gaps
from gpufilt._pipeline.images import as_image
from gpufilt._pipeline.operand import Operand
from gpufilt._threads import shared_among

_REGION_BYTES = 80 << 20


def _region_shape(store: Any, channel: int | None) -> Shape:
    """Whole files of the store, grown along the shortest side, which keeps the halo's share least."""
    unit = store.shards or store.chunks
    sides = [store.shape[a] if a == channel else n for a, n in enumerate(unit)]
    while growing := [axis for axis, side in enumerate(sides) if side < store.shape[axis]]:
        axis = min(growing, key=sides.__getitem__)
        if (
            math.prod(sides) // sides[axis] * (sides[axis] + unit[axis]) * store.dtype.itemsize
            > _REGION_BYTES
        ):
            break
        sides[axis] += unit[axis]
    return tuple(sides)


def _filtered(
    chain: Chain, like: Operand, store: Any, halo: Shape, device: str, among: int, block_info: Any
) -> Array:
    places = block_info[None]["array-location"]
    read = tuple(
        slice(max(start - h, 0), stop + h) for (start, stop), h in zip(places, halo, strict=True)
    )
    values = _devices.to_device(store[read], device)
    found = like.gaps and Gaps(gaps.present_in(values, like.gaps.nodata), like.gaps.nodata)
    with shared_among(among):
        (result,) = chain.apply({}, like._replace(array=values, gaps=found))
    kept = (
        slice(start - r.start, stop - r.start)
        for (start, stop), r in zip(places, read, strict=True)
    )
    return _devices.to_numpy(_marked(result, dtypes.of(values))[0])[tuple(kept)]


def _marked(operand: Operand, source: DType) -> tuple[Array, float | None]:
    if operand.gaps is None or operand.gaps.nodata is None:
        return operand.array, None
    return gaps.marked_unseen(operand.array, operand.gaps.present, operand.gaps.nodata, source)


def _by_regions(
    chain: Chain, image: Image, operand: Operand, device: str, among: int
) -> Image | None:
    """The chain's lazy result, or None if a region and its halo would not be enough for it."""
    if not operand.array.size or not all(
        s.entry.local and not (s.entry.several or s.fits_one_size) for s in chain.filters
    ):
        return None
    # A step may look across channels without a window, so regions hold all of them.
    channels = {step.arguments.get("channel_axis", operand.channel_axis) for step in chain.filters}
    if channels != {operand.channel_axis}:
        return None
    with recorded_windows() as windows:
        (whole,) = chain.apply({}, operand._replace(array=operand.array.rechunk(-1), gaps=None))
    if whole.array.shape != operand.array.shape or any(window.mode == "wrap" for window in windows):
        return None
    store = optional("zarr").open_array(image.extras["location"].path, mode="r")
    halo = tuple(
        sum(max(w.before[axis], w.after[axis]) for w in windows) for axis in range(store.ndim)
    )
    dask_array = optional("dask.array")
    chunks = dask_array.core.normalize_chunks(
        _region_shape(store, operand.keywords()["channel_axis"]), store.shape
    )
    like = operand._replace(
        array=None, lineage=None, gaps=operand.gaps and operand.gaps._replace(present=None)
    )
    nothing = np.empty((0,) * store.ndim, whole.array.dtype)
    empty = Operand(nothing, gaps=like.gaps and like.gaps._replace(present=nothing.astype(bool)))
    meta, nodata = _marked(empty, dtypes.of(operand.array))
    task = functools.partial(_filtered, chain, like, store, halo, device, among)
    array = dask_array.map_blocks(task, chunks=chunks, dtype=meta.dtype, meta=meta)
    return as_image(whole._replace(array=array), image).replace(nodata=nodata)


def filtered(
    chain: Chain, image: Image, operand: Operand, device: str, among: int
) -> tuple[list[Image], bool]:
    """A stored array's results, which are lazy if it is, and whether they come region by region."""
    if not is_dask(operand.array):
        results = chain.apply({}, operand.on(functools.partial(_devices.to_device, device=device)))
        return [as_image(result.on(_devices.to_numpy), image) for result in results], False
    plain = operand._replace(array=operand.array.rechunk(-1), gaps=None)
    # Booleans have no value to spare for gaps, so they stay booleans only if there are none.
    if (
        operand.gaps
        and any(result.array.dtype == bool for result in chain.apply({}, plain))
        and operand.gaps.present.all().compute()
    ):
        image, operand = image.replace(nodata=None), operand._replace(gaps=None)
    if result := _by_regions(chain, image, operand, device, among):
        return [result], True
    results = chain.apply({}, operand.on(functools.partial(_devices.to_device, device=device)))
    return [as_image(result, image) for result in results], False
