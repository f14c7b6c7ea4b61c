"""Runs a graph on CuPy arrays, on their own device and its current stream."""

import itertools
import math
from collections.abc import Sequence
from typing import assert_never

from gpufilt import _devices
from gpufilt._base import symbols
from gpufilt._base.typing import Array
from gpufilt._engines import naming
from gpufilt._engines.base import Description, Engine, Lowering, Plan, unless_recording
from gpufilt._engines.cuda import (
    expressions,
    fusion,
    lowering,
    planar,
    polyphase,
    reductions,
    stencils,
    sweeps,
    tables,
)
from gpufilt._engines.cuda.card import Card, card_of
from gpufilt._engines.cuda.launch import Arrays, Held, Run, Site
from gpufilt._engines.cuda.pointwise import pointwise
from gpufilt._engines.cuda.source import PACK
from gpufilt._engines.cuda.stencils import Step
from gpufilt._graph import nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.graph import Graph, in_order
from gpufilt._graph.nodes import Node


def _steps_of(card: Card, kernel: fusion.Kernel, stored: list[Node], largest: int) -> list[Step]:
    main = kernel.main
    if main is None:
        return [Step.of(pointwise(card, stored, kernel.read, largest))]
    op = main.op
    if isinstance(op, p.Planar):
        return [Step(planar.step_for(card, main, op), type(op).__name__.lower())]
    if isinstance(op, p.Sweeping | nodes.Sum):
        return [Step(sweeps.step_for(card, main, op), type(op).__name__.lower())]
    source = expressions.source(main.operands[0], kernel.read)
    if isinstance(op, nodes.Reduce):
        return list(map(Step.of, reductions.launches(card, main, source, largest)))
    if isinstance(op, nodes.Count):
        return [Step(tables.histogram(card, main, op, source, largest), "histogram")]
    ends = [source, expressions.target(main, stored, kernel.read)]
    if isinstance(op, nodes.Interpolation):
        return [Step.of(tables.interpolation(card, main, op, ends, largest))]
    if isinstance(op, p.Polyphase):
        return [Step.of(polyphase.launch(card, main, op, ends, largest))]
    if isinstance(op, p.Stencil):
        return stencils.steps_for(card, main, ends, kernel.read, largest)
    if isinstance(op, nodes.Input | nodes.Constant | nodes.Guard | fusion.Expression):
        raise AssertionError(f"{type(op).__name__} has no kernel of its own")
    assert_never(op)


def _views(stack: Array, parts: Sequence[Held]) -> Arrays:
    flat, ends = stack.reshape(-1), [0, *itertools.accumulate(math.prod(x.shape) for x in parts)]
    spans = itertools.pairwise(ends)
    return {part.node: flat[a:b] for part, (a, b) in zip(parts, spans, strict=True)}


class _CudaPlan(Plan):
    """With a `stack`, the outputs are its frames, which are made in place."""

    def __init__(
        self,
        gpu: int,
        steps: Sequence[tuple[Run, tuple[Node, ...]]],
        inputs: Sequence[tuple[Node, int]],
        outputs: Sequence[Held],
        stack: Held | None,
        description: Description,
    ) -> None:
        self._steps, self._inputs, self._outputs = steps, inputs, outputs
        self._gpu, self._stack, self._description = gpu, stack, description

    def run(self, arrays: Sequence[Array], out: Array = None) -> list[Array]:
        cupy, image = _devices.cupy(), arrays[0]
        gpu = self._gpu
        if cupy.cuda.runtime.getDevice() != gpu:
            with image.device:
                return self.run(arrays, out)
        try:
            known: Arrays = {} if out is None else {self._outputs[0].node: out}
            if self._stack:
                out = cupy.empty(self._stack.shape, self._stack.dtype) if out is None else out
                known = _views(out, self._outputs)
            for node, slot in self._inputs:  # A view would pass as a bare pointer.
                array = arrays[slot]
                known[node] = array if array.flags.c_contiguous else cupy.ascontiguousarray(array)
            is_aligned = True
            for array in known.values():
                if array.data.ptr % min(PACK * array.itemsize, 16):
                    is_aligned = False
            site = Site(gpu, cupy.cuda.get_current_stream().ptr, is_aligned)
            for run, spent in self._steps:
                run(site, known)
                for node in spent:
                    del known[node]
        except cupy.cuda.memory.OutOfMemoryError as error:
            raise MemoryError(
                f"GPU {gpu} has too little free memory to filter a {image.dtype} array "
                f"of shape {image.shape}. Filter it in parts, or as a Dask array. ({error})"
            ) from None
        return [out] if self._stack else [known[output.node] for output in self._outputs]

    def describe(self) -> list[str]:
        return self._description()


class _Steps:
    """A graph's launches on one card, each with the kernel of `fusion` that it belongs to."""

    def __init__(self, graph: Graph, card: Card) -> None:
        self._outputs, kernels = graph.outputs, fusion.kernels_of(graph)
        shapes = {nodes.key_of(node.shape): node.shape for node in graph.nodes}
        largest = symbols.greatest(0, *map(math.prod, shapes.values()))
        self._last_readers = {node: kernel for kernel in kernels for node in kernel.read}
        self.listed: list[tuple[Step, fusion.Kernel]] = []
        found: set[Node] = set()
        for kernel in kernels:
            stored = [n for n in kernel.made if n in self._last_readers or n in self._outputs]
            if kernel.main not in found:
                self.listed += [(each, kernel) for each in _steps_of(card, kernel, stored, largest)]
            if kernel.main and isinstance(kernel.main.op, nodes.Reduce):
                found.update(reductions.both_extremes(kernel.main))
            last, owner = self.listed[-1]
            self.listed[-1] = last._replace(spent=(*last.spent, *self._spent_by(kernel))), owner

    def _spent_by(self, kernel: fusion.Kernel) -> list[Node]:
        return [
            n for n in kernel.read if self._last_readers[n] is kernel and n not in self._outputs
        ]

    def describe(self) -> list[str]:
        lines = []
        for number, (step, kernel) in enumerate(self.listed, 1):
            work = [n for n in in_order(kernel.made, kernel.read) if n not in kernel.read]
            lines += [f"pass {number}: the {step.family} kernel", f"  {naming.labels(work)}"]
        if between := [n for n in self._last_readers if n.operands and n not in self._outputs]:
            size = sum(math.prod(node.shape) * node.dtype.itemsize for node in between)
            lines.append(f"arrays between passes: {naming.amount(size)}")
        return lines


class CudaEngine(Engine):
    """Serves CuPy arrays. Their layout is the number of their GPU."""

    takes_symbols = True

    def layout_of(self, arrays: Sequence[Array]) -> int:
        return int(arrays[0].device.id)

    def plain_layout(self, count: int) -> int:
        return int(_devices.cupy().cuda.runtime.getDevice())

    def has_kernel_for(self, node: Node) -> bool:
        return isinstance(node.op, p.Weighted) and lowering.takes_per_image(node, node.op)

    def truncates(self, node: Node) -> bool:
        return lowering.fixed_point(node) is not None

    def lowerings(self, layout: int) -> list[Lowering]:
        return lowering.LOWERINGS

    def plan(self, graph: Graph, layout: int) -> Plan:
        parts = lowering.stacked_parts(graph.outputs[0]) if len(graph.outputs) == 1 else []
        stack = Held.of(graph.outputs[0]) if parts else None
        graph = (Graph(parts) if parts else graph).with_own_outputs()
        steps = _Steps(graph, card_of(layout))
        return symbols.call(
            _CudaPlan,
            layout,
            tuple((step.run, step.spent) for step, _ in steps.listed),
            tuple((n, n.op.slot) for n in graph.nodes if isinstance(n.op, nodes.Input)),
            tuple(map(Held.of, graph.outputs)),
            stack,
            unless_recording(steps.describe),
        )
