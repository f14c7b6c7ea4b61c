"""A graph's passes, stages and tiles. They depend on its structure alone, so they are kept."""

from collections.abc import Hashable
from typing import NamedTuple

from gpufilt._base.caches import Cache
from gpufilt._base.typing import Shape
from gpufilt._engines.cpu import passes, tiles
from gpufilt._graph import nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.graph import Graph

_LARGEST_KEPT = 2000


class Pass(NamedTuple):
    """Nodes go by their places in the graph. Each stage is its members and its results."""

    shape: Shape
    tiling: tiles.Tiling
    stages: list[tuple[list[int], list[int]]]
    stored: list[int]


_schedules: Cache[Hashable, list[Pass]] = Cache(128)


def _scheduled(graph: Graph) -> list[Pass]:
    place = {node: index for index, node in enumerate(graph.nodes)}.__getitem__
    schedule, leaves = [], set[nodes.Node]()
    for stored in passes.cut(graph):
        shape, stages = passes.tiled_for(stored[0]).shape, passes.stages_of(stored, leaves)
        listed = [(list(map(place, s.members)), list(map(place, s.results))) for s in stages]
        tiling = tiles.tiling(shape, stages, stored, leaves)
        schedule.append(Pass(shape or (1,), tiling, listed, list(map(place, stored))))
        leaves.update(stored)
    return schedule


def schedule_of(graph: Graph) -> list[Pass]:
    """The passes of a lowered graph, in order."""
    if (
        len(graph.nodes) == 2
        and len(graph.outputs) == 1
        and nodes.is_stencil(only := graph.outputs[0])
        and not isinstance(only.op, p.PerImage)
    ):
        return [Pass(only.shape, tiles.Tiling(only.shape, False, 0), [([1], [1])], [1])]
    if len(graph.nodes) > _LARGEST_KEPT or any(output.is_heavy for output in graph.outputs):
        return _scheduled(graph)
    structure = graph.structure
    return _schedules.get(structure) or _schedules.put(structure, _scheduled(graph))
