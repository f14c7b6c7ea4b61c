"""Chooses a pass's tile: small enough for the cache, and large enough that halos cost little.

The choice does not depend on the number of threads, so results cannot either.
"""

import collections
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from gpufilt._base.typing import Shape
from gpufilt._engines.cpu.passes import Stage, is_gathered, tiled_for
from gpufilt._engines.cpu.rows import row_axis
from gpufilt._graph import footprints, nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.graph import in_order
from gpufilt._graph.nodes import Node

# Scratch memory in bytes, and how much slower the same work is in so much of it.
_SIDE_BY_SIDE = ((512 << 10, 1.0), (1536 << 10, 1.12))
_ONE_AT_A_TIME, _BEYOND_THE_LIMIT = (10 << 20, 1.7), 4.0
_SHARE_OF_A_VOLUME = 1 / 8
# Work is counted in bytes that a simple loop writes.
_PER_ROW, _PER_STAGE = 384, 24_000
_ELEMENTS_PER_STENCIL_ROW = 128  # Its borders, and the overlap of its last block of vectors.
_SHORTEST_ROW = 64
_MANY_IMAGES = 16  # Enough to keep the threads busy with one each.
_SMALL_IMAGE = 1 << 18


class Tiling(NamedTuple):
    """Tiles run side by side, or else one at a time on all threads."""

    tile: Shape
    is_parallel: bool
    scratch_bytes: int


def _is_view(node: Node) -> bool:
    """Whether a stage only points into its source."""
    op, row = node.op, row_axis(node.shape) + 1
    if not isinstance(op, nodes.Remap) or node.operands[0].shape[row:] != node.shape[row:]:
        return False
    source = node.operands[0]
    return (
        node.shape != source.shape
        and len(op.maps) == len(node.shape)
        and all(
            own == nodes.AxisMap(axis, own.start) and 0 <= own.start <= n - node.shape[axis]
            for axis, (own, n) in enumerate(zip(op.maps, source.shape, strict=True))
        )
    )


def _transposes(node: Node) -> bool:
    """Whether a stage's rows run across those of its source."""
    if not isinstance(node.op, nodes.Remap) or not node.op.maps:
        return False
    return node.op.maps[row_axis(node.operands[0].shape)].axis not in (None, row_axis(node.shape))


def _effort(stage: Stage) -> float:
    """The work for one element."""
    node = stage.members[0]
    if not isinstance(node.op, p.Stencil):
        return sum(member.dtype.itemsize for member in stage.members) / 2
    side = min(max(node.op.window.size), 64)
    if isinstance(node.op, p.Extreme):
        return node.dtype.itemsize * math.log2(2 * side)
    if isinstance(node.op, p.BoxVariance):
        return 16 + side
    return 4 + side * (1 if isinstance(node.op, p.Separable | p.PerImage | p.BoxMean) else side / 2)


class _Model:
    def __init__(
        self,
        stages: Sequence[Stage],
        stored: Sequence[Node],
        leaves: Collection[Node],
    ) -> None:
        tiled = list(map(tiled_for, stored))
        self._reaches = footprints.of(in_order(tiled, leaves), tiled, leaves)
        self._row_axis = row_axis(tiled[0].shape)
        self._reduced_bytes = sum(n.operands[0].dtype.itemsize for n in stored if is_gathered(n))
        self._stages = [(s, _effort(s)) for s in stages if s.results[0] in self._reaches]
        last = {
            operand: i
            for i, (s, _) in enumerate(self._stages)
            for m in s.members
            for operand in m.operands
        }
        for index, (stage, _) in reversed(list(enumerate(self._stages))):
            if _is_view(node := stage.results[0]):
                last[node.operands[0]] = max(last[node.operands[0]], last.get(node, index))
        self._lives = [
            (node, index, len(self._stages) if node in tiled else last[node])
            for index, (stage, _) in enumerate(self._stages)
            for node in stage.results
            if not _is_view(node)
            and (node not in stored or self._reaches[node] != footprints.own_pixels(node))
        ]
        self._working = [(s, effort) for s, effort in self._stages if not _is_view(s.results[0])]
        # An array that several stages read should still be in the cache for the later ones.
        readers = collections.Counter(
            x for s in stages for x in {x for m in s.members for x in m.operands}
        )
        self._lives += [
            (node, 0, len(self._stages))
            for node, count in readers.items()
            if count > 1 and (node in leaves or isinstance(node.op, nodes.Input))
        ]

    def _box(self, node: Node, tile: Sequence[int]) -> list[float]:
        return [
            min(r.length(tile), n) for r, n in zip(self._reaches[node], node.shape, strict=True)
        ]

    def scratch(self, tile: Sequence[int]) -> int:
        """The most bytes that a tile holds at once."""
        changes = [0.0] * (len(self._stages) + 2)
        for node, first, last in self._lives:
            size = math.prod(self._box(node, tile)) * node.dtype.itemsize
            changes[first] += size
            changes[last + 1] -= size
        held = most = 0.0
        for change in changes:
            held += change
            most = max(most, held)
        return int(most)

    def cost(self, tile: Sequence[int]) -> float:
        """The work for one element of the pass."""
        row = math.prod(tile[self._row_axis :])
        total = _PER_STAGE + self._reduced_bytes * (1 + _PER_ROW / row) * math.prod(tile)
        for stage, effort in self._working:
            node = stage.results[0]
            box = self._box(node, tile)
            elements, rows = math.prod(box), math.prod(box[: row_axis(node.shape)])
            if isinstance(node.op, p.Stencil):  # Its kernel has work in the halo too.
                spans = zip(box, node.op.window.size, node.shape, strict=True)
                # Without a pass along the rows, reading is most of its work.
                share = 0.25 if node.op.window.size[row_axis(node.shape)] > 1 else 0.75
                elements += share * (math.prod(min(b + k - 1, n) for b, k, n in spans) - elements)
                elements += _ELEMENTS_PER_STENCIL_ROW * rows
                total += _PER_STAGE
            elif _transposes(node):
                # Each of the source's short rows starts with a wait for memory.
                source = self._box(node.operands[0], tile)
                rows += 2 * math.prod(source[: row_axis(node.operands[0].shape)])
            total += effort * elements + _PER_ROW * rows + _PER_STAGE / 4
        return total / math.prod(tile)


def _evened(tile: Sequence[int], shape: Shape) -> Shape:
    return tuple(-(-n // -(-n // side)) for side, n in zip(tile, shape, strict=True))


def _goes_by_image(stages: Sequence[Stage], result: Node) -> bool:
    """For a batch with a filter for each image, where a search would take longer than small ones do."""
    if isinstance(result.op, p.PerImage):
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
    """The cheapest of the tiles that are met by doubling the best side, again and again."""
    if _goes_by_image(stages, stored[0]):
        return Tiling((1, *shape[1:]), True, 0 if len(stages) == 1 else _SIDE_BY_SIDE[-1][0])
    if len(stages) == 1 or not shape:
        return Tiling(shape or (1,), False, 0)
    model, row = _Model(stages, stored, leaves), row_axis(shape)
    if (scratch := model.scratch(shape)) <= _SIDE_BY_SIDE[0][0]:
        return Tiling(shape, False, scratch)
    (limit, slowdown), side_by_side = _ONE_AT_A_TIME, list(_SIDE_BY_SIDE)
    if sum(n > 1 for n in shape[: row + 1]) > 2:
        itemsize = min(
            node.dtype.itemsize
            for stage in stages
            for node in stage.members[0].operands or stage.members
        )
        share = int(math.prod(shape) * itemsize * _SHARE_OF_A_VOLUME)
        limit = min(max(limit * min(len(stored), 3), share), 12 * limit)
        # Halos weigh more in 3-D.
        side_by_side.append((2 * side_by_side[-1][0], side_by_side[-1][1]))
    sides = [*[1] * row, min(_SHORTEST_ROW, shape[row]), *shape[row + 1 :]]
    candidates = []
    while True:
        tile = _evened(sides, shape)
        scratch = model.scratch(tile)
        factor = next((f for most, f in side_by_side if scratch <= most), None)
        penalty = factor or (slowdown if scratch <= limit else _BEYOND_THE_LIMIT * scratch / limit)
        candidates.append((model.cost(tile) * penalty, Tiling(tile, factor is not None, scratch)))
        larger = [
            [*sides[:a], 2 * side, *sides[a + 1 :]]
            for a, side in enumerate(sides)
            if side < shape[a]
        ]
        if not larger or (scratch > limit and candidates[-1][0] > 2 * min(candidates)[0]):
            return min(candidates)[1]
        sides = min(larger, key=lambda grown: model.cost(list(map(min, grown, shape))))
