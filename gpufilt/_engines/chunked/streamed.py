"""Computes a graph on deferred arrays, one region at a time and in the order of a file.

A slab is the shortest stretch of a result that consists of whole regions. It is computed when a
writer first asks for a part of it, and dropped when the writer moves on.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from gpufilt._base import deferred, progress
from gpufilt._base.deferred import Box, Deferred
from gpufilt._base.spooling import Spool
from gpufilt._base.typing import Array
from gpufilt._engines import selection
from gpufilt._engines.chunked import barriers, sides
from gpufilt._engines.chunked.tasks import Compute, RegionTask, Stored
from gpufilt._graph import nodes, whole_pixels
from gpufilt._graph.graph import Graph, in_order
from gpufilt._graph.nodes import Node


def _fits_a_region(node: Node) -> bool:
    operand, (axes, _) = node.operands[0], barriers.reduction(node) or ((), None)
    return math.prod(operand.shape[a] for a in axes) * operand.dtype.itemsize <= sides.REGION_BYTES


def _merge(total: Array, part: Array, box: Box, node: Node) -> None:
    """Bring one region's share of a reduction into the whole."""
    axes, op = barriers.reduction(node) or ((), None)
    spans = (slice(None) if axis in axes else span for axis, span in enumerate(box))
    place = total[box[: op.batch] if isinstance(op, nodes.Count) else tuple(spans)]
    if not any(box[axis].start for axis in axes):
        place[...] = part
    elif isinstance(op, nodes.Reduce):
        (np.maximum if op.maximum else np.minimum)(place, part, out=place)
    else:
        place += part


class _Sweep:
    """One way through the regions, for results of one shape."""

    def __init__(
        self, results: list[Node], task: RegionTask, count: Callable[[int], None], max_pixels: int
    ) -> None:
        self._results, self._task, self._count = results, task, count
        self._shape = task.graph.outputs[0].shape
        stores = [source.store for source in task.sources if isinstance(source, Stored)]
        self._sides = sides.of(task.graph, stores, max_pixels)
        self._slab: tuple[Box, Array] | None = None

    def _region(self, box: Box) -> list[Array]:
        found = self._task.run([(span.start, span.stop) for span in box], [])
        self._count(math.prod(deferred.lengths(box)))
        return list(found) if self._results[1:] else [found]

    def held(self) -> list[Array]:
        """All results, now."""
        totals = [
            (np.empty if barriers.reduction(node) else Spool)(node.shape, node.dtype)
            for node in self._results
        ]
        for box in deferred.boxes(deferred.whole(self._shape), self._sides):
            for node, total, part in zip(self._results, totals, self._region(box), strict=True):
                if isinstance(total, Spool):
                    total[box] = part
                else:
                    _merge(total, part, box, node)
            del part
        return [total.filled() if isinstance(total, Spool) else total for total in totals]

    def _computed(self, slab: Box) -> Array:
        regions = list(deferred.boxes(slab, self._sides))
        if len(regions) == 1:
            return self._region(slab)[0]
        spool = Spool(deferred.lengths(slab), self._results[0].dtype)
        for box in regions:
            spool[deferred.relative(box, slab)] = self._region(box)[0]
        return spool.filled()

    def on_demand(self) -> Deferred:
        """The only result, of which one slab is kept."""
        shape, dtype = self._shape, self._results[0].dtype
        cut = next((axis for axis, side in enumerate(self._sides) if side > 1), len(shape)) + 1
        slab_sides = (*self._sides[:cut], *shape[cut:])

        def fetch(box: Box) -> Array:
            result = np.empty(deferred.lengths(box), dtype)
            for slab in deferred.meeting(box, slab_sides, shape):
                if self._slab is None or self._slab[0] != slab:
                    self._slab = None  # Its memory is free before the next needs some.
                    self._slab = slab, self._computed(slab)
                part = deferred.common(box, slab)
                result[deferred.relative(part, box)] = self._slab[1][deferred.relative(part, slab)]
            if all(span.stop == length for span, length in zip(box, shape, strict=True)):
                self._slab = None
            return result

        return Deferred(shape, dtype, fetch)


class Streamer:
    """The evaluation of one file's graphs. A region may need up to `max_pixels` of an input."""

    def __init__(self, compute: Compute, device: str, max_pixels: int) -> None:
        self._compute, self._device, self._max_pixels = compute, device, max_pixels
        self._done = self._planned = 0

    def _count(self, pixels: int) -> None:
        self._done += pixels

    def _sweep(self, results: list[Node], known: dict[Node, Array]) -> _Sweep:
        tiled = list(map(barriers.tiled, results))
        leaves = [node for node in in_order(tiled, known) if node in known]
        task = RegionTask(
            barriers.standalone(tiled, leaves),
            list(map(barriers.reduction, results)),
            [Stored(known[leaf], self._device, self._max_pixels) for leaf in leaves],
            np.empty(0),
            self._device,
            self._compute,
            selection.forced_engine(),
            1,
        )
        return _Sweep(results, task, self._count, self._max_pixels)

    def results(self, graph: Graph, arrays: Sequence[Array], *, holds: bool) -> list[Array]:
        """Deferred results, which are only cheap to read once and in order unless it `holds` them."""
        graph = graph.rewritten(whole_pixels.spelt_out)
        known = {n: arrays[n.op.slot] for n in graph.nodes if isinstance(n.op, nodes.Input)}
        for node in graph.outputs:
            if isinstance(node.op, nodes.Remap) and isinstance(node.operands[0].op, nodes.Constant):
                known[node] = np.broadcast_to(node.operands[0].op.value, node.shape)
        *early, last = barriers.in_rounds(graph, _fits_a_region)
        now = [group for wanted in early for group in barriers.by_shape(wanted)]
        last = [n for n in dict.fromkeys(last) if n not in known and not any(n in g for g in now)]
        now, later = (now + barriers.by_shape(last), []) if holds else (now, [[n] for n in last])
        self._planned += sum(math.prod(barriers.tiled(group[0]).shape) for group in now + later)
        progress.follow(lambda: self._done / max(self._planned, 1))
        for group in now:
            known.update(zip(group, self._sweep(group, known).held(), strict=True))
        # One result that is made from another computes it again, so that each is read in order.
        known |= {group[0]: self._sweep(group, known).on_demand() for group in later}
        return [known[output] for output in graph.outputs]
