"""Builds the Dask arrays of a graph's results."""

import functools
import itertools
import math
import operator
import pickle
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufilt._base.arrays import copy_beside, is_dask
from gpufilt._base.optional import optional
from gpufilt._base.typing import Array, Shape
from gpufilt._engines import selection
from gpufilt._engines.chunked import barriers, sides
from gpufilt._engines.chunked import chunks as chunking
from gpufilt._engines.chunked.chunks import Cuts
from gpufilt._engines.chunked.tasks import Compute, RegionTask, Stored, overlaps
from gpufilt._graph import nodes, regions, whole_pixels
from gpufilt._graph.graph import Graph, in_order
from gpufilt._graph.nodes import Node


def _needed_chunks(
    task: RegionTask, runs: list[list[regions.Run]]
) -> list[list[dict[int, list[set[int]]]]]:
    """For each slab of the results along each axis: per source and axis, the chunks behind it."""
    graph, whole = task.graph, [(0, n) for n in task.graph.outputs[0].shape]

    def behind(box: list[regions.Run]) -> dict[int, list[set[int]]]:
        found = {}
        for node, region in regions.needs(graph.nodes, graph.outputs, box, ()).regions.items():
            if isinstance(node.op, nodes.Input) and not isinstance(
                cuts := task.sources[node.op.slot], Stored
            ):
                found[node.op.slot] = [{i for i, _ in own} for own in map(overlaps, region, cuts)]
        return found

    return [
        [behind([*whole[:a], run, *whole[a + 1 :]]) for run in own] for a, own in enumerate(runs)
    ] or [[behind([])]]


def _in_all(slabs: list[dict[int, list[set[int]]]], slot: int) -> list[Shape]:
    """The chunks of one source that are behind the box in which some slabs meet."""
    if not all(slot in slab for slab in slabs):
        return []
    axes = zip(*(slab[slot] for slab in slabs), strict=True)
    return list(itertools.product(*(sorted(set.intersection(*sets)) for sets in axes)))


class _Builder:
    def __init__(
        self, arrays: dict[Node, Any], first: Any, compute: Compute, among: int | None
    ) -> None:
        self.arrays, self._first, self._compute, self._among = arrays, first, compute, among
        is_stored = isinstance(first, Stored)
        self.like = np.empty(0) if is_stored else first._meta
        self._device, self._da = first.device if is_stored else None, optional("dask.array")

    def _planned(self, graph: Graph, sources: list[Any]) -> Cuts:
        """For a store, whose chunks say only what is cheap to read and to write."""
        store, arrays = (
            self._first.store,
            [s.store if isinstance(s, Stored) else s for s in sources],
        )
        planned = sides.of(graph, arrays, self._first.max_pixels, store.shards or store.chunks)
        lengths = zip(planned, graph.outputs[0].shape, strict=True)
        return tuple(tuple(range(side, length, side)) for side, length in lengths)

    def _array(self, name: str, layer: Any, sources: list[Any], chunks: Any, node: Node) -> Array:
        graph = optional("dask.highlevelgraph").HighLevelGraph.from_collections(
            name, layer, sources
        )
        meta = copy_beside(np.empty((0,) * len(chunks), node.dtype), self.like)
        return self._da.Array(graph, name, chunks, meta=meta)

    def add(self, results: list[Node], cuts: Cuts | None) -> None:
        """Results, or the operands of reductions, that have one shape. A store needs no `cuts`."""
        tiled = list(map(barriers.tiled, results))
        leaves = [node for node in in_order(tiled, self.arrays) if node in self.arrays]
        sources, graph = [self.arrays[leaf] for leaf in leaves], barriers.standalone(tiled, leaves)
        cuts = self._planned(graph, sources) if cuts is None else cuts
        chunks = chunking.chunks_of(cuts, tiled[0].shape)
        task = RegionTask(
            graph,
            list(map(barriers.reduction, results)),
            [chunking.cuts_of(s.chunks) if is_dask(s) else s for s in sources],
            self.like,
            self._device,
            self._compute,
            selection.forced_engine(),
            self._among or math.prod(map(len, chunks)),
        )
        names = [source.name if is_dask(source) else uuid.uuid4().hex for source in sources]
        token = optional("dask.base").tokenize(
            pickle.dumps(task.graph), task.reductions, names, chunks, task.engine
        )
        name, layer = f"gpufilt-{token}", {}
        runs = [
            list(itertools.pairwise((0, *own, n)))
            for own, n in zip(cuts, tiled[0].shape, strict=True)
        ]
        needed = _needed_chunks(task, runs)
        for index in np.ndindex(*map(len, chunks)):
            slabs = [along[i] for along, i in zip(needed, index or (0,), strict=True)]
            indices = [_in_all(slabs, slot) for slot in range(len(sources))]
            run = functools.partial(
                task.run, [own[i] for own, i in zip(runs, index, strict=True)], indices
            )
            layer[name, *index] = (
                run,
                *([(n, *i) for i in own] for n, own in zip(names, indices, strict=True)),
            )
        together = self._array(name, layer, list(filter(is_dask, sources)), chunks, results[0])
        for number, result in enumerate(results):
            self.arrays[result] = self._result(together, number if results[1:] else None, result)

    def _result(self, together: Array, number: int | None, node: Node) -> Array:
        axes, op = barriers.reduction(node) or ((), nodes.Reduce(False))
        if number is None and not axes:
            return together
        name, source = f"result{number or 0}-{together.name}", together.name
        taken = () if number is None else (operator.itemgetter(number),)
        parts = {
            i: (*taken, (source, *i)) if taken else (source, *i)
            for i in np.ndindex(*together.numblocks)
        }
        chunks = [
            (1,) * len(own) if axis in axes else own for axis, own in enumerate(together.chunks)
        ]
        if isinstance(op, nodes.Count):  # Each part gets back the axes along which it has others.
            widened = operator.itemgetter((*[slice(None)] * op.batch, *[None] * len(axes)))
            parts = {(*i, 0, 0): (widened, part) for i, part in parts.items()}
            chunks += [(op.tiles,), (op.bins,)]
        layer = {(name, *i): part for i, part in parts.items()}
        array = self._array(name, layer, [together], tuple(chunks), node)
        if not isinstance(op, nodes.Reduce):
            return array.sum(axes, keepdims=isinstance(op, nodes.Sum))
        return (array.max if op.maximum else array.min)(axes, keepdims=True) if axes else array


def _cuts(graph: Graph, inputs: dict[Node, Any], first: Array) -> dict[Node, Cuts]:
    """Of every node. Those of the first array's shape are chunked as it is."""
    known = {node: chunking.cuts_of(array.chunks) for node, array in inputs.items()}
    cuts = chunking.propagated(graph.nodes, known)
    if all(map(all, first.chunks)):
        own = chunking.cuts_of(first.chunks)
        cuts |= {node: own for node in graph.nodes if node.shape == first.shape}
    return cuts


def _empty(node: Node, like: Array) -> Array:
    """In one chunk, since Dask's own choice divides by the size."""
    empty = copy_beside(np.empty(node.shape, node.dtype), like)
    chunks = tuple((length,) for length in node.shape)
    return optional("dask.array").from_array(empty, chunks, asarray=False)


def lazily(
    graph: Graph, sources: Sequence[Any], compute: Compute, among: int | None = None
) -> list[Array]:
    """The graph's results. The sources are Dask arrays or `Stored` ones, whose results are on the host.

    `among` tasks share the machine's threads; by default, all of them.
    """
    first, graph = sources[0], graph.rewritten(whole_pixels.spelt_out)
    inputs = {n: sources[n.op.slot] for n in graph.nodes if isinstance(n.op, nodes.Input)}
    # An input is copied, so that every result is a Dask array of its own.
    graph = Graph([nodes.copy_of(n) if n in inputs else n for n in graph.outputs])
    builder = _Builder(dict(inputs), first, compute, among)
    cuts = {} if isinstance(first, Stored) else _cuts(graph, inputs, first)
    for node in graph.outputs:
        if 0 in node.shape:
            builder.arrays[node] = _empty(node, builder.like)
    for wanted in barriers.in_rounds(graph):
        for results in barriers.by_shape([n for n in wanted if n not in builder.arrays]):
            builder.add(results, cuts.get(barriers.tiled(results[0])))
    return [builder.arrays[output] for output in graph.outputs]


def largest_region(graph: Graph, chunk: Shape) -> Graph:
    """What a task in the middle of the array runs, for the results that are like the first."""
    shape = graph.outputs[0].shape
    lengths = list(map(min, shape, chunk)) if len(chunk) == len(shape) else shape
    box = [((n - side) // 2, (n + side) // 2) for n, side in zip(shape, lengths, strict=True)]
    leaves = [node for node in graph.nodes if isinstance(node.op, nodes.Input | nodes.Reduction)]
    return regions.localised(
        [output for output in graph.outputs if output.shape == shape], box, leaves
    )
