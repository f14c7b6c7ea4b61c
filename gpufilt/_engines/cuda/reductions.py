"""Plans the minimum or maximum over axes."""

import itertools
import math

from gpufilt._base.typing import Shape
from gpufilt._engines.cuda import expressions
from gpufilt._engines.cuda.expressions import End
from gpufilt._engines.cuda.launch import Job, Launch, tiles
from gpufilt._engines.cuda.source import THREADS, key_type
from gpufilt._graph import nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node

_VALUES_PER_THREAD, _MOST_BLOCKS = 16, 2048


def _launch(
    operand: Node, source: End, kept: Shape, result: Node, maximum: bool, largest: int
) -> Launch:
    groups: dict[bool, list[tuple[int, int]]] = {True: [], False: []}
    stride = math.prod(operand.shape)
    longer = [(n, m > 1) for n, m in zip(operand.shape, kept, strict=True) if n > 1]
    for is_kept, run in itertools.groupby(longer, key=lambda axis: axis[1]):
        length = math.prod(n for n, _ in run)
        stride //= length
        groups[is_kept].append((length, stride))
    stay, go = groups[True] or [(1, 0)], groups[False]
    ends, window = [source, expressions.plain_target(result)], p.Window.single(len(kept))
    operation = "MAXIMUM" if maximum else "MINIMUM"
    job = Job(operand, result, window, operation, key_type(operand.dtype), ends, maximum, largest)
    blocks, results = math.prod(result.shape), math.prod(kept)
    count = math.prod(operand.shape) // results
    geometry = job.geometry(
        *zip(*stay, strict=True), *zip(*go, strict=True), count, blocks // results
    )
    constants: dict[str, object] = {"KEPT": len(stay), "REDUCED": len(go)}
    return job.launch("reduce", constants, blocks, THREADS * job.value.itemsize, [geometry])


def launches(node: Node, source: End, largest: int) -> list[Launch]:
    """One launch, or two where a block for each result would leave the GPU idle."""
    assert isinstance(node.op, nodes.Reduce)
    (operand,), results, maximum = node.operands, math.prod(node.shape), node.op.maximum
    wanted = tiles(math.prod(operand.shape) // results, THREADS * _VALUES_PER_THREAD)
    count = min(wanted, _MOST_BLOCKS // results)
    if count <= 1:
        return [_launch(operand, source, node.shape, node, maximum, largest)]
    parts = Node(node.op, (), (results, count), node.dtype)
    return [
        _launch(operand, source, node.shape, parts, maximum, largest),
        _launch(parts, expressions.source(parts, [parts]), (results, 1), node, maximum, 0),
    ]
