"""How much of each node a box of results needs, away from the edges."""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from gpufilt._base import symbols
from gpufilt._graph import nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node


class Reach(NamedTuple):
    """Results 0 to n - 1 along `axis` need indices from `first` to (n - 1) * scale + `last`.

    Without an axis the range is fixed.
    """

    axis: int | None
    scale: float = 1
    first: float = 0
    last: float = 0

    @property
    def halo(self) -> tuple[int, int]:
        """How far one result's window reaches back and on."""
        return (0, 0) if self.axis is None else (math.ceil(-self.first), math.ceil(self.last))

    def length(self, box: Sequence[int]) -> float:
        """How many indices a box of results needs."""
        spread = 0 if self.axis is None else (box[self.axis] - 1) * self.scale
        return spread + self.last - self.first + 1

    def through(self, start: float, step: float, size: int = 1) -> "Reach":
        """For an operand of which index i needs `size` pixels from start + i * step on."""
        first, last = start + self.first * step, start + self.last * step
        if step < 0:
            first, last = last, first
        return Reach(self.axis, self.scale * abs(step), first, last + size - 1)


Reaches = tuple[Reach, ...]


def _whole(length: int) -> Reach:
    return Reach(None, 1, 0, length - 1)


def _union(a: Reach, b: Reach, length: int) -> Reach:
    if a.axis != b.axis:
        return _whole(length)
    first, last = symbols.least(a.first, b.first), symbols.greatest(a.last, b.last)
    return Reach(a.axis, max(a.scale, b.scale), first, last)


def of_operands(node: Node, own: Reaches) -> Iterator[Reaches]:
    """What each operand must supply."""
    op, offset = node.op, 0
    for index, operand in enumerate(node.operands):
        if nodes.is_table(node, index):
            batch = nodes.table_batch(node)
            yield (*own[:batch], *map(_whole, operand.shape[batch:]))
        elif isinstance(op, p.Stencil):
            window = op.window
            yield tuple(
                map(Reach.through, own, (-n for n in window.lead), window.step, window.size)
            )
        elif isinstance(op, p.Polyphase):
            yield tuple(
                reach.through(m.start / m.period, m.step / m.period, m.taps) if m else reach
                for reach, m in zip(own, op.axes, strict=True)
            )
        elif isinstance(op, nodes.Remap):
            yield tuple(
                Reach(None, 1, m.start, m.start)
                if m.axis is None
                else own[m.axis].through(m.start / m.repeat, m.step / m.repeat)
                for m in op.maps
            )
        elif isinstance(op, nodes.Concat):
            yield tuple(r.through(-offset * (a == op.axis), 1) for a, r in enumerate(own))
            offset += operand.shape[op.axis]
        elif isinstance(op, p.Sweeping):
            whole = nodes.whole_axes(node)
            yield tuple(_whole(n) if a in whole else own[a] for a, n in enumerate(operand.shape))
        elif isinstance(op, nodes.Count):
            yield (*own[: op.batch], *map(_whole, operand.shape[op.batch :]))
        else:
            lengths = zip(own, operand.shape, node.shape, strict=False)
            yield tuple(reach if n == m else _whole(n) for reach, n, m in lengths)


def own_pixels(node: Node) -> Reaches:
    """What a box of a node needs of itself."""
    return tuple(map(Reach, range(len(node.shape))))


def add(reaches: dict[Node, Reaches], node: Node, more: Reaches) -> None:
    """Note one more need of a node."""
    known = reaches.get(node, more)
    reaches[node] = more if known is more else tuple(map(_union, known, more, node.shape))


def of(
    ordered: Sequence[Node], results: Collection[Node], leaves: Collection[Node] = ()
) -> dict[Node, Reaches]:
    """The needs of every node behind results of one shape."""
    reaches = {result: own_pixels(result) for result in results}
    for node in reversed(ordered):
        if node in reaches and node not in leaves:
            for operand, needed in zip(
                node.operands, of_operands(node, reaches[node]), strict=True
            ):
                add(reaches, operand, needed)
    return reaches


def near(ordered: Sequence[Node], results: Collection[Node], operand: Node) -> tuple[int, ...]:
    """How far the windows of a formula reach along each axis of an operand.

    Reductions and sweeps, which see whole axes, add nothing to it.
    """
    reaches = {result: own_pixels(result) for result in results}
    for node in reversed(ordered):
        if node not in reaches or isinstance(node.op, nodes.Reduction):
            continue
        own = reaches[node]
        if isinstance(node.op, p.Ridges):  # Each neighbour has its own window.
            sides = zip(own, node.op.window.size, strict=True)
            own = tuple(r if n == 1 else r.through(-(n // 2) - 1, 1, n + 2) for r, n in sides)
        needed = [own] * len(node.operands) if nodes.is_sweeping(node) else of_operands(node, own)
        for each, more in zip(node.operands, needed, strict=True):
            add(reaches, each, more)
    return tuple(max(*reach.halo, 0) for reach in reaches.get(operand, own_pixels(operand)))
