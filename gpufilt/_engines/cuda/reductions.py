"""Plans the minimum and maximum over axes, which one kernel finds together."""

import itertools
import math

from gpufilt._base import symbols
from gpufilt._base.typing import Shape
from gpufilt._engines.cuda import expressions
from gpufilt._engines.cuda.card import Card
from gpufilt._engines.cuda.expressions import End
from gpufilt._engines.cuda.job import Job, divisor, tiles
from gpufilt._engines.cuda.launch import Grid, Launch
from gpufilt._engines.cuda.source import PACK, key_type
from gpufilt._graph import nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node

_THREADS, _VALUES_PER_THREAD, _BLOCKS_PER_MULTIPROCESSOR = 128, 16, 8


def both_extremes(node: Node) -> list[Node]:
    """The minimum and the maximum, of which this is one."""
    assert isinstance(node.op, nodes.Reduce)
    return [
        nodes.node(node.op._replace(maximum=top), node.operands, node.shape, node.dtype)
        for top in (False, True)
    ]


def _launch(job: Job, kept: Shape, results: list[Node], parts: int, finite: bool) -> Launch:
    groups: dict[bool, list[tuple[int, ...]]] = {True: [], False: []}
    stride = total = math.prod(job.image.shape)
    longer = [(n, m > 1) for n, m in zip(job.image.shape, kept, strict=True) if n > 1]
    for is_kept, run in itertools.groupby(longer, key=lambda axis: axis[1]):
        length = math.prod(n for n, _ in run)
        stride //= length
        groups[is_kept].append((*divisor(length), stride))
    stay, go = groups[True] or [(*divisor(1), 0)], groups[False]
    inner, *_, stride = go[-1]
    is_wide = stride == 1 and (len(go) == 1 or inner % PACK == 0)
    geometry = job.geometry(*stay, *go, divisor(parts), total // math.prod(kept))
    constants = {
        "KEPT": len(stay),
        "REDUCED": len(go),
        "WIDE": PACK if is_wide else 1,
        "FINITE": finite,
    }
    grid = Grid(math.prod(kept) * parts, _THREADS, 2 * _THREADS * job.value.itemsize)
    return job.launch("reduce", constants, grid, [*results, geometry], rows=[inner])


def launches(card: Card, node: Node, source: End, largest: int) -> list[Launch]:
    """One launch, or two where a block for each result would leave the GPU idle."""
    assert isinstance(node.op, nodes.Reduce)
    (operand,), results, finite = node.operands, math.prod(node.shape), node.op.finite
    window = p.Window.single(len(node.shape))
    job = Job(card, operand, node, window, "MAXIMUM", key_type(node.dtype), [source], largest)
    wanted = tiles(math.prod(operand.shape) // results, _THREADS * _VALUES_PER_THREAD)
    count = symbols.least(wanted, _BLOCKS_PER_MULTIPROCESSOR * card.multiprocessors // results)
    if count <= 1:
        return [_launch(job, node.shape, both_extremes(node), 1, finite)]
    parts = Node(node.op, (), (results, 2 * count), node.dtype)
    joining = job._replace(
        image=parts, window=p.Window.single(2), ends=[expressions.source(parts, [parts])]
    )
    return [
        _launch(job, node.shape, [parts, parts], count, finite),
        _launch(joining, (results, 1), both_extremes(node), 1, finite),
    ]
