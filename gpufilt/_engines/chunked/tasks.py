"""The task that computes one region: it gathers the pixels behind it, and runs the graph on them."""

import bisect
import contextlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpufilt import _devices
from gpufilt._base import dtypes
from gpufilt._base.arrays import namespace
from gpufilt._base.host import checked_array, host_array
from gpufilt._base.typing import Array, DType, Shape
from gpufilt._engines import selection
from gpufilt._engines.chunked.chunks import Cuts
from gpufilt._graph import nodes, ops, regions
from gpufilt._graph.graph import Graph, in_order
from gpufilt._graph.regions import Region, Run
from gpufilt._graph.values import Value
from gpufilt._threads import shared_among

# Runs a graph on arrays in memory. The first array says where, and the graph may not use it.
Compute: TypeAlias = Callable[[Graph, Sequence[Array]], list[Array]]


class Stored(NamedTuple):
    """An array that tasks read for themselves, in place of chunks that would wait in memory."""

    store: Any
    device: str
    max_pixels: int  # That one region may need.


def _joined(
    read: Callable[[tuple[Any, ...]], Array],
    pieces: Sequence[Sequence[Any]],
    chosen: tuple[Any, ...] = (),
) -> Array:
    """One array from each combination of the axes' pieces."""
    if len(chosen) == len(pieces):
        return read(chosen)
    parts = [_joined(read, pieces, (*chosen, piece)) for piece in pieces[len(chosen)]]
    return namespace(parts[0]).concat(parts, axis=len(chosen)) if parts[1:] else parts[0]


def overlaps(runs: Sequence[Run], cuts: Sequence[int]) -> list[tuple[int, slice]]:
    """Along one axis, each chunk that the runs meet, with the part of it."""
    starts, pieces = [0, *cuts], []
    for first, stop in runs:
        for index in range(bisect.bisect_right(cuts, first), bisect.bisect_left(cuts, stop) + 1):
            end = min([stop, *cuts[index : index + 1]])
            if end > starts[index]:
                pieces.append((index, slice(max(first - starts[index], 0), end - starts[index])))
    return pieces


def _checked(chunk: Array, dtype: DType) -> Array:
    chunk = checked_array("a chunk", chunk)
    if (own := dtypes.of(chunk)) == dtype:
        return chunk
    if not np.can_cast(own, dtype):
        raise TypeError(f"a chunk holds {own}, but its Dask array says that it holds {dtype}")
    return namespace(chunk).astype(chunk, dtypes.native(namespace(chunk), dtype, chunk))


def _from_chunks(region: Region, dtype: DType, cuts: Cuts, chunks: Mapping[Shape, Array]) -> Array:
    def read(pieces: tuple[tuple[int, slice], ...]) -> Array:
        chunk = chunks[tuple(index for index, _ in pieces)]
        return _checked(chunk[(*(part for _, part in pieces), ...)], dtype)

    return _joined(read, list(map(overlaps, region, cuts)))


def _from_store(region: Region, source: Stored) -> Array:
    pieces = [list(itertools.starmap(slice, runs)) for runs in region]
    return _joined(lambda at: host_array("the store", source.store[at]), pieces)


class RegionTask(NamedTuple):
    """The graph's inputs are `sources`. Where `reductions` has one for an output, that follows."""

    graph: Graph
    reductions: list[tuple[Shape, nodes.Reduction] | None]
    sources: list[Stored | Cuts]
    like: Array
    device: str | None  # Where to work, if not where the chunks are. Results return to the host.
    compute: Compute
    engine: str | None
    among: int

    def run(self, box: Sequence[Run], indices: list[list[Shape]], *chunks: list[Array]) -> Any:
        """A box of the results, or of the only one. Each source comes as some of its chunks."""
        outputs = self.graph.outputs
        leaves = {
            node: node.op.slot for node in self.graph.nodes if isinstance(node.op, nodes.Input)
        }
        ordered, needed = regions.needs(in_order(outputs, leaves), outputs, box, leaves)
        arrays = []
        for node in filter(leaves.__contains__, ordered):
            source = self.sources[slot := leaves[node]]
            if isinstance(source, Stored):
                arrays.append(_from_store(needed[node], source))
            else:
                arrays.append(
                    _from_chunks(
                        needed[node],
                        node.dtype,
                        source,
                        dict(zip(indices[slot], chunks[slot], strict=True)),
                    )
                )
        local = [
            ops.reduced(how[1], Value(output), how[0]).node if how else output
            for output, how in zip(
                regions.localised(outputs, box, leaves).outputs, self.reductions, strict=True
            )
        ]
        # The scheduler already runs tasks side by side, so each takes only its share of the threads.
        with (
            selection.use_engine(self.engine) if self.engine else contextlib.nullcontext(),
            shared_among(self.among),
        ):
            arrays = [_devices.to_device(a, self.device) for a in arrays] if self.device else arrays
            results = self.compute(Graph(local), arrays or [self.like])
        if self.device:
            results = list(map(_devices.to_numpy, results))
        return results if results[1:] else results[0]
