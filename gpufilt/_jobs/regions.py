"""Filters a Zarr array a region at a time, in memory that does not grow with the array.

Tasks that wait for their neighbours' chunks keep whole slabs alive. Here each task reads its region
and halo straight from the store, at the price of decoding the chunks around it again.
"""

import functools
import math
from typing import Any

from gpufilt import _devices
from gpufilt._base.arrays import is_dask
from gpufilt._base.optional import optional
from gpufilt._base.typing import DType, Shape
from gpufilt._calls.execution import compute
from gpufilt._engines.chunked.engine import lazily
from gpufilt._engines.chunked.tasks import Stored
from gpufilt._files import gaps
from gpufilt._files.image import Image
from gpufilt._graph import nodes
from gpufilt._graph.graph import Graph
from gpufilt._graph.values import Trace, Value
from gpufilt._pipeline.chain import Chain
from gpufilt._pipeline.gaps import Gaps
from gpufilt._pipeline.images import as_image
from gpufilt._pipeline.operand import Operand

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


def _marked(operand: Operand, source: DType) -> tuple[Value, float | None]:
    if operand.gaps is None or operand.gaps.nodata is None:
        return operand.array, None
    return gaps.marked_unseen(operand.array, operand.gaps.present, operand.gaps.nodata, source)


def _by_regions(
    chain: Chain, image: Image, operand: Operand, device: str, among: int
) -> list[Image]:
    with Trace() as trace:
        values = trace.input("image", operand.array)
        found = operand.gaps and Gaps(
            gaps.present_in(values, operand.gaps.nodata), operand.gaps.nodata
        )
        results = chain.apply({}, operand._replace(array=values, gaps=found))
        # Booleans have no value to spare for gaps, so they stay booleans only if there are none.
        if (
            operand.gaps
            and any(r.array.dtype == bool for r in results)
            and operand.gaps.present.all().compute()
        ):
            return _by_regions(
                chain, image.replace(nodata=None), operand._replace(gaps=None), device, among
            )
        marked = [_marked(result, values.dtype) for result in results]
    graph = Graph([array.node for array, _ in marked])
    store = optional("zarr").open_array(image.extras["location"].path, mode="r")
    sides = list(_region_shape(store, operand.keywords()["channel_axis"]))
    if any(map(nodes.is_sweeping, graph.nodes)):
        # Whether planes are whole should depend on how they were stored, and not on their size.
        sides = [
            store.chunks[a] if store.chunks[a] < n else sides[a] for a, n in enumerate(store.shape)
        ]
    chunks = optional("dask.array").core.normalize_chunks(tuple(sides), store.shape)
    others = [optional("dask.array").asarray(array) for array in trace.arrays[1:]]
    arrays = lazily(graph, [Stored(store, chunks, device), *others], compute, among)
    return [
        as_image(result._replace(array=array, gaps=None), image).replace(nodata=nodata)
        for result, array, (_, nodata) in zip(results, arrays, marked, strict=True)
    ]


def filtered(chain: Chain, image: Image, operand: Operand, device: str, among: int) -> list[Image]:
    """A stored array's results, which are lazy if it is."""
    if is_dask(operand.array) and chain.is_traceable:
        return _by_regions(chain, image, operand, device, among)
    results = chain.apply({}, operand.on(functools.partial(_devices.to_device, device=device)))
    return [
        as_image(result.on(functools.partial(_devices.to_device, device="cpu")), image)
        for result in results
    ]
