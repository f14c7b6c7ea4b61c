"""Builds a pass in the extension, from a part for each of its arrays and stages."""

import itertools
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeAlias, assert_never

from gpufilt._base import dtypes, symbols
from gpufilt._base.typing import Shape
from gpufilt._engines import naming
from gpufilt._engines.cpu import extension, passes, streaming, tiles, whole_arrays
from gpufilt._engines.cpu.arithmetic import real_for
from gpufilt._engines.cpu.programs import Program
from gpufilt._engines.cpu.rows import Shapes, is_instruction, layout, resampled_axes, row_axis
from gpufilt._engines.cpu.stencils import (
    BORDERS,
    TYPES,
    Windowed,
    bits_of,
    geometry_for,
    kernel_for,
    most_fixed_error,
)
from gpufilt._graph import nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node

_NoStage: TypeAlias = nodes.Input | nodes.Constant | nodes.Guard | whole_arrays.Operation


def _shape(node: Node) -> Shape:
    return node.shape or (1,)


class BoundPass:
    """Computes the `stored` nodes from the `leaves`. `slot_of` says where a run has each whole node."""

    def __init__(
        self, stored: Sequence[Node], leaves: Collection[Node], slot_of: Callable[[Node], int]
    ) -> None:
        shape, stages = passes.tiled_for(stored[0]).shape, passes.stages_of(stored, leaves)
        self._stencils: dict[Node, tuple[Any, str]] = {}
        tiling = streaming.tiling(shape, stages, stored, leaves)
        if tiling is None or not self._can_stream(stages, tiling):
            tiling = tiles.tiling(shape, stages, stored, leaves)
        self._tiling, self._slot_of = tiling, slot_of
        self._kernels = extension.kernels()
        self.read: list[Node] = []
        self._parts: list[Any] = []
        self._shapes = Shapes(shape or (1,))
        self._values: dict[Node, int] = {}
        self._count = 0  # Of the pass's values.
        self._stages: list[tuple[list[Node], Any]] = []
        for members, results in stages:
            self._stages.append((members, None))
            self._add_stage(members, results)
        for node in stored:
            if not passes.is_gathered(node):
                self._add(self._kernels.store, self._values[node], slot_of(node))
        parts = tuple(self._parts)
        self.native = symbols.call(
            self._kernels.assembled, self._shapes.listed, self._tiling, parts
        )

    def _can_stream(self, stages: Sequence[passes.Stage], tiling: tiles.Tiling) -> bool:
        """Whether the stencils' kernels can. Those are kept, since they suit any tile."""
        for (node, *_), _ in itertools.compress(stages, tiling[3]):
            if isinstance(node.op, Windowed) and not is_instruction(node):
                self._stencils[node] = kernel_for(node, node.op, tiling)
                if not self._stencils[node][0].can_stream:
                    return False
        return True

    def _add(self, part: Any, *arguments: Any, makes: Sequence[Node] = ()) -> None:
        self._parts.append(symbols.call(part, *arguments))
        for node in makes:
            self._values[node] = self._count
            self._count += 1

    def _place(self, node: Node) -> int:
        return self._shapes.place_of(_shape(node))

    def _array(self, node: Node) -> int:
        slot = self._slot_of(node)
        self._add(self._kernels.array, slot, self._place(node), TYPES[node.dtype], makes=[node])
        return self._values[node]

    def _value(self, node: Node) -> int:
        if node in self._values:
            return self._values[node]
        self.read.append(node)
        return self._array(node)

    def _add_program(self, members: list[Node], results: list[Node]) -> None:
        program = Program(members, self._value)
        kept = tuple(map(program.line_of, results))
        compiled = symbols.call(self._kernels.program, tuple(program.lines), kept, self._count)
        shape, constants = self._place(members[0]), tuple(program.constants)
        self._add(self._kernels.pointwise, shape, compiled, constants, makes=results)

    def _add_remap(self, node: Node, op: nodes.Remap) -> None:
        (source,), shape, kernels = node.operands, self._place(node), self._kernels
        if isinstance(source.op, nodes.Constant):
            bits = bits_of(source.op.value, node.dtype)
            self._add(kernels.fill, shape, TYPES[node.dtype], bits, makes=[node])
            return
        maps = tuple(
            (-1 if own.axis is None else own.axis, own.start, own.step, own.repeat)
            for own in op.maps or [nodes.AxisMap(None)]
        )
        border = BORDERS[op.mode], bits_of(op.cval, node.dtype)
        self._add(kernels.remap, self._value(source), shape, maps, *border, makes=[node])

    def _add_per_image(self, node: Node, op: p.Weighted) -> None:
        image, table = node.operands
        like = p.Separable(op.window, (p.Term(()),), precise=table.dtype == dtypes.FLOAT64)
        geometry = geometry_for(node, op, layout(node.shape, op.window))
        real = real_for(like, image.dtype, node.dtype)
        error = most_fixed_error(like, image.dtype, node.dtype)
        sources = self._sources(node)
        self._add(
            self._kernels.per_image,
            *sources,
            self._place(node),
            geometry,
            real,
            error,
            makes=[node],
        )

    def _add_polyphase(self, node: Node, op: p.Polyphase) -> None:
        (source,), (rows, columns) = node.operands, resampled_axes(node, op)
        phases = None if rows < 0 else op.axes[rows], op.axes[columns]
        is_precise = dtypes.working(source.dtype, node.dtype) == dtypes.FLOAT64
        self._add(
            self._kernels.polyphase,
            *(self._value(source), self._place(node), TYPES[node.dtype]),
            *(rows, columns, phases),
            *(BORDERS[op.mode], symbols.call(float, op.cval), is_precise),
            makes=[node],
        )

    def _add_stage(self, members: list[Node], results: list[Node]) -> None:
        node, kernels = members[0], self._kernels
        op, shape = node.op, self._place(node)
        match op:
            case nodes.Pointwise():
                self._add_program(members, results)
            case nodes.Remap() | p.Separable() if is_instruction(node):
                self._add_program(members, results)
            case nodes.Remap():
                self._add_remap(node, op)
            case nodes.Position():
                self._add(kernels.position, shape, TYPES[node.dtype], op.axis, makes=results)
            case nodes.Concat():
                self._add(kernels.concat, self._sources(node), op.axis, makes=results)
            case nodes.Reduce():
                self._add(kernels.reduce, *self._sources(node), self._array(node), *op)
            case p.Cumulative():
                self._add(kernels.cumulative, *self._sources(node), makes=results)
            case nodes.Count():
                self._add(kernels.count, *self._sources(node), self._array(node))
            case nodes.Interpolation():
                self._add(kernels.interpolation, self._sources(node), op.tiles, makes=results)
            case p.Polyphase():
                self._add_polyphase(node, op)
            case p.Weighted():
                self._add_per_image(node, op)
            case _ if isinstance(op, Windowed):
                kernel, method = self._stencils.get(node) or kernel_for(node, op, self._tiling)
                self._stages[-1] = members, method
                self._add(kernels.stencil, *self._sources(node), shape, kernel, makes=results)
            case _ if isinstance(op, _NoStage):
                raise AssertionError(f"{type(op).__name__} is no stage")
            case _:
                assert_never(op)

    def _sources(self, node: Node) -> tuple[int, ...]:
        return tuple(map(self._value, node.operands))

    def _describe_tiling(self) -> str:
        tile, is_parallel, scratch, streamed = self._tiling
        if streamed:
            strip = tile[row_axis(self._shapes.listed[0])]
            return f"rows streamed, in strips of up to {strip:,} pixels"
        sharing = "for each thread" if is_parallel else "in all"
        return f"tiles of {naming.extent(tile)}, {naming.amount(scratch)} of scratch {sharing}"

    def describe(self) -> list[str]:
        """Its tiles, and then its stages."""
        lines = [self._describe_tiling()]
        for members, method in self._stages:
            lines.append(f"  {naming.labels(members)}{f' ({method})' if method else ''}")
        return lines
