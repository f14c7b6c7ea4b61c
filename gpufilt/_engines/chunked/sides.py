"""The shape of the regions in which a file or a store is worked through."""

import math
from collections.abc import Sequence

from gpufilt._base.deferred import Deferred, stretch_axis
from gpufilt._base.rounding import ceil_div, round_up
from gpufilt._base.typing import Array, Shape
from gpufilt._graph import footprints, nodes
from gpufilt._graph.graph import Graph
from gpufilt._graph.nodes import Node

REGION_BYTES = 96 << 20
STORE_REGION_BYTES = 160 << 20  # A store's regions need no room to wait for their turn in.
_MOST_CHANNELS = 16
# Regions that follow one another in the file need no scratch space, which is worth some work.
_WORTH_OF_ORDER = 1.4
_PIXELS_FOR_A_WRITE = 2048  # As many take as long to filter as one stretch takes to store.


def _grain(source: Array) -> Shape | None:
    """The box that has to be decoded for one pixel."""
    return (
        source.grain
        if isinstance(source, Deferred)
        else getattr(source, "chunksize", getattr(source, "chunks", None))
    )


class _Costs:
    """What a region of some sides takes. The graph's outputs have one shape."""

    def __init__(self, graph: Graph, sources: Sequence[Array]) -> None:
        self.shape = graph.outputs[0].shape
        self._reaches = footprints.of(graph.nodes, graph.outputs)
        self._inputs = {n: sources[n.op.slot] for n in graph.nodes if isinstance(n.op, nodes.Input)}
        # An engine holds all of what goes into a sweep or a reduction, and of what comes out.
        seen_whole = [
            operand
            for node in graph.nodes
            if nodes.is_sweeping(node) or isinstance(node.op, nodes.Reduction)
            for operand in node.operands
        ]
        self._held = [*self._inputs, *graph.outputs, *seen_whole, *seen_whole]

    def _pixels(self, node: Node, sides: Sequence[int], grain: Shape | None = None) -> float:
        axes = zip(self._reaches[node], node.shape, grain or (1,) * len(node.shape), strict=True)
        return math.prod(min(reach.length(sides) + unit - 1, n) for reach, n, unit in axes)

    def inputs(self, sides: Sequence[int]) -> float:
        return sum(self._pixels(node, sides) for node in self._inputs)

    def memory(self, sides: Sequence[int]) -> float:
        return sum(self._pixels(node, sides) * node.dtype.itemsize for node in self._held)

    def work(self, sides: Sequence[int]) -> float:
        """The pixels that are decoded and filtered, for each one of the result, and its storing."""
        decoded = sum(
            self._pixels(node, sides, _grain(source)) for node, source in self._inputs.items()
        )
        writes = _PIXELS_FOR_A_WRITE * math.prod(sides[: stretch_axis(self.shape, sides)])
        return (decoded + self.inputs(sides) + writes) / math.prod(sides)


def _with(sides: Shape, axis: int, side: int) -> Shape:
    return (*sides[:axis], side, *sides[axis + 1 :])


def _in_order(costs: _Costs, sides: Shape, budget: float) -> Shape:
    """Whole along as many of the last axes as fit, and as long as fits along the next."""
    for axis in reversed(range(len(sides))):
        low, high = sides[axis], costs.shape[axis]
        while low < high:
            middle = (low + high + 1) // 2
            fits = costs.memory(_with(sides, axis, middle)) <= budget
            low, high = (middle, high) if fits else (low, middle - 1)
        sides = _with(sides, axis, low)
        if low < costs.shape[axis]:
            break
    return sides


def _least_work(costs: _Costs, sides: Shape, budget: float, unit: Shape) -> Shape:
    """Grown by whole units, step by step, along the axis on which that saves most."""
    while longer := [
        _with(sides, axis, min(side + round_up(ceil_div(side, 4), unit[axis]), costs.shape[axis]))
        for axis, side in reversed(list(enumerate(sides)))
        if side < costs.shape[axis]
    ]:
        work, size = costs.work(sides), math.prod(sides)
        best = min(longer, key=lambda s: math.log(costs.work(s) / work, math.prod(s) / size))
        if costs.memory(best) > budget:
            break
        sides = best
    return sides


def _least(costs: _Costs, is_sequential: bool) -> Shape:
    """The smallest region that makes sense."""
    shape, ones = costs.shape, (1,) * len(costs.shape)

    def is_whole(axis: int, length: int) -> bool:
        is_swept = 0 < costs.inputs(ones) == costs.inputs(_with(ones, axis, length))
        holds_channels = axis == len(shape) - 1 and length <= _MOST_CHANNELS
        return is_swept or holds_channels or (is_sequential and axis > 0)

    return tuple(length if is_whole(axis, length) else 1 for axis, length in enumerate(shape))


def _for_a_file(costs: _Costs, least: Shape, is_sequential: bool) -> Shape:
    # A window of frames is held twice: by its reader for the next region, and by this one.
    budget = max(REGION_BYTES / 2 if is_sequential else REGION_BYTES, 1.25 * costs.memory(least))
    ordered = _in_order(costs, least, budget)
    best = _least_work(costs, least, budget, (1,) * len(least))
    sides = ordered if costs.work(ordered) <= _WORTH_OF_ORDER * costs.work(best) else best
    return tuple(ceil_div(n, ceil_div(n, side)) for n, side in zip(costs.shape, sides, strict=True))


def _for_a_store(costs: _Costs, least: Shape, unit: Shape) -> Shape:
    start = tuple(map(min, map(max, least, unit), costs.shape))
    is_widened = any(side > own for side, own in zip(start, unit, strict=True))
    # Whole planes of whole files may be too many. Each file is then shared among several regions.
    if is_widened and costs.memory(start) > STORE_REGION_BYTES:
        start, unit = least, (1,) * len(least)
    return _least_work(costs, start, STORE_REGION_BYTES, unit)


def of(graph: Graph, sources: Sequence[Array], max_pixels: int, unit: Shape | None = None) -> Shape:
    """The sides of a region, which may need up to `max_pixels` of the inputs.

    With a `unit`, the results go to a store whose files have that shape, and in any order.
    """
    costs = _Costs(graph, sources)
    is_sequential = any(isinstance(s, Deferred) and s.is_sequential for s in sources)
    least = _least(costs, is_sequential)
    if (pixels := int(costs.inputs(least))) > max_pixels:
        raise ValueError(
            f"a step needs {pixels:,} pixels in memory at once, more than the limit of "
            f"{max_pixels:,}. Filter page by page (--pages batch), or raise max_pixels (--max-pixels)"
        )
    if unit is None:
        return _for_a_file(costs, least, is_sequential)
    return _for_a_store(costs, least, unit if len(unit) == len(least) else (1,) * len(least))
