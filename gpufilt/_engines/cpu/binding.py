"""Builds a scheduled pass in the extension, with one graph's weights and scalars."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from gpufilt._base.typing import Shape
from gpufilt._engines import naming
from gpufilt._engines.cpu import extension
from gpufilt._engines.cpu.passes import is_gathered
from gpufilt._engines.cpu.schedule import Pass
from gpufilt._engines.cpu.stencils import BORDERS, TYPES, bits_of, kernel_for
from gpufilt._graph import nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node


def _shape(node: Node) -> Shape:
    return node.shape or (1,)


class BoundPass:
    """`slot_of` says where among a run's arrays a whole node is."""

    def __init__(
        self, scheduled: Pass, ordered: Sequence[Node], slot_of: Callable[[Node], int]
    ) -> None:
        self._tiling, self._slot_of = scheduled.tiling, slot_of
        self.native = extension.kernels().Pass(scheduled.shape, *scheduled.tiling[:2])
        self.read: list[Node] = []
        self._values: dict[Node, int] = {}
        self._stages: list[tuple[list[Node], str]] = []
        for places, kept in scheduled.stages:
            members, results = [ordered[i] for i in places], [ordered[i] for i in kept]
            self._stages.append((members, ""))
            if isinstance(members[0].op, nodes.Pointwise):
                self._values.update(zip(results, self._program(members, results), strict=True))
            else:
                self._values[members[0]] = self._stage(members[0])
        for node in (ordered[index] for index in scheduled.stored):
            if not is_gathered(node):
                self.native.store(self._values[node], slot_of(node))

    def _array(self, node: Node) -> int:
        return int(self.native.array(self._slot_of(node), _shape(node), TYPES[node.dtype]))

    def _value(self, node: Node) -> int:
        if node not in self._values:
            self._values[node] = self._array(node)
            self.read.append(node)
        return self._values[node]

    def _program(self, members: list[Node], results: list[Node]) -> list[int]:
        lines: list[tuple[str, int, list[int]]] = []
        line_of: dict[Node, int] = {}

        def add(node: Node, name: str, arguments: list[int]) -> None:
            line_of[node] = len(lines)
            lines.append((name, TYPES[node.dtype], arguments))

        for node in members:
            for operand in node.operands:
                if operand in line_of:
                    continue
                if isinstance(operand.op, nodes.Constant):
                    add(operand, "constant", [bits_of(operand.op.value, operand.dtype)])
                else:
                    add(operand, "load", [self._value(operand)])
            assert isinstance(node.op, nodes.Pointwise)
            add(node, node.op.name, [line_of[operand] for operand in node.operands])
        return list(self.native.pointwise(_shape(members[0]), lines, [line_of[r] for r in results]))

    def _stage(self, node: Node) -> Any:
        op, native, shape, code = node.op, self.native, _shape(node), TYPES[node.dtype]
        if isinstance(op, nodes.Position):
            return native.position(shape, code, op.axis)
        if isinstance(constant := node.operands[0].op, nodes.Constant):
            return native.fill(shape, code, bits_of(constant.value, node.dtype))
        sources = list(map(self._value, node.operands))
        if isinstance(op, nodes.Concat):
            return native.concat(sources, op.axis)
        if isinstance(op, nodes.Reduce):
            return native.reduce(*sources, self._array(node), op.maximum, op.finite)
        if isinstance(op, nodes.Count):
            return native.count(*sources, self._array(node))
        if isinstance(op, nodes.Interpolation):
            return native.interpolation(sources, op.tiles)
        if isinstance(op, nodes.Remap):
            maps = [
                [-1 if m.axis is None else m.axis, *m[1:]] for m in op.maps or [nodes.AxisMap(None)]
            ]
            return native.remap(
                *sources, shape, maps, BORDERS[op.mode], bits_of(op.cval, node.dtype)
            )
        if isinstance(op, p.PerImage):
            kernels = [
                kernel_for(dataclasses.replace(node, op=own), shape)[0] for own in op.filters
            ]
            return native.per_image(*sources, shape, kernels)
        kernel, method = kernel_for(node, self._tiling.tile)
        self._stages[-1] = [node], f" ({method})"
        return native.stencil(*sources, shape, kernel)

    def describe(self) -> list[str]:
        """Its tiles, and then its stages."""
        tile, is_parallel, scratch = self._tiling
        sharing = "for each thread" if is_parallel else "in all"
        heading = f"tiles of {naming.extent(tile)}, {naming.amount(scratch)} of scratch {sharing}"
        return [
            heading,
            *(f"  {naming.labels(members)}{method}" for members, method in self._stages),
        ]
