"""A pass's memory and work, as the model from which tiling.cpp chooses a tile for each size.

The choice does not depend on the number of threads, so results cannot either.
"""

import collections
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from gpufilt._base import symbols
from gpufilt._base.typing import Shape
from gpufilt._engines.cpu import extension
from gpufilt._engines.cpu.passes import Stage, is_gathered, tiled_for
from gpufilt._engines.cpu.rows import Shapes, row_axis
from gpufilt._graph import footprints, nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.graph import in_order
from gpufilt._graph.nodes import Node

# Scratch memory in bytes, and how much slower the same work is in so much of it.
_SIDE_BY_SIDE = ((512 << 10, 1.0), (1536 << 10, 1.12))
_ONE_AT_A_TIME = (10 << 20, 1.7)
_VOLUMES_PER_SCRATCH = 8
_MANY_IMAGES = 16  # Enough to keep the threads busy with one each.
_SMALL_IMAGE = 1 << 18

# A tile; whether tiles run side by side, or else one at a time on all threads; scratch bytes; and if
# the pass streams, whether each stage does.
Tiling = tuple[Shape, bool, int, tuple[bool, ...]]
# A node's shape, by its place among the pass's shapes, and what a tile needs of it.
_Extent = tuple[int, footprints.Reaches]


class _Held(NamedTuple):
    """A node that is in the cache from one stage to another."""

    extent: _Extent
    itemsize: int
    first: int
    last: int


class _Work(NamedTuple):
    """A stage. `effort` is its work for one element, in bytes that a simple loop writes."""

    extent: _Extent
    effort: float
    window: Shape  # Of a stencil.
    transposed: _Extent | None  # Its source, if the rows of that run across its own.


def _is_view(node: Node) -> bool:
    """Whether a stage only points into its source."""
    op, row = node.op, row_axis(node.shape) + 1
    if not isinstance(op, nodes.Remap) or len(op.maps) != len(node.shape):
        return False
    if any(own != nodes.AxisMap(axis, own.start) for axis, own in enumerate(op.maps)):
        return False
    source = node.operands[0]
    if source.shape[row:] != node.shape[row:] or source.shape == node.shape:
        return False
    sides = zip(op.maps, source.shape, node.shape, strict=True)
    return all(0 <= own.start <= outer - inner for own, outer, inner in sides)


def _transposes(node: Node) -> bool:
    """Whether a stage's rows run across those of its source."""
    if not isinstance(node.op, nodes.Remap) or not node.op.maps:
        return False
    return node.op.maps[row_axis(node.operands[0].shape)].axis not in (None, row_axis(node.shape))


def _effort(stage: Stage) -> float:
    node = stage.members[0]
    if not isinstance(node.op, p.Stencil):
        return sum(member.dtype.itemsize for member in stage.members) / 2
    side: int = symbols.least(symbols.greatest(*node.op.window.size), 64)
    if isinstance(node.op, p.Extreme):
        return node.dtype.itemsize * symbols.call(math.log2, 2 * side)
    if isinstance(node.op, p.BoxVariance):
        return 16 + side
    if isinstance(node.op, p.Separable | p.Weighted | p.BoxMean):
        return 4 + side
    return 4 + side * side / 2


class _Model:
    def __init__(
        self, stages: Sequence[Stage], stored: Sequence[Node], leaves: Collection[Node]
    ) -> None:
        self._tiled = list(map(tiled_for, stored))
        self._reaches = footprints.of(in_order(self._tiled, leaves), self._tiled, leaves)
        self._stages = [stage for stage in stages if stage.results[0] in self._reaches]
        self._views = {node for stage in self._stages if _is_view(node := stage.results[0])}
        self.shapes = Shapes(self._tiled[0].shape)
        self.held = (*self._results(stored), *self._reread(stages, leaves))
        self.work = tuple(self._work(s) for s in self._stages if s.results[0] not in self._views)

    def _extent(self, node: Node) -> _Extent:
        return self.shapes.place_of(node.shape), self._reaches[node]

    def _results(self, stored: Sequence[Node]) -> list[_Held]:
        last: dict[Node, int] = {}
        for index, stage in enumerate(self._stages):
            for member in stage.members:
                last.update(dict.fromkeys(member.operands, index))
        for index, stage in reversed(list(enumerate(self._stages))):
            if (node := stage.results[0]) in self._views:
                last[node.operands[0]] = max(last[node.operands[0]], last.get(node, index))
        held = []
        for index, stage in enumerate(self._stages):
            for node in stage.results:
                is_direct = node in stored and self._reaches[node] == footprints.own_pixels(node)
                if node not in self._views and not is_direct:
                    end = len(self._stages) if node in self._tiled else last[node]
                    held.append(_Held(self._extent(node), node.dtype.itemsize, index, end))
        return held

    def _reread(self, stages: Sequence[Stage], leaves: Collection[Node]) -> list[_Held]:
        """An array that several stages read should still be in the cache for the later ones."""
        readers: collections.Counter[Node] = collections.Counter()
        for stage in stages:
            readers.update(list(dict.fromkeys(x for m in stage.members for x in m.operands)))
        return [
            _Held(self._extent(node), node.dtype.itemsize, 0, len(self._stages))
            for node, count in readers.items()
            if count > 1 and (node in leaves or isinstance(node.op, nodes.Input))
        ]

    def _work(self, stage: Stage) -> _Work:
        node = stage.results[0]
        window = node.op.window.size if isinstance(node.op, p.Stencil) else ()
        transposed = self._extent(node.operands[0]) if _transposes(node) else None
        return _Work(self._extent(node), _effort(stage), window, transposed)


def _goes_by_image(stages: Sequence[Stage], result: Node) -> bool:
    """For a batch with a filter for each image, where a search would take longer than small ones do."""
    if isinstance(result.op, p.Weighted):
        return len(stages) == 1 and result.shape[0] >= _MANY_IMAGES
    is_stack = isinstance(result.op, nodes.Concat) and result.op.axis == 0 < row_axis(result.shape)
    return (
        is_stack
        and len(result.operands) >= _MANY_IMAGES
        and math.prod(result.shape[1:]) <= _SMALL_IMAGE
    )


def tiling(
    shape: Shape, stages: Sequence[Stage], stored: Sequence[Node], leaves: Collection[Node]
) -> Tiling:
    """For a pass of this shape."""
    if _goes_by_image(stages, stored[0]):
        return (1, *shape[1:]), True, 0 if len(stages) == 1 else _SIDE_BY_SIDE[-1][0], ()
    if len(stages) == 1 or not shape:
        return shape or (1,), False, 0, ()
    side_by_side: tuple[tuple[int, float], ...] = _SIDE_BY_SIDE
    limit, slowdown = _ONE_AT_A_TIME
    if sum(n > 1 for n in shape[: row_axis(shape) + 1]) > 2:  # Halos weigh more in 3-D.
        firsts = (stage.members[0].operands or stage.members for stage in stages)
        itemsize = min(node.dtype.itemsize for listed in firsts for node in listed)
        share = math.prod(shape) * itemsize // _VOLUMES_PER_SCRATCH
        limit = symbols.least(symbols.greatest(limit * min(len(stored), 3), share), 12 * limit)
        side_by_side += ((2 * side_by_side[-1][0], side_by_side[-1][1]),)
    model, native = _Model(stages, stored, leaves), extension.kernels().TileModel
    reduced = sum(node.operands[0].dtype.itemsize for node in stored if is_gathered(node))
    made = symbols.call(native, model.held, model.work, reduced, side_by_side)
    return symbols.call(native.tiling, made, model.shapes.listed, (limit, slowdown))  # type: ignore[no-any-return]
