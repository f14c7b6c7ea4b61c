"""Runs a graph on CuPy arrays, on their own device and its current stream."""

import itertools
import math
from collections.abc import Sequence

from gpufilt import _devices
from gpufilt._base.typing import Array
from gpufilt._engines import naming
from gpufilt._engines.base import Engine, Plan
from gpufilt._engines.cuda import (
    expressions,
    fusion,
    lowering,
    planar,
    reductions,
    stencils,
    sweeps,
    tables,
)
from gpufilt._engines.cuda.card import Card, card_of
from gpufilt._engines.cuda.launch import Arrays, Site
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
    if isinstance(main.op, p.Sweeping | nodes.Sum):
        step_for = planar.step_for if isinstance(main.op, p.Planar) else sweeps.step_for
        return [Step(step_for(card, main), naming.label(main))]
    source = expressions.source(main.operands[0], kernel.read)
    if isinstance(main.op, nodes.Reduce):
        return list(map(Step.of, reductions.launches(card, main, source, largest)))
    if isinstance(main.op, nodes.Count):
        return [Step(tables.histogram(card, main, main.op, source, largest), "histogram")]
    ends = [source, expressions.target(main, stored, kernel.read)]
    if isinstance(main.op, nodes.Interpolation):
        return [Step.of(tables.interpolation(card, main, main.op, ends, largest))]
    return stencils.steps_for(card, main, ends, kernel.read, largest)


def _views(stack: Array, parts: Sequence[Node]) -> Arrays:
    flat, ends = stack.reshape(-1), [0, *itertools.accumulate(math.prod(x.shape) for x in parts)]
    return {part: flat[a:b] for part, (a, b) in zip(parts, itertools.pairwise(ends), strict=True)}


class _CudaPlan(Plan):
    def __init__(self, graph: Graph) -> None:
        # The frames of a stack are made in place, as if each were a result.
        parts = lowering.stacked_parts(graph.outputs[0]) if len(graph.outputs) == 1 else []
        self._stack = graph.outputs[0] if parts else None
        graph = lowering.lowered(Graph(parts) if parts else graph)
        self._outputs, self._kernels = graph.outputs, fusion.kernels_of(graph)
        self._inputs = [(n, n.op.slot) for n in graph.nodes if isinstance(n.op, nodes.Input)]
        self._largest = max((math.prod(node.shape) for node in graph.nodes), default=0)
        self._last_readers = {node: kernel for kernel in self._kernels for node in kernel.read}
        self._steps: dict[int, list[tuple[Step, fusion.Kernel]]] = {}

    def _steps_on(self, gpu: int) -> list[tuple[Step, fusion.Kernel]]:
        steps: list[tuple[Step, fusion.Kernel]] = []
        found: set[Node] = set()
        for kernel in self._kernels:
            stored = [n for n in kernel.made if n in self._last_readers or n in self._outputs]
            if kernel.main not in found:
                steps += [
                    (each, kernel)
                    for each in _steps_of(card_of(gpu), kernel, stored, self._largest)
                ]
            if kernel.main and isinstance(kernel.main.op, nodes.Reduce):
                found.update(reductions.both_extremes(kernel.main))
            last, owner = steps[-1]
            spent = (
                n for n in kernel.read if self._last_readers[n] is kernel and n not in self._outputs
            )
            steps[-1] = last._replace(spent=(*last.spent, *spent)), owner
        return steps

    def run(self, arrays: Sequence[Array], out: Array = None) -> list[Array]:
        cupy, image = _devices.cupy(), arrays[0]
        device = image.device
        if cupy.cuda.runtime.getDevice() != device.id:
            with device:
                return self.run(arrays, out)
        try:
            known: Arrays = {} if out is None else {self._outputs[0]: out}
            if self._stack:
                out = cupy.empty(self._stack.shape, self._stack.dtype) if out is None else out
                known = _views(out, self._outputs)
            for node, slot in self._inputs:  # A view would pass as a bare pointer.
                array = arrays[slot]
                known[node] = array if array.flags.c_contiguous else cupy.ascontiguousarray(array)
            is_aligned = not any(a.data.ptr % min(PACK * a.itemsize, 16) for a in known.values())
            site = Site(device.id, cupy.cuda.get_current_stream().ptr, is_aligned)
            if (steps := self._steps.get(site.gpu)) is None:
                steps = self._steps[site.gpu] = self._steps_on(site.gpu)
            for step, _ in steps:
                step.run(site, known)
                for node in step.spent:
                    del known[node]
        except cupy.cuda.memory.OutOfMemoryError as error:
            raise MemoryError(
                f"GPU {device.id} has too little free memory to filter a {image.dtype} array "
                f"of shape {image.shape}. Filter it in parts, or as a Dask array. ({error})"
            ) from None
        return [out] if self._stack else [known[output] for output in self._outputs]

    def describe(self) -> list[str]:
        lines = []
        for number, (step, kernel) in enumerate(
            self._steps_on(_devices.cupy().cuda.runtime.getDevice()), 1
        ):
            work = [n for n in in_order(kernel.made, kernel.read) if n not in kernel.read]
            lines += [f"pass {number}: the {step.family} kernel", f"  {naming.labels(work)}"]
        between = [n for n in self._last_readers if n.operands and n not in self._outputs]
        size = sum(math.prod(node.shape) * node.dtype.itemsize for node in between)
        return lines + [f"arrays between passes: {naming.amount(size)}"] * bool(size)


class CudaEngine(Engine):
    """Serves CuPy arrays."""

    def has_kernel_for(self, node: Node) -> bool:
        return isinstance(node.op, p.PerImage) and lowering.takes_per_image(node)

    def truncates(self, node: Node) -> bool:
        return lowering.fixed_point(node) is not None

    def plan(self, graph: Graph) -> Plan:
        return _CudaPlan(graph)
