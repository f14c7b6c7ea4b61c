"""A pointwise stage's nodes, as the instructions that program.hpp takes."""

from collections.abc import Callable, Sequence
from typing import Any

from gpufilt._base import dtypes
from gpufilt._base.typing import DType
from gpufilt._engines.cpu.rows import channel_of, is_level
from gpufilt._engines.cpu.stencils import TYPES, bits_of
from gpufilt._graph import nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node

_LEVEL = 0  # As in program.hpp.


class Program:
    """`value_of` gives the number of a node that is read, among the pass's values."""

    def __init__(self, members: Sequence[Node], value_of: Callable[[Node], int]) -> None:
        self._shape, self._value_of = members[0].shape or (1,), value_of
        self.lines: list[tuple[str, int, tuple[int, ...]]] = []
        self.constants: list[Any] = []
        self._lines_of: dict[Node, int] = {}
        self._lines_of_pixels: dict[Node, int] = {}
        for node in members:
            if isinstance(node.op, nodes.Pointwise):
                operands = map(self.line_of, node.operands)
                self._lines_of[node] = self._add(node.op.name, node.dtype, *operands)
            elif isinstance(node.op, p.Separable):
                self._lines_of[node] = self._average(node, node.op)
            else:
                self._lines_of[node] = self._channel(node)

    def line_of(self, node: Node) -> int:
        """The instruction that gives a node."""
        if node not in self._lines_of:
            is_constant = isinstance(node.op, nodes.Constant)
            self._lines_of[node] = self._constant(node) if is_constant else self._load(node)
        return self._lines_of[node]

    def _add(self, name: str, dtype: DType, *arguments: int) -> int:
        self.lines.append((name, TYPES[dtype], arguments))
        return len(self.lines) - 1

    def _constant(self, node: Node) -> int:
        assert isinstance(node.op, nodes.Constant)
        self.constants.append(node.op.value)
        return self._add("constant", node.dtype)

    def _load(self, node: Node) -> int:
        channels = _LEVEL if is_level(node.shape or (1,), self._shape) else 1
        return self._as_zero_or_one(
            node, self._add("load", node.dtype, self._value_of(node), channels)
        )

    def _whole_pixels(self, node: Node) -> int:
        if node not in self._lines_of_pixels:
            load = self._add("load", node.dtype, self._value_of(node), node.shape[-1])
            self._lines_of_pixels[node] = load
        return self._lines_of_pixels[node]

    def _channel(self, node: Node) -> int:
        (pixels,), index = node.operands, channel_of(node)
        assert index is not None
        line = self._add("channel", node.dtype, self._whole_pixels(pixels), index)
        return self._as_zero_or_one(pixels, line)

    def _average(self, node: Node, op: p.Separable) -> int:
        (pixels,) = node.operands
        arguments = self._whole_pixels(pixels), *(bits_of(w, dtypes.FLOAT64) for w in op.mask)
        return self._add("channel_average", node.dtype, *arguments)

    def _as_zero_or_one(self, source: Node, line: int) -> int:
        """Pillow stores true as 255."""
        if source.dtype != dtypes.BOOL or isinstance(source.op, nodes.Pointwise):
            return line
        false = self.line_of(nodes.constant(False, dtypes.BOOL))
        return self._add("not_equal", dtypes.BOOL, line, false)
