"""The kernels that look at a pixel's eight neighbours. Two of them repeat until nothing changes."""

import math
from collections.abc import Callable
from typing import Any, assert_never

import numpy as np

from gpufilt import _devices
from gpufilt._base import dtypes
from gpufilt._base.typing import Array, DType, Shape
from gpufilt._engines.compiled.layout import Layout
from gpufilt._engines.compiled.splitting import planar_masks
from gpufilt._engines.cuda import expressions
from gpufilt._engines.cuda.card import Card
from gpufilt._engines.cuda.job import Job, divisor, packed, plain_job, scalar, tiles
from gpufilt._engines.cuda.launch import Arrays, Grid, Launch, Run, Site, bound
from gpufilt._engines.cuda.separable import used_taps
from gpufilt._engines.cuda.source import c_type
from gpufilt._engines.cuda.tiles import WIDTH, Tile, pitch_for
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node

_ROUNDS_PER_POLL = 4


def planes_of(job: Job, shape: Shape, height: int, width: int) -> tuple[Any, int]:
    """The kernels' `Planes` for tiles of this size, and how many tiles there are."""
    *outer, rows, columns = shape
    counts = tiles(rows, height), tiles(columns, width)
    planes = job.geometry(math.prod(outer), rows, columns, *map(divisor, counts))
    return planes, math.prod([*outer, *counts])


def until_settled(launch: Callable[[Array], None]) -> None:
    """Repeats a launch, which is given a flag to set if it changes anything."""
    while True:
        changed = _devices.cupy().zeros(_ROUNDS_PER_POLL, np.int32)
        for flag in range(_ROUNDS_PER_POLL):
            launch(changed[flag:])
        if not changed.get().all():
            return


def _steepest(image: Node, op: p.Ridges) -> float:
    """The largest gradient along an axis, if all gradients are whole numbers."""
    if image.dtype.kind == "f" or op.window.cval % 1 != 0:
        return math.inf
    gain = math.prod(np.abs(mask).sum() for mask in op.terms[0].masks if mask is not None)
    return float(gain) * max(abs(v) for v in (*dtypes.extremes(image.dtype), op.window.cval))


def _ridges(card: Card, node: Node, op: p.Ridges) -> Run:
    (image,), size, last = node.operands, op.window.size[-1], len(node.shape) - 1
    value: DType = dtypes.FLOAT64
    steepest, strength = _steepest(image, op), value
    thresholds: list[Any] = [op.low, op.high]
    if steepest < 2**24:  # Float32 sums are exact, and integers then give what float64 would.
        value, strength = dtypes.FLOAT32, dtypes.INT32 if steepest < 2**14 else dtypes.INT64
        thresholds = [math.floor(min(t, 2 * steepest**2)) for t in thresholds]
    ends = [expressions.source(image, [image]), expressions.plain_target(node)]
    job = plain_job(card, node)._replace(window=op.window, value=value, ends=ends)
    shape, sizes = (math.prod(node.shape[:-2]), *node.shape[-2:]), (1, size, size)
    before = (0, *op.window.before[-2:])
    layout = Layout(shape, shape, sizes, before, (1, 1, 1), 1, (None, last - 1, last))
    tile = Tile(256, 8 if size < 16 else 4, pitch_for(layout, size), margin=1)
    plan = tile.frame(job, layout)
    downs, acrosses = zip(*(planar_masks(term, layout) for term in op.terms), strict=True)
    constants = {
        "SIZE": size,
        "Strength": c_type(strength),
        "USED_DOWN(term)": used_taps(downs, True),
        "USED_ACROSS(term)": used_taps(acrosses, True),
    }
    arguments = [plan.argument, packed(value, *downs, *acrosses), job.fill]
    arguments += [*(scalar(strength, each) for each in thresholds), np.int32(op.euclidean)]
    shared = max(tile.cells(size) * value.itemsize, tile.height * WIDTH * strength.itemsize)
    grid = Grid(plan.tiles, tile.threads, shared)
    return job.launch("ridges", plan.constants | constants, grid, arguments, rows=shape[-1:])


def _hysteresis(card: Card, node: Node) -> Run:
    job, height = plain_job(card, node), 32
    planes, blocks = planes_of(job, node.shape, height, WIDTH)
    grid, arguments = (
        Grid(blocks, 128, (height + 2) * (WIDTH + 8)),
        [node.operands[0], None, planes],
    )
    constants = {"HEIGHT": height, "WIDTH": WIDTH}
    launch = job.launch("hysteresis", constants, grid, arguments, rows=node.shape[-1:])
    return bound(_follow_ridges, launch, node)


def _follow_ridges(launch: Launch, node: Node, site: Site, arrays: Arrays) -> None:
    arrays[node] = arrays[node.operands[0]]
    until_settled(lambda changed: launch(site, arrays, {1: changed}))


def _thin(card: Card, node: Node, op: p.Thin) -> Run:
    job, threads = plain_job(card, node), 256
    planes, pixels = planes_of(job, node.shape, 1, 1)
    arguments = [None, None, op.removable, None, planes, None]
    launch = job.launch("thin", {}, Grid(tiles(pixels, threads), threads), arguments)
    return bound(_peel, launch, node, op.max_iterations)


def _peel(launch: Launch, node: Node, iterations: int, site: Site, arrays: Arrays) -> None:
    cupy = _devices.cupy()
    current: Array = arrays[node.operands[0]].copy()
    arrays[node], spare = current, cupy.empty(current.shape, current.dtype)
    for done in range(0, iterations, _ROUNDS_PER_POLL):
        changed = cupy.zeros(_ROUNDS_PER_POLL, np.int32)
        for flag in range(min(_ROUNDS_PER_POLL, iterations - done)):
            for step, (old, new) in enumerate([(current, spare), (spare, current)]):
                launch(site, arrays, {0: old, 1: new, 3: changed[flag:], 5: np.int32(step)})
        if not changed.get().all():
            return


def step_for(card: Card, node: Node, op: p.Planar) -> Run:
    """What computes a planar node."""
    match op:
        case p.Ridges():
            return _ridges(card, node, op)
        case p.Hysteresis():
            return _hysteresis(card, node)
        case p.Thin():
            return _thin(card, node, op)
        case _:
            assert_never(op)
