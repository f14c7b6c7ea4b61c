"""The steps that see whole axes: envelopes, reconstruction, and sums, which are CuPy's own."""

import math
from typing import Any, assert_never

import numpy as np

from gpufilt import _devices
from gpufilt._base import symbols
from gpufilt._base.typing import Shape
from gpufilt._engines.cuda.card import Card
from gpufilt._engines.cuda.job import Job, divisor, plain_job, scalar, tiles
from gpufilt._engines.cuda.launch import Arrays, Grid, Launch, Run, Site, bound, scratch
from gpufilt._engines.cuda.planar import planes_of, until_settled
from gpufilt._engines.cuda.source import key_type
from gpufilt._graph import nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node

_WARP, _WORKSPACE_BYTES = 32, 256 << 20


def _along(job: Job, axis: int, curvature: float, *, root: bool) -> Launch:
    shape = job.out.shape
    lines, length = math.prod(shape) // shape[axis], shape[axis]
    line_bytes = length * (job.index_type.itemsize + job.value.itemsize)
    # A thread takes a whole line, so there are few, and small blocks spread them over the card.
    most = symbols.greatest(_WORKSPACE_BYTES // (_WARP * line_bytes), 1)
    stacks = [
        scratch(symbols.least(lines, most * _WARP) * length, t) for t in (job.index_type, job.value)
    ]
    geometry = job.geometry(lines, length, divisor(math.prod(shape[axis + 1 :])))
    arguments = [job.image, job.out, *stacks, geometry, scalar(job.value, curvature)]
    return job.launch(
        "envelope", {"ROOT": root}, Grid(tiles(lines, _WARP), _WARP, 0, most), arguments
    )


def _envelope(card: Card, node: Node, op: p.Envelope) -> Run:
    job = plain_job(card, node)._replace(
        operation="MAXIMUM" if op.maximum else "MINIMUM", value=node.dtype
    )
    launches = []
    for axis, curvature in zip(op.axes, op.curvatures, strict=True):
        launches.append(_along(job, axis, curvature, root=op.root and axis == op.axes[-1]))
        job = job._replace(image=node)
    return bound(_in_turn, launches)


def _in_turn(launches: list[Launch], site: Site, arrays: Arrays) -> None:
    for launch in launches:
        launch(site, arrays)


def _reconstruction(card: Card, node: Node, op: p.Reconstruction) -> Run:
    limit, threads = node.operands[1], 256
    job = plain_job(card, node)._replace(
        operation="MAXIMUM" if op.maximum else "MINIMUM", value=key_type(node.dtype)
    )
    shape = (1, *node.shape)
    width, rows = (_WARP, 4) if shape[-2] > 1 else (threads, 1)
    planes, blocks = planes_of(job, shape, threads // width * rows, width)
    offsets = symbols.call(p.Reconstruction.offsets, op, node.shape).astype(job.index_type)
    arguments: list[Any] = [
        node,
        limit,
        np.append(offsets, offsets.dtype.type(0)),
        None,
        planes,
        scalar(np.int32, offsets.size),
    ]
    launch = job.launch(
        "reconstruct", {"WIDTH": width, "RUN": rows}, Grid(blocks, threads), arguments
    )
    return bound(_grow, launch, node)


def _grow(launch: Launch, node: Node, site: Site, arrays: Arrays) -> None:
    marker = arrays[node.operands[0]]
    if node in arrays:
        arrays[node][...] = marker
    else:
        arrays[node] = marker.copy()
    until_settled(lambda changed: launch(site, arrays, {3: changed}))


def _sum(node: Node, axes: Shape, site: Site, arrays: Arrays) -> None:
    arrays[node] = _devices.cupy().sum(arrays[node.operands[0]], axes, node.dtype, keepdims=True)


def _running_sum(node: Node, site: Site, arrays: Arrays) -> None:
    cupy = _devices.cupy()
    arrays[node] = cupy.ascontiguousarray(cupy.cumsum(arrays[node.operands[0]], axis=-1))


def step_for(
    card: Card, node: Node, op: p.Envelope | p.Reconstruction | p.Cumulative | nodes.Sum
) -> Run:
    """What computes such a node."""
    match op:
        case p.Envelope():
            return _envelope(card, node, op)
        case p.Reconstruction():
            return _reconstruction(card, node, op)
        case p.Cumulative():
            return bound(_running_sum, node)
        case nodes.Sum():
            return bound(_sum, node, tuple(a for a, n in enumerate(node.shape) if n == 1))
        case _:
            assert_never(op)
