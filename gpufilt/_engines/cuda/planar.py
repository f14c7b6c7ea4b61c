"""The kernels that look at a pixel's eight neighbours. Two of them repeat until nothing changes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpufilt import _devices
from gpufilt._base import dtypes
from gpufilt._base.typing import Array, DType
from gpufilt._engines.cuda.launch import Arrays, Job, tiles
from gpufilt._engines.cuda.source import THREADS
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node

_HYSTERESIS_TILE = 32
_ROUNDS_PER_POLL = 4


def _job(node: Node, value: DType = dtypes.FLOAT32) -> tuple[Job, Any, int]:
    """A job over planes, its `Planes`, and the blocks that give each pixel a thread."""
    job = Job(node.operands[0], node, p.Window.single(len(node.shape)), "WEIGHTED", value, [])
    planes = job.geometry(math.prod(node.shape[:-2]), *node.shape[-2:])
    return job, planes, tiles(math.prod(node.shape), THREADS)


def _ridges(node: Node, op: p.Ridges) -> Callable[[Arrays], None]:
    real = node.operands[0].dtype
    job, planes, blocks = _job(node, real)
    thresholds = map(real.type, op.thresholds(whole=real == dtypes.FLOAT32))
    arguments = [*node.operands, node, planes, *thresholds, np.int32(op.euclidean)]
    return job.launch("ridges", {}, blocks, 0, arguments).run


def _hysteresis(node: Node) -> Callable[[Arrays], None]:
    (job, planes, _), side = _job(node), _HYSTERESIS_TILE
    blocks = math.prod(node.shape[:-2]) * math.prod(tiles(n, side) for n in node.shape[-2:])
    launch = job.launch("hysteresis", {"SIDE": side}, blocks, (side + 2) ** 2, [])

    def run(arrays: Arrays) -> None:
        grades = arrays[node] = arrays[node.operands[0]]
        while True:
            changed = _devices.cupy().zeros(_ROUNDS_PER_POLL, np.int32)
            for flag in range(_ROUNDS_PER_POLL):
                launch.run_with([grades, changed[flag:], planes])
            if not changed.get().all():
                return

    return run


def _thin(node: Node, op: p.Thin) -> Callable[[Arrays], None]:
    job, planes, blocks = _job(node)
    launch = job.launch("thin", {}, blocks, 0, [])

    def run(arrays: Arrays) -> None:
        cupy = _devices.cupy()
        current: Array = arrays[node.operands[0]].copy()
        arrays[node], spare = current, cupy.empty(node.shape, node.dtype)
        for done in range(0, op.max_iterations, _ROUNDS_PER_POLL):
            changed = cupy.zeros(_ROUNDS_PER_POLL, np.int32)
            for flag in range(min(_ROUNDS_PER_POLL, op.max_iterations - done)):
                for step, pair in enumerate([(current, spare), (spare, current)]):
                    launch.run_with([*pair, op.removable, changed[flag:], planes, np.int32(step)])
            if not changed.get().all():
                return

    return run


def step_for(node: Node) -> Callable[[Arrays], None]:
    """What computes a planar node."""
    if isinstance(node.op, p.Ridges):
        return _ridges(node, node.op)
    return _thin(node, node.op) if isinstance(node.op, p.Thin) else _hysteresis(node)
