"""Runs a graph's passes on NumPy arrays, each in one native call."""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gpufilt._base.typing import Array, DType, Shape
from gpufilt._engines import naming
from gpufilt._engines.base import Engine, Plan
from gpufilt._engines.cpu import extension, lowering, rows, whole_arrays
from gpufilt._engines.cpu.binding import BoundPass
from gpufilt._engines.cpu.passes import is_gathered
from gpufilt._engines.cpu.schedule import schedule_of
from gpufilt._engines.cpu.stencils import TYPES
from gpufilt._engines.cpu.whole_pixels import pixel_order
from gpufilt._graph import nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.graph import Graph
from gpufilt._graph.nodes import Node
from gpufilt._threads import get_threads

_LARGEST_VARIANCE = 151  # Its kernel's cost grows with the side, and that of two means does not.
_Strided = tuple[tuple[int, Shape], ...]


class _Step(NamedTuple):
    """`work` and `made` are as `Procedure.add_step` takes them."""

    work: Any
    describe: Callable[[], list[str]]
    made: list[tuple[int, Shape, DType]]
    freed: list[int]


def _memory_order(array: Array) -> Shape:
    """The axes from the longest stride to the shortest. Those that are broadcast stay in front."""
    return tuple(sorted(range(array.ndim), key=lambda a: -abs(array.strides[a]) or -math.inf))


class _Steps:
    """The plan for one choice of which inputs are strided."""

    def __init__(self, graph: Graph, inputs: int, strided: _Strided) -> None:
        graph = lowering.lowered(graph, dict(strided))
        self._slots = {n: n.op.slot for n in graph.nodes if isinstance(n.op, nodes.Input)}
        self._steps: list[_Step] = []
        self._made: list[Node] = []
        last_steps: dict[Node, _Step] = {}
        for scheduled in schedule_of(graph):
            stored = [graph.nodes[index] for index in scheduled.stored]
            for node in stored:
                self._slots[node] = inputs + len(self._made)
                self._made.append(node)
            made = [(self._slots[node], node.shape, node.dtype) for node in stored]
            if isinstance(op := stored[0].op, whole_arrays.Operation):
                read = list(stored[0].operands)
                slots = [self._slots[node] for node in (stored[0], *read)]
                heading: Any = functools.partial(list, [f"whole arrays: {naming.labels(stored)}"])
                run = functools.partial(whole_arrays.run, op, slots)
                step = _Step(run, heading, [] if isinstance(op, p.Hysteresis) else made, [])
            else:
                bound = BoundPass(scheduled, graph.nodes, self._slots.__getitem__)
                read, step = bound.read, _Step(bound.native, bound.describe, made, [])
            self._steps.append(step)
            last_steps.update(dict.fromkeys(read, step))
        self._outputs = [self._slots[output] for output in graph.outputs]
        for node, step in last_steps.items():
            step.freed.extend({self._slots[node]}.difference(self._outputs))
        is_plain = graph.outputs and not is_gathered(graph.outputs[0])
        self.procedure = extension.kernels().Procedure(
            inputs + len(self._made), self._outputs, self._outputs[0] if is_plain else -1
        )
        for step in self._steps:
            self.procedure.add_step(step.work, step.made, step.freed)

    def describe(self) -> list[str]:
        lines = []
        for number, step in enumerate(self._steps, 1):
            heading, *stages = step.describe()
            lines += [f"pass {number}: {heading}", *stages]
        between = [n for n in self._made if self._slots[n] not in self._outputs]
        size = sum(math.prod(node.shape) * node.dtype.itemsize for node in between)
        return lines + [f"arrays between passes: {naming.amount(size)}"] * bool(between)


class _CpuPlan(Plan):
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._variants: dict[tuple[int, _Strided], _Steps] = {}

    def run(self, arrays: Sequence[Array], out: Array = None) -> list[Array]:
        strided: _Strided = ()
        for slot, array in enumerate(arrays):
            flags = array.flags
            if not flags.aligned:
                arrays = [*arrays[:slot], array.copy(), *arrays[slot + 1 :]]
            elif not flags.c_contiguous:
                order = _memory_order(array)
                arrays = [*arrays[:slot], array.transpose(order), *arrays[slot + 1 :]]
                strided += ((slot, order),)
        key = len(arrays), strided
        steps = self._variants.get(key) or self._variants.setdefault(key, _Steps(self._graph, *key))
        is_main = threading.get_ident() == threading.main_thread().ident
        return steps.procedure.run(tuple(arrays), out, get_threads(), is_main)  # type: ignore[no-any-return]

    def native(self) -> Any:
        steps = self._variants.get((1, ()))
        return steps and steps.procedure

    def describe(self) -> list[str]:
        slots = [n.op.slot for n in self._graph.nodes if isinstance(n.op, nodes.Input)]
        return _Steps(self._graph, max(slots, default=0) + 1, ()).describe()


class CpuEngine(Engine):
    """Serves NumPy arrays."""

    def has_kernel_for(self, node: Node) -> bool:
        op = node.op
        if isinstance(op, p.PerImage):
            return lowering.takes_per_image(node)
        if isinstance(op, p.BoxVariance):
            layout = rows.layout(node.operands[0].shape, op.window)
            return layout.is_planar and max(layout.size) <= _LARGEST_VARIANCE
        assert isinstance(op, p.Extreme)
        if len(op.window.axes) != 2 or (op.footprint is not None and op.window.mode == "shrink"):
            return False
        order = pixel_order(op)
        shape, window = tuple(node.shape[a] for a in order), op.window.transposed(order)
        return rows.layout(shape, window).channels == shape[-1] and bool(
            extension.kernels().has_extreme_pixels(
                TYPES[node.dtype], *window.size[-3:-1], shape[-1]
            )
        )

    def plan(self, graph: Graph) -> Plan:
        return _CpuPlan(graph)
