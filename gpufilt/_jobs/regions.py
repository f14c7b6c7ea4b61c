"""Filters a Zarr array or a deferred image a region at a time, in memory that does not grow with it.

Tasks that wait for their neighbours' chunks keep whole slabs alive. Here each region is read with its
halo straight from the file or the store, at the price of decoding the chunks around it again.
"""

from gpufilt import _devices
from gpufilt._base import dtypes
from gpufilt._base.arrays import is_dask
from gpufilt._base.optional import optional
from gpufilt._base.typing import Array
from gpufilt._calls.execution import compute
from gpufilt._engines.chunked.engine import lazily
from gpufilt._engines.chunked.streamed import Streamer
from gpufilt._engines.chunked.tasks import Stored
from gpufilt._files import gaps, pieces
from gpufilt._files.image import Image
from gpufilt._graph.graph import Graph
from gpufilt._graph.values import Trace, Value
from gpufilt._pipeline.chain import Chain
from gpufilt._pipeline.operand import GapMask, Operand


def is_large(image: Image) -> bool:
    """Whether its pixels are still in its file or its store."""
    return pieces.is_deferred(image) or is_dask(image.array)


def _marked(result: Operand, source: Operand) -> Operand:
    """A store's result is not looked at before it is written, so each region marks its own gaps."""
    if result.gaps is None or result.gaps.nodata is None:
        return result
    present, nodata = result.gaps.present, result.gaps.nodata
    array, marker = gaps.marked_unseen(result.array, present, nodata, dtypes.of(source.array))
    return result._replace(array=array, gaps=GapMask(None, marker))


class Regions:
    """For one job. `among` tasks of a store share a machine's threads."""

    def __init__(self, chain: Chain, device: str, max_pixels: int, among: int) -> None:
        self._chain, self._device, self._max_pixels, self._among = chain, device, max_pixels, among
        self._streamer: Streamer | None = None

    def results(self, image: Image, operand: Operand) -> list[Operand]:
        """Those of a large image, which are computed as they are written."""
        if not is_dask(image.array):
            return self._of_file(image, operand)
        if self._chain.is_traceable:
            return self._of_store(image, operand)
        results = self._chain.apply({}, operand.on(lambda x: _devices.to_device(x, self._device)))
        return [result.on(lambda x: _devices.to_device(x, "cpu")) for result in results]

    def _of_file(self, image: Image, operand: Operand) -> list[Operand]:
        gpus = _devices.gpus_for(self._device)
        device = f"cuda:{gpus[0]}" if gpus else "cpu"
        streamer = self._streamer = self._streamer or Streamer(compute, device, self._max_pixels)
        # Whether a nodata value, a palette or a depth still fits, only the whole result can tell.
        holds = operand.gaps is not None or image.palette is not None or "depth" in image.extras

        def evaluate(trace: Trace, values: list[Value]) -> list[Array]:
            graph = Graph([value.node for value in values])
            return streamer.results(graph, trace.arrays, holds=holds)

        return self._chain.apply({}, operand, evaluate)

    def _traced(self, operand: Operand) -> tuple[Trace, list[Operand]]:
        with Trace() as trace:
            values = trace.input("image", operand.array)
            found = operand.gaps and operand.gaps._replace(
                present=gaps.present_in(values, operand.gaps.nodata)
            )
            results = self._chain.apply({}, operand._replace(array=values, gaps=found))
            # Booleans have no value to spare for gaps, so they stay booleans only if there are none.
            has_booleans = any(result.array.dtype == bool for result in results)
            if not (operand.gaps and has_booleans and operand.gaps.present.all().compute()):
                return trace, [_marked(result, operand) for result in results]
        trace, results = self._traced(operand._replace(gaps=None))
        return trace, [result._replace(gaps=GapMask(None, None)) for result in results]

    def _of_store(self, image: Image, operand: Operand) -> list[Operand]:
        trace, results = self._traced(operand)
        store = Stored(image.extras["location"].opened(), self._device, self._max_pixels)
        others = map(optional("dask.array").asarray, trace.arrays[1:])
        graph = Graph([result.array.node for result in results])
        arrays = lazily(graph, [store, *others], compute, self._among)
        return [r._replace(array=array) for r, array in zip(results, arrays, strict=True)]
