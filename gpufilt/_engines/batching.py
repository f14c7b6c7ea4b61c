"""Takes a batch a few images at a time, if their histograms would be far larger than they are."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence

from gpufilt._base import recording
from gpufilt._base.arrays import namespace
from gpufilt._base.rounding import ceil_div
from gpufilt._base.typing import Array
from gpufilt._engines.base import Engine, Plan
from gpufilt._graph import nodes, regions
from gpufilt._graph.graph import Graph
from gpufilt._graph.regions import Region, Run

PlanOf = Callable[[Graph, Hashable], Plan]

_MOST_BINS = 1 << 21  # A filter holds several tables of so many float64 values.


def _bins(graph: Graph) -> int:
    return sum(math.prod(node.shape) for node in graph.nodes if isinstance(node.op, nodes.Count))


def _inputs(graph: Graph) -> dict[nodes.Node, int]:
    return {node: node.op.slot for node in graph.nodes if isinstance(node.op, nodes.Input)}


def _box(graph: Graph, axis: int, start: int, stop: int) -> list[Run]:
    return [(start, stop) if a == axis else (0, n) for a, n in enumerate(graph.outputs[0].shape)]


def _part(graph: Graph, box: Sequence[Run]) -> Graph:
    return regions.localised(graph.outputs, box, _inputs(graph))


def _taken(array: Array, region: Region) -> Array:
    for axis, runs in enumerate(region):
        parts = [array[(*[slice(None)] * axis, slice(*run), ...)] for run in runs]
        array = namespace(array).concat(parts, axis=axis) if len(parts) > 1 else parts[0]
    return array


class _BatchedPlan(Plan):
    def __init__(self, graph: Graph, axis: int, side: int, engine: Engine, plan_of: PlanOf) -> None:
        self._graph, self._axis, self._side, self._engine = graph, axis, side, engine
        # Most parts have one graph.
        self._plan = functools.lru_cache(4)(lambda nodes, layout: plan_of(Graph(nodes), layout))

    def _run_box(self, arrays: Sequence[Array], box: Sequence[Run]) -> list[Array]:
        graph, slots = self._graph, _inputs(self._graph)
        ordered, needed = regions.needs(graph.nodes, graph.outputs, box, slots)
        given = [_taken(arrays[slots[node]], needed[node]) for node in ordered if node in slots]
        given = given or list(arrays)
        return self._plan(_part(graph, box).outputs, self._engine.layout_of(given)).run(given)

    def run(self, arrays: Sequence[Array], out: Array = None) -> list[Array]:
        axis, length = self._axis, self._graph.outputs[0].shape[self._axis]
        parts = [
            self._run_box(arrays, _box(self._graph, axis, start, min(start + self._side, length)))
            for start in range(0, length, self._side)
        ]
        return [namespace(own[0]).concat(list(own), axis=axis) for own in zip(*parts, strict=True)]

    def describe(self) -> list[str]:
        first = _part(self._graph, _box(self._graph, self._axis, 0, self._side))
        heading = f"{self._side:,} images at a time along axis {self._axis}, each time:"
        return [
            heading,
            *self._plan(first.outputs, self._engine.plain_layout(len(_inputs(first)))).describe(),
        ]


def batched(graph: Graph, engine: Engine, plan_of: PlanOf) -> Plan | None:
    """A plan that bounds the histograms' memory, or None if the graph needs none or allows none."""
    bins = _bins(graph)
    shape = graph.outputs[0].shape
    if bins <= _MOST_BINS or any(output.shape != shape for output in graph.outputs):
        return None
    if bins <= math.prod(shape) // 8:
        return None
    if recording.current():
        raise recording.NotSymbolicError  # This plan cuts the graph up as it runs.
    for axis in (axis for axis, length in enumerate(shape) if length > 1):
        side = ceil_div(shape[axis], min(ceil_div(bins, _MOST_BINS), shape[axis]))
        if _bins(_part(graph, _box(graph, axis, 0, side))) < bins:
            return _BatchedPlan(graph, axis, side, engine, plan_of)
    return None
