"""Filters a Zarr array or a deferred image a region at a time, in memory that does not grow with it.

Tasks that wait for their neighbours' chunks keep whole slabs alive. Here each task reads its region
and halo straight from the store, at the price of decoding the chunks around it again.
"""

import functools
import math
from typing import Any

from gpufilt import _devices
from gpufilt._base.arrays import is_dask
from gpufilt._base.optional import optional
from gpufilt._base.typing import Array, DType, Shape
from gpufilt._calls.execution import compute
from gpufilt._engines.chunked.engine import lazily
from gpufilt._engines.chunked.streamed import Streamer, too_wide
from gpufilt._engines.chunked.tasks import Stored
from gpufilt._files import gaps
from gpufilt._files.image import Image
from gpufilt._graph import footprints, nodes
from gpufilt._graph.graph import Graph, in_order
from gpufilt._graph.values import Trace, Value
from gpufilt._pipeline.chain import Chain
from gpufilt._pipeline.gaps import Gaps
from gpufilt._pipeline.images import as_image
from gpufilt._pipeline.operand import Operand

_REGION_BYTES = 80 << 20


def _whole_axes(graph: Graph) -> set[int]:
    """The axes of the first input of which a sweep needs all."""
    found = set()
    for sweep in filter(nodes.is_sweeping, graph.nodes):
        # A histogram's table is made in a pass of its own.
        reductions = [node for node in graph.nodes if isinstance(node.op, nodes.Reduction)]
        reaches = footprints.of(in_order([sweep], reductions), [sweep], reductions)
        for node, own in reaches.items():
            if isinstance(node.op, nodes.Input) and node.op.slot == 0:
                found |= {axis for axis, reach in enumerate(own) if reach.axis is None}
    return found


def _region_shape(store: Any, channel: int | None, whole: set[int]) -> Shape:
    """Whole files of the store, grown along the shortest side, which keeps the halo's share least."""
    unit = store.shards or store.chunks
    sides = [store.shape[a] if a == channel or a in whole else n for a, n in enumerate(unit)]
    # Whole planes of whole files may be too many, so these are shared among several regions.
    for axis in (a for a in range(store.ndim) if whole and a not in (channel, *whole)):
        if (size := math.prod(sides) * store.dtype.itemsize) > _REGION_BYTES:
            sides[axis] = max(sides[axis] * _REGION_BYTES // size, 1)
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
    chain: Chain, image: Image, operand: Operand, device: str, among: int, max_pixels: int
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
                chain,
                image.replace(nodata=None),
                operand._replace(gaps=None),
                device,
                among,
                max_pixels,
            )
        marked = [_marked(result, values.dtype) for result in results]
    graph = Graph([array.node for array, _ in marked])
    store = optional("zarr").open_array(image.extras["location"].path, mode="r")
    whole = _whole_axes(graph)
    if (pixels := math.prod(store.shape[axis] for axis in whole)) > max_pixels:
        raise ValueError(too_wide(pixels, max_pixels))
    sides = _region_shape(store, operand.keywords()["channel_axis"], whole)
    chunks = optional("dask.array").core.normalize_chunks(sides, store.shape)
    others = [optional("dask.array").asarray(array) for array in trace.arrays[1:]]
    arrays = lazily(graph, [Stored(store, chunks, device), *others], compute, among)
    return [
        as_image(result._replace(array=array, gaps=None), image).replace(nodata=nodata)
        for result, array, (_, nodata) in zip(results, arrays, marked, strict=True)
    ]


def filtered(
    chain: Chain, image: Image, operand: Operand, *, device: str, among: int, max_pixels: int
) -> list[Image]:
    """A stored array's results, which are lazy if it is."""
    if is_dask(operand.array) and chain.is_traceable:
        return _by_regions(chain, image, operand, device, among, max_pixels)
    results = chain.apply({}, operand.on(functools.partial(_devices.to_device, device=device)))
    return [
        as_image(result.on(functools.partial(_devices.to_device, device="cpu")), image)
        for result in results
    ]


def streamer(device: str, max_pixels: int) -> Streamer:
    """For the images of one file."""
    gpus = _devices.gpus_for(device)
    return Streamer(compute, f"cuda:{gpus[0]}" if gpus else "cpu", max_pixels)


def streamed(chain: Chain, image: Image, operand: Operand, streamer: Streamer) -> list[Image]:
    """A deferred image's results, which are computed as they are written."""
    # Whether a nodata value, a palette or a depth still fits, only the whole result can tell.
    holds = operand.gaps is not None or image.palette is not None or "depth" in image.extras

    def evaluate(trace: Trace, values: list[Value]) -> list[Array]:
        return streamer.results(Graph([value.node for value in values]), trace.arrays, holds=holds)

    return [as_image(result, image) for result in chain.apply({}, operand, evaluate)]
