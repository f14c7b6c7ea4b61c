"""Plans the kernels that count codes, and look them up in tables."""

import itertools
import math

from gpufilt import _devices
from gpufilt._engines.cuda.card import Card
from gpufilt._engines.cuda.expressions import End
from gpufilt._engines.cuda.job import SHARED_BUDGET, divisor, plain_job, tiles
from gpufilt._engines.cuda.launch import Arrays, Grid, Held, Launch, Run, Site, bound
from gpufilt._graph import nodes
from gpufilt._graph.nodes import Node

_THREADS, _CODES_PER_THREAD = 256, 32


def histogram(card: Card, node: Node, op: nodes.Count, source: End, largest: int) -> Run:
    """What computes a `Count`."""
    job = plain_job(card, node)._replace(ends=[source], largest=largest)
    images, entries = math.prod(node.shape[: op.batch]), op.tiles * op.bins
    pixels = math.prod(job.image.shape) // images
    parts, on_chip = tiles(pixels, _THREADS * _CODES_PER_THREAD), 4 * entries <= SHARED_BUDGET
    grid = Grid(images * parts, _THREADS, 4 * entries * on_chip)
    arguments = [node, job.geometry(pixels, entries, divisor(parts))]
    launch = job.launch("histogram", {"ON_CHIP": on_chip}, grid, arguments)
    return bound(_count, launch, Held.of(node))


def _count(launch: Launch, counts: Held, site: Site, arrays: Arrays) -> None:
    arrays[counts.node] = _devices.cupy().zeros(counts.shape, counts.dtype)
    launch(site, arrays)


def interpolation(
    card: Card, node: Node, op: nodes.Interpolation, ends: list[End], largest: int
) -> Launch:
    """For an `Interpolation` whose places have been put into one array."""
    job = plain_job(card, node)._replace(value=node.dtype, ends=ends, largest=largest)
    (_, tables, places), lengths = node.operands, node.shape[-len(op.tiles) :]
    starts, bins = itertools.accumulate(lengths, initial=0), tables.shape[-1]
    axes = [
        (*divisor(length), start, op.tiles[axis], bins * math.prod(op.tiles[axis + 1 :]))
        for axis, (length, start) in enumerate(zip(lengths, starts, strict=False))
    ]
    count = math.prod(node.shape)
    arguments = [tables, places, job.geometry(*axes, count, math.prod(tables.shape[-2:]))]
    grid = Grid(tiles(count, _THREADS), _THREADS)
    return job.launch("interpolate", {"DIMENSIONS": len(axes)}, grid, arguments)
