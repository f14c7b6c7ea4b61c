"""Runs a graph on CuPy arrays, on their own device and its current stream."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from gpufilt import _devices
from gpufilt._base import dtypes
from gpufilt._base.typing import Array
from gpufilt._engines import naming
from gpufilt._engines.base import Engine, Plan
from gpufilt._engines.compiled.layout import layout_of
from gpufilt._engines.compiled.precision import needs_float64
from gpufilt._engines.cuda import (
    expressions,
    fusion,
    lowering,
    planar,
    ranks,
    reductions,
    separable,
    windows,
)
from gpufilt._engines.cuda.expressions import End
from gpufilt._engines.cuda.launch import Arrays, Job, Launch, serving, tiles
from gpufilt._engines.cuda.source import THREADS, key_type
from gpufilt._graph import nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.graph import Graph, in_order
from gpufilt._graph.nodes import Node

_TILE_CHANNELS = 16  # The tile kernels interleave more channels than the fused one can.


def _job(node: Node, op: p.Stencil, ends: list[End], largest: int) -> Job:
    (image,), nan_key_is_top = node.operands, True
    if isinstance(op, p.Separable | p.Dense | p.BoxMean):
        operation = "MEAN" if isinstance(op, p.BoxMean) else "WEIGHTED"
        value = dtypes.FLOAT64 if needs_float64(op, image.dtype, node.dtype) else dtypes.FLOAT32
    elif isinstance(op, p.Extreme):
        operation, value = "MAXIMUM" if op.maximum else "MINIMUM", key_type(image.dtype)
        # NaN takes the winning key to propagate, and the losing one to be omitted.
        nan_key_is_top = op.maximum != op.omit_nan
    else:
        operation, value = "RANK" if isinstance(op, p.Rank) else "PIXEL_RANK", key_type(image.dtype)
    return Job(image, node, op.window, operation, value, ends, nan_key_is_top, largest)


def _stencil(job: Job, op: p.Stencil) -> Launch:
    tiled = layout_of(job.image.shape, op.window, _TILE_CHANNELS)
    if isinstance(op, p.Dense):
        return windows.dense(job, tiled, op)
    if isinstance(op, p.Rank) and ranks.fits_network(job, tiled, op):
        return ranks.network(job, tiled, op)
    if isinstance(op, p.Rank | p.PixelRank):
        return ranks.ordinal(job, tiled, op)
    if isinstance(op, p.Extreme) and op.footprint is not None:
        return windows.runs(job, tiled, op.footprint)
    if isinstance(op, p.Separable) and lowering.is_plain_line(op):
        return separable.along_axis(job, op)
    if isinstance(op, p.Separable) or max(op.window.size) <= separable.LARGEST_FUSED_BOX:
        return separable.fused(job, lowering.fused_layout(job.image.shape, op.window), op)
    return separable.box_along_axis(job, op.offset if isinstance(op, p.BoxMean) else 0)


def _launches(kernel: fusion.Kernel, stored: list[Node], largest: int) -> list[Launch]:
    main, like = kernel.main, stored[0]
    if main is None:
        ends, count = [expressions.target(None, stored, kernel.read)], math.prod(like.shape)
        job = Job(
            like,
            like,
            p.Window.single(len(like.shape)),
            "WEIGHTED",
            dtypes.FLOAT32,
            ends,
            largest=largest,
        )
        return [job.launch("pointwise", {}, tiles(count, THREADS), 0, [job.index_type.type(count)])]
    source = expressions.source(main.operands[0], kernel.read)
    if not isinstance(main.op, p.Stencil):
        return reductions.launches(main, source, largest)
    ends = [source, expressions.target(main, stored, kernel.read)]
    return [_stencil(_job(main, main.op, ends, largest), main.op)]


class _Step(NamedTuple):
    run: Callable[[Arrays], None]
    family: str
    kernel: fusion.Kernel
    freed: list[Node]


class _CudaPlan(Plan):
    def __init__(self, graph: Graph) -> None:
        graph = lowering.lowered(graph)
        self._outputs, self._steps = graph.outputs, list[_Step]()
        self._inputs = [(n, n.op.slot) for n in graph.nodes if isinstance(n.op, nodes.Input)]
        largest = max((math.prod(node.shape) for node in graph.nodes), default=0)
        kernels = fusion.kernels_of(graph)
        last_readers = {node: kernel for kernel in kernels for node in kernel.read}
        self._between = [n for n in last_readers if n.operands and n not in graph.outputs]
        for kernel in kernels:
            stored = [n for n in kernel.made if n in last_readers or n in graph.outputs]
            if kernel.main and nodes.needs_planes(kernel.main):
                self._steps.append(
                    _Step(planar.step_for(kernel.main), naming.label(kernel.main), kernel, [])
                )
            else:
                launches = _launches(kernel, stored, largest)
                self._steps += [
                    _Step(each.run, each.variant.family, kernel, []) for each in launches
                ]
            self._steps[-1].freed.extend(
                n for n in kernel.read if last_readers[n] is kernel and n not in graph.outputs
            )

    def run(self, arrays: Sequence[Array], out: Array = None) -> list[Array]:
        with serving(arrays[0]):
            # A view would pass as a bare pointer.
            known = {
                node: _devices.cupy().ascontiguousarray(arrays[slot]) for node, slot in self._inputs
            }
            if out is not None:
                known[self._outputs[0]] = out
            for step in self._steps:
                step.run(known)
                for node in step.freed:
                    del known[node]
        return [known[output] for output in self._outputs]

    def describe(self) -> list[str]:
        lines = []
        for number, (_, family, kernel, _) in enumerate(self._steps, 1):
            work = [n for n in in_order(kernel.made, kernel.read) if n not in kernel.read]
            lines += [f"pass {number}: the {family} kernel", f"  {naming.labels(work)}"]
        size = sum(math.prod(node.shape) * node.dtype.itemsize for node in self._between)
        return lines + [f"arrays between passes: {naming.amount(size)}"] * bool(size)


class CudaEngine(Engine):
    """Serves CuPy arrays."""

    def plan(self, graph: Graph) -> Plan:
        return _CudaPlan(graph)
