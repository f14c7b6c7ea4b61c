"""The steps that see whole axes: envelopes, reconstruction, and sums, which are CuPy's own."""

import math
from typing import Any

import numpy as np

from gpufilt import _devices
from gpufilt._engines.cuda.card import Card
from gpufilt._engines.cuda.job import Grid, Job, divisor, plain_job, tiles
from gpufilt._engines.cuda.launch import Arrays, Launch, Site, scratch
from gpufilt._engines.cuda.planar import Run, planes_of, until_settled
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
    most = max(_WORKSPACE_BYTES // (_WARP * line_bytes), 1)
    stacks = [scratch(min(lines, most * _WARP) * length, t) for t in (job.index_type, job.value)]
    geometry = job.geometry(lines, length, divisor(math.prod(shape[axis + 1 :])))
    arguments = [job.image, job.out, *stacks, geometry, job.value.type(curvature)]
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

    def run(site: Site, arrays: Arrays) -> None:
        for launch in launches:
            launch.run(site, arrays)

    return run


def _reconstruction(card: Card, node: Node, op: p.Reconstruction) -> Run:
    (marker, bound), threads = node.operands, 256
    job = plain_job(card, node)._replace(
        operation="MAXIMUM" if op.maximum else "MINIMUM", value=key_type(node.dtype)
    )
    shape = (1, *node.shape)
    width, rows = (_WARP, 4) if shape[-2] > 1 else (threads, 1)
    planes, blocks = planes_of(job, shape, threads // width * rows, width)
    offsets = op.offsets(node.shape).astype(job.index_type)
    arguments: list[Any] = [
        node,
        bound,
        np.append(offsets, offsets.dtype.type(0)),
        None,
        planes,
        np.int32(len(offsets)),
    ]
    launch = job.launch(
        "reconstruct", {"WIDTH": width, "RUN": rows}, Grid(blocks, threads), arguments
    )

    def run(site: Site, arrays: Arrays) -> None:
        if node in arrays:
            arrays[node][...] = arrays[marker]
        else:
            arrays[node] = arrays[marker].copy()
        until_settled(lambda changed: launch.run(site, arrays, {3: changed}))

    return run


def _by_cupy(node: Node) -> Run:
    axes = tuple(axis for axis, length in enumerate(node.shape) if length == 1)

    def run(site: Site, arrays: Arrays) -> None:
        cupy, source = _devices.cupy(), arrays[node.operands[0]]
        if isinstance(node.op, nodes.Sum):
            arrays[node] = cupy.sum(source, axes, node.dtype, keepdims=True)
        else:
            arrays[node] = cupy.ascontiguousarray(cupy.cumsum(source, axis=-1))

    return run


def step_for(card: Card, node: Node) -> Run:
    """What computes such a node."""
    if isinstance(node.op, p.Envelope):
        return _envelope(card, node, node.op)
    return (
        _reconstruction(card, node, node.op)
        if isinstance(node.op, p.Reconstruction)
        else _by_cupy(node)
    )
