"""Cuts a graph into passes, and a pass into stages. Whatever lies between passes is a whole array."""

import collections
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from gpufilt._base import symbols
from gpufilt._base.typing import Shape
from gpufilt._engines.cpu.rows import is_instruction, row_axis
from gpufilt._graph import footprints, nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.footprints import Reaches
from gpufilt._graph.graph import Graph, in_order
from gpufilt._graph.nodes import Node

# A node is stored if even tiles of this many elements would compute it more often than this.
_LARGE_TILE, _MOST_REDUNDANCY = 1 << 21, 2.5
_MOST_STENCILS_IN_A_ROW = 32
_LONGEST_FUSED_SUM = 4096
_CHAINED = frozenset(
    {"add", "subtract", "multiply", "divide", "minimum", "maximum", "negative", "absolute", "sqrt"}
    | {"less", "less_equal", "equal", "not_equal", "where", "cast", "convert"}
)


class Stage(NamedTuple):
    """One node, or a program of pointwise ones. Others read only its `results`."""

    members: list[Node]
    results: list[Node]


class _Place(NamedTuple):
    """A pass, counted back from the last."""

    depth: int
    shape: int  # Its place in a list of shapes, since symbols cannot be keys.
    alone: Node | None = None  # A node that shares its pass with no other.


def _redundancy(own: Shape, reaches: Reaches, shape: Shape) -> float:
    """How often each pixel of a node is computed, with the best of large tiles of this shape."""
    halos = [0.0] * len(shape)
    for reach in reaches:
        if reach.axis is not None and reach.scale:
            halos[reach.axis] = max(reach.last - reach.first, 0) / reach.scale
    tile = [n if axis > row_axis(shape) else 1 for axis, n in enumerate(shape)]
    while math.prod(tile) < _LARGE_TILE and (
        short := [a for a, n in enumerate(shape) if tile[a] < n]
    ):
        axis = max(short, key=lambda a: (halos[a] + 1e-3) / tile[a])
        tile[axis] = min(2 * tile[axis], shape[axis])
    needed = math.prod(min(r.length(tile), n) for r, n in zip(reaches, own, strict=True))
    return needed * math.prod(shape) / math.prod(tile) / math.prod(own)


def _is_wasteful(node: Node, reaches: Reaches, shape: Shape) -> bool:
    """Whether a node is better stored than computed for each tile of a pass."""
    # One tile computes nothing twice, and nor do tiles that need their own pixels alone.
    if math.prod(shape) <= _LARGE_TILE or reaches == footprints.own_pixels(node):
        return _MOST_REDUNDANCY < 1
    return symbols.call(_redundancy, node.shape, reaches, shape) > _MOST_REDUNDANCY


def is_gathered(node: Node) -> bool:
    """Whether a node gathers the tiles of its operand, which has the pass's shape."""
    return isinstance(node.op, nodes.Reduce | nodes.Count)


def tiled_for(node: Node) -> Node:
    """The node that is cut into tiles, in order to compute this one."""
    return node.operands[0] if is_gathered(node) else node


def _is_alone(node: Node) -> bool:
    if isinstance(node.op, p.Cumulative):  # Each tile of a line would sum it from its start.
        return node.shape[-1] > _LONGEST_FUSED_SUM
    return isinstance(node.op, nodes.Sum | p.Sweeping)


def _is_barrier(node: Node) -> bool:
    return is_gathered(node) or _is_alone(node)


def cut(graph: Graph) -> list[list[Node]]:
    """The nodes that each pass stores, in an order in which the passes can run."""
    costly: set[Node] = set()  # What has a stencil behind it. The rest is cheap to repeat.
    for node in graph.nodes:
        is_work = nodes.is_stencil(node) or isinstance(node.op, p.Cumulative | nodes.Interpolation)
        if not _is_barrier(node) and (is_work or not costly.isdisjoint(node.operands)):
            costly.add(node)
    outputs = set(graph.outputs)
    whole = {
        operand
        for node in graph.nodes
        for index, operand in enumerate(node.operands)
        if _is_alone(node) or nodes.is_table(node, index)
    }
    readers: dict[Node, set[_Place]] = collections.defaultdict(set)
    reaches: dict[Node, Reaches] = {}
    stencils_after: dict[Node, int] = collections.defaultdict(int)
    stored: dict[_Place, list[Node]] = collections.defaultdict(list)
    shapes: list[Shape] = []

    def place_for(depth: int, shape: Shape, alone: Node | None = None) -> _Place:
        if shape not in shapes:
            shapes.append(shape)
        return _Place(depth, shapes.index(shape), alone)

    for node in reversed(graph.nodes):
        if isinstance(node.op, nodes.Input | nodes.Constant):
            continue
        places = readers[node]
        last = {place_for(0, node.shape)} if node in outputs else set()
        is_shared = len(places | last) > 1
        is_cut = (
            _is_barrier(node)
            or node in whole
            or (is_shared and (node in costly or node in outputs))
        )
        if not is_cut and node in costly and places:
            is_cut = stencils_after[node] >= _MOST_STENCILS_IN_A_ROW or _is_wasteful(
                node, reaches[node], shapes[next(iter(places)).shape]
            )
        tiled = tiled_for(node)
        if is_cut:
            depth = 1 + max((place.depth for place in places), default=-1)
            places = {place_for(depth, tiled.shape, node if _is_alone(node) else None)}
            reaches[node], stencils_after[node] = footprints.own_pixels(tiled), 0
            stored[next(iter(places))].append(node)
        elif node in outputs:
            places = last
            footprints.add(reaches, node, footprints.own_pixels(node))
            stored[next(iter(last))].append(node)
        needs = footprints.of_operands(node, reaches[node]) if tiled is node else [reaches[node]]
        for operand, needed in zip(node.operands, needs, strict=True):
            readers[operand] |= places
            footprints.add(reaches, operand, needed)
            count = stencils_after[node] + nodes.is_stencil(node)
            stencils_after[operand] = max(stencils_after[operand], count)
    return [stored[place][::-1] for place in sorted(stored, key=lambda place: -place.depth)]


def _may_be_chained(node: Node) -> bool:
    is_float = any(x.dtype.kind == "f" for x in (node, *node.operands))
    return is_float and isinstance(node.op, nodes.Pointwise) and node.op.name in _CHAINED


def _with_long_chains(members: list[Node]) -> list[Node]:
    """A program in an order that keeps together the instructions that chain.hpp can run as one."""
    phases: dict[Node, int] = {}
    for node in members:
        phase = max((phases.get(operand, 0) for operand in node.operands), default=0)
        # Phases take turns: the odd ones are chains. A node joins the first that suits it.
        is_chain = phase % 2 == 1
        phases[node] = phase if is_chain == _may_be_chained(node) else phase + 1
    return sorted(members, key=phases.__getitem__)


def stages_of(stored: Sequence[Node], leaves: Collection[Node]) -> list[Stage]:
    """A pass's stages in order. Pointwise nodes wait as long as they can, to join one program."""
    computed = [
        node
        for node in in_order(stored, leaves)
        if node not in leaves and not isinstance(node.op, nodes.Input | nodes.Constant)
    ]
    depths = dict.fromkeys(computed, 0)

    def may_join(node: Node, operand: Node) -> bool:
        if not isinstance(node.op, nodes.Pointwise):
            return False
        return is_instruction(operand) and node.shape == operand.shape

    for node in reversed(computed):
        for operand in node.operands:
            if operand in depths:
                depths[operand] = max(depths[operand], depths[node] + (not may_join(node, operand)))
    programs = {node: [node] for node in computed}
    for node in computed:
        for operand in node.operands:
            if depths.get(operand) == depths[node] and programs[operand] is not programs[node]:
                fewer, more = sorted((programs[node], programs[operand]), key=len)
                more += fewer
                programs.update(dict.fromkeys(fewer, more))
    kept = set(stored).union(
        operand
        for node in computed
        for operand in node.operands
        if programs.get(operand) is not programs[node]
    )
    stages: dict[int, Stage] = {}
    for node in sorted(computed, key=lambda node: -depths[node]):
        stage = stages.setdefault(id(programs[node]), Stage([], []))
        stage.members.append(node)
        stage.results.extend([node] * (node in kept))
    # Each chain is followed to its end before the next starts, so that few results are held at once.
    turns = {node: index for index, node in enumerate(computed)}
    for members, _ in stages.values():
        latest = max(turns.get(x, 0) for member in members for x in (member, *member.operands))
        turns.update(dict.fromkeys(members, latest))
    ordered = sorted(stages.values(), key=lambda stage: turns[stage.members[0]])
    return [Stage(_with_long_chains(stage.members), stage.results) for stage in ordered]
