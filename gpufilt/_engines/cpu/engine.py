"""Runs a graph's passes on NumPy arrays, all in one native call."""

import functools
import math
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

from gpufilt._base import symbols
from gpufilt._base.typing import Array, Shape
from gpufilt._engines import naming
from gpufilt._engines.base import Description, Engine, Lowering, Plan, unless_recording
from gpufilt._engines.cpu import extension, lowering, passes, rows, whole_arrays
from gpufilt._engines.cpu.binding import BoundPass
from gpufilt._engines.cpu.stencils import TYPES
from gpufilt._engines.cpu.whole_pixels import pixel_order
from gpufilt._graph import nodes, ops
from gpufilt._graph import primitives as p
from gpufilt._graph.graph import Graph
from gpufilt._graph.nodes import Node
from gpufilt._graph.values import Value
from gpufilt._threads import get_threads

_LARGEST_VARIANCE = 151  # Its kernel's cost grows with the side, and that of two means does not.

# For each array, the order of its axes in memory, or None if it is contiguous.
Orders = tuple[Shape | None, ...]


def _memory_order(array: Array) -> Shape | None:
    """The axes from the longest stride to the shortest. Those that are broadcast stay in front."""
    flags = array.flags
    if flags.c_contiguous or not flags.aligned:  # The second kind is copied.
        return None
    return tuple(sorted(range(array.ndim), key=lambda a: -abs(array.strides[a]) or -math.inf))


class _CpuPlan(Plan):
    __slots__ = ("_description", "_orders", "procedure")

    def __init__(self, procedure: Any, orders: Orders, description: Description) -> None:
        self.procedure, self._orders, self._description = procedure, orders, description

    def run(self, arrays: Sequence[Array], out: Array = None) -> list[Array]:
        given = []
        for array, order in zip(arrays, self._orders, strict=True):
            if order is not None:
                given.append(array.transpose(order))
            else:
                given.append(array if array.flags.aligned else array.copy())
        is_main = threading.get_ident() == threading.main_thread().ident
        return self.procedure.run(tuple(given), out, get_threads(), is_main)  # type: ignore[no-any-return]

    def describe(self) -> list[str]:
        return self._description()


def _before_squeezing(output: Node, graph: Graph) -> Node:
    """A stage can write the array of an output that only drops its last axis, of length 1."""
    if not isinstance(output.op, nodes.Remap):
        return output
    (source,) = output.operands
    if len(source.shape) != len(output.shape) + 1:
        return output
    if (
        not rows.is_instruction(source)
        or ops.squeeze(Value(source), len(output.shape)).node is not output
    ):
        return output
    readers = [node for node in graph.nodes if {source, output}.intersection(node.operands)]
    is_alone = readers == [output] and source not in graph.outputs
    return source if source.shape[-1] == 1 and is_alone else output


class _Step(NamedTuple):
    """`work` is as a `Procedure` takes it."""

    work: Any
    describe: Description
    read: list[Node]
    made: list[Node]


class _Steps:
    """A graph's passes. Its whole arrays go by their slots, of which the inputs have the first."""

    def __init__(self, graph: Graph, inputs: int) -> None:
        shapes = [output.shape for output in graph.outputs]
        graph = Graph([_before_squeezing(output, graph) for output in graph.outputs])
        self._shapes = dict(zip(graph.outputs, shapes, strict=True))
        self._outputs, self._count = graph.outputs, inputs
        self._slots = {n: n.op.slot for n in graph.nodes if isinstance(n.op, nodes.Input)}
        self._steps: list[_Step] = []
        self._stored: set[Node] = set()
        for stored in passes.cut(graph):
            for node in stored:
                self._slots[node] = self._count
                self._count += 1
            self._steps.append(self._step(stored))
            self._stored.update(stored)

    def _step(self, stored: list[Node]) -> _Step:
        if not isinstance(op := stored[0].op, whole_arrays.Operation):
            bound = BoundPass(stored, self._stored, self._slots.__getitem__)
            return _Step(bound.native, bound.describe, bound.read, stored)
        read = list(stored[0].operands)
        slots = [self._slots[node] for node in (stored[0], *read)]
        run = symbols.call(functools.partial, whole_arrays.run, op, slots)
        made = [] if isinstance(op, p.Hysteresis) else stored
        return _Step(run, lambda: [f"whole arrays: {naming.labels(stored)}"], read, made)

    def procedure(self) -> Any:
        """The extension's."""
        last_steps = {node: step for step in self._steps for node in step.read}
        listed = []
        for step in self._steps:
            made = tuple((self._slots[n], self._shapes.get(n, n.shape), n.dtype) for n in step.made)
            spent = (n for n in step.read if last_steps[n] is step and n not in self._outputs)
            listed.append((step.work, made, tuple(self._slots[node] for node in spent)))
        outputs = tuple(self._slots[output] for output in self._outputs)
        may_be_out = bool(outputs) and not passes.is_gathered(self._outputs[0])
        out_slot = outputs[0] if may_be_out else -1
        kernels = extension.kernels()
        return symbols.call(kernels.Procedure, self._count, outputs, out_slot, tuple(listed))

    def describe(self) -> list[str]:
        lines = []
        for number, step in enumerate(self._steps, 1):
            heading, *stages = step.describe()
            lines += [f"pass {number}: {heading}", *stages]
        if between := self._stored.difference(self._outputs):
            size = sum(math.prod(node.shape) * node.dtype.itemsize for node in between)
            lines.append(f"arrays between passes: {naming.amount(size)}")
        return lines


class CpuEngine(Engine):
    """Serves NumPy arrays."""

    takes_symbols = True

    def layout_of(self, arrays: Sequence[Array]) -> Orders:
        return tuple(map(_memory_order, arrays))

    def plain_layout(self, count: int) -> Orders:
        return (None,) * count

    def has_kernel_for(self, node: Node) -> bool:
        op = node.op
        if isinstance(op, p.Separable):
            return rows.is_channel_average(node)
        if isinstance(op, p.Weighted):
            layout = rows.layout(node.shape, op.window)
            return rows.row_axis(node.shape) > 0 and layout.axes[-2:] == op.window.axes
        if isinstance(op, p.BoxVariance):
            layout = rows.layout(node.operands[0].shape, op.window)
            return layout.is_planar and max(layout.size) <= _LARGEST_VARIANCE
        assert isinstance(op, p.Extreme)
        if len(op.window.axes) != 2 or (op.footprint is not None and op.window.mode == "shrink"):
            return False
        order = pixel_order(op)
        shape, window = tuple(node.shape[a] for a in order), op.window.transposed(order)
        if rows.layout(shape, window).channels != shape[-1]:
            return False
        has_kernel = extension.kernels().has_extreme_pixels
        return bool(symbols.call(has_kernel, TYPES[node.dtype], *window.size[-3:-1], shape[-1]))

    def lowerings(self, layout: Orders) -> list[Lowering]:
        return lowering.lowerings(layout)

    def plan(self, graph: Graph, layout: Orders) -> Plan:
        steps = _Steps(graph.with_own_outputs(), len(layout))
        return symbols.call(_CpuPlan, steps.procedure(), layout, unless_recording(steps.describe))
