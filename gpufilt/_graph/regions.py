"""The graph of one box of a result, on just the pixels that the box needs.

Along each axis a node's needed pixels are a few runs, which are laid end to end. The image's own
edges are then the ends of that short array, so every border rule holds as it is: `wrap` too.
"""

import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpufilt._graph import nodes, ops, resampling
from gpufilt._graph import primitives as p
from gpufilt._graph.graph import Graph, in_order
from gpufilt._graph.nodes import AxisMap, Node
from gpufilt._graph.values import Value

Run = tuple[int, int]
Runs = tuple[Run, ...]
Region = tuple[Runs, ...]  # For each axis.


def _merged(runs: Sequence[Run]) -> Runs:
    merged: list[Run] = []
    for start, stop in sorted(runs):
        if merged and start <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], stop)
        elif start < stop:
            merged.append((start, stop))
    return tuple(merged)


def _behind(first: int, stop: int, length: int, mode: str) -> list[Run]:
    """The pixels that stand at some positions, with those between them and the edge."""
    runs = [(max(first, 0), min(stop, length))]
    for excess, is_before in ((-first, True), (stop - length, False)):
        if excess > 0:
            count = min(excess + 1 if mode in ("reflect", "mirror", "wrap") else 1, length)
            runs.append((0, count) if is_before != (mode == "wrap") else (length - count, length))
    return runs


def _index(runs: Runs, position: int, length: int) -> int:
    """Where a position is among the runs. Those outside the axis stay as far outside."""
    if position < 0:
        return position
    before = sum(min(stop, position) - start for start, stop in runs if start < position)
    return before + max(position - length, 0)


def _window_runs(window: p.Window, axis: int, runs: Runs, length: int) -> Runs:
    lead, size = window.lead[axis], window.size[axis]
    spans = ((start - lead, stop - 1 - lead + size) for start, stop in runs)
    return _merged([run for span in spans for run in _behind(*span, length, window.mode)])


def _resampled_runs(phases: p.Phases | None, mode: str, runs: Runs, length: int) -> Runs:
    if phases is None:
        return runs
    return _merged([run for own in runs for run in _behind(*phases.reach(*own), length, mode)])


def _mapped_runs(axis_map: AxisMap, mode: str, region: Region, length: int) -> Runs:
    runs = ((0, 1),) if axis_map.axis is None else region[axis_map.axis]
    return _merged([run for own in runs for run in _behind(*axis_map.reach(*own), length, mode)])


def _of_operands(node: Node, region: Region) -> Iterator[Region]:
    op, offset = node.op, 0
    region = tuple(
        ((0, node.shape[a]),) if a in nodes.whole_axes(node) else runs
        for a, runs in enumerate(region)
    )
    for index, operand in enumerate(node.operands):
        axes = list(enumerate(operand.shape))
        if nodes.is_table(node, index):
            batch = nodes.table_batch(node)
            yield (*region[:batch], *(((0, n),) for n in operand.shape[batch:]))
        elif isinstance(op, p.Stencil):
            yield tuple(_window_runs(op.window, axis, region[axis], n) for axis, n in axes)
        elif isinstance(op, p.Polyphase):
            yield tuple(_resampled_runs(op.axes[a], op.mode, region[a], n) for a, n in axes)
        elif isinstance(op, nodes.Count):
            yield (*region[: op.batch], *(((0, n),) for n in operand.shape[op.batch :]))
        elif isinstance(op, nodes.Remap):
            yield tuple(_mapped_runs(op.maps[axis], op.mode, region, n) for axis, n in axes)
        elif isinstance(op, nodes.Concat):
            length = operand.shape[op.axis]
            own = _merged(
                [(max(a - offset, 0), min(b - offset, length)) for a, b in region[op.axis]]
            )
            yield (*region[: op.axis], own, *region[op.axis + 1 :])
            offset += length
        else:
            yield tuple(region[a] if n == node.shape[a] else ((0, n),) for a, n in axes)


def _taken(values: Value, spans: Sequence[Sequence[Run]]) -> Value:
    for axis, runs in enumerate(spans):
        values = ops.concat([ops.along(values, axis, *run) for run in runs], axis)
    return values


def _within(values: Value, held: Region, wanted: Region, shape: Sequence[int]) -> Value:
    return _taken(
        values,
        [
            [(at := _index(have, start, length), at + stop - start) for start, stop in want]
            for have, want, length in zip(held, wanted, shape, strict=True)
        ],
    )


def _local_remap(
    op: nodes.Remap, source: Value, held: Region, lengths: Sequence[int], region: Region
) -> Value:
    if split := next(([axis] for axis, runs in enumerate(region) if len(runs) > 1), None):
        (axis,) = split
        parts = [(*region[:axis], (run,), *region[axis + 1 :]) for run in region[axis]]
        return ops.concat([_local_remap(op, source, held, lengths, part) for part in parts], axis)
    maps = []
    for own, runs, length in zip(op.maps, held, lengths, strict=True):
        ((start, stop),) = ((0, 1),) if own.axis is None else region[own.axis]
        first, _ = own.reach(start, stop)
        moved = (_index(runs, first, length) - first) * own.repeat
        maps.append(own._replace(start=own.start + start * own.step + moved))
    return ops.remap(source, maps, [stop - start for ((start, stop),) in region], op.mode, op.cval)


def _local_polyphase(
    node: Node, op: p.Polyphase, source: Value, held: Region, region: Region
) -> Value:
    for axis in op.resampled_axes:
        if len(region[axis]) > 1:
            parts = [(*region[:axis], (run,), *region[axis + 1 :]) for run in region[axis]]
            return ops.concat([_local_polyphase(node, op, source, held, x) for x in parts], axis)
    axes, shape = list(op.axes), list(source.shape)
    for axis, own in enumerate(op.axes):
        if own is None:
            continue
        ((start, stop),) = region[axis]
        first, _ = own.reach(start, stop)
        moved = (_index(held[axis], first, node.operands[0].shape[axis]) - first) * own.period
        weights = np.roll(own.weights, -start, 0)
        axes[axis] = p.Phases(own.start + start * own.step + moved, own.step, weights)
        shape[axis] = stop - start
    return resampling.resampled(op._replace(axes=tuple(axes)), source, tuple(shape), node.dtype)


def _local(node: Node, region: Region, operands: list[tuple[Value, Region]]) -> Value:
    op, shape = node.op, tuple(sum(stop - start for start, stop in runs) for runs in region)
    if isinstance(op, nodes.Concat):
        return ops.concat([values for values, _ in operands], op.axis)
    if isinstance(op, nodes.Position):
        shapes = [(*shape[: op.axis], b - a, *shape[op.axis + 1 :]) for a, b in region[op.axis]]
        indices = (ops.position(ops.full(n, 0, node.dtype), op.axis, node.dtype) for n in shapes)
        return ops.concat(
            [i + start for i, (start, _) in zip(indices, region[op.axis], strict=True)], op.axis
        )
    if isinstance(op, nodes.Count):
        counts = nodes.node(op, [operands[0][0].node], shape[:-2] + node.shape[-2:], node.dtype)
        return _taken(Value(counts), [*(((0, n),) for n in shape[:-2]), *region[-2:]])
    if isinstance(op, p.Polyphase):
        return _local_polyphase(node, op, *operands[0], region)
    if not isinstance(op, nodes.Remap | p.Primitive):
        return Value(nodes.node(op, [values.node for values, _ in operands], shape, node.dtype))
    ((source, held), *others), lengths = operands, node.operands[0].shape
    if isinstance(op, nodes.Remap):
        return _local_remap(op, source, held, lengths, region)
    result = ops.apply(op, source, node.dtype, *(values for values, _ in others))
    return _within(result, held, region, lengths)


class Needs(NamedTuple):
    """The nodes behind a box of results, in order, with the region of each that is needed."""

    ordered: list[Node]
    regions: dict[Node, Region]


def needs(
    ordered: list[Node], results: Sequence[Node], box: Sequence[Run], leaves: Collection[Node]
) -> Needs:
    """`ordered` is `in_order(results, leaves)`."""
    regions: dict[Node, Region] = dict.fromkeys(results, tuple((run,) for run in box))
    for node in reversed(ordered):
        if node not in regions or node in leaves:
            continue
        for operand, more in zip(node.operands, _of_operands(node, regions[node]), strict=True):
            if all(more):
                known = regions.setdefault(operand, more)
                if known != more:
                    regions[operand] = tuple(map(_merged, map(tuple.__add__, known, more)))
    return Needs([node for node in ordered if node in regions], regions)


def localised(results: Sequence[Node], box: Sequence[Run], leaves: Collection[Node]) -> Graph:
    """The graph of a box. Its inputs are the needed regions of the leaves, in the order of `needs`."""
    ordered, regions = needs(in_order(results, leaves), results, box, leaves)
    local: dict[Node, Value] = {}
    slots = itertools.count()
    for node in ordered:
        region = regions[node]
        if node in leaves:
            shape = tuple(sum(stop - start for start, stop in runs) for runs in region)
            local[node] = Value(nodes.node(nodes.Input(next(slots)), (), shape, node.dtype))
            continue
        operands = [
            (_within(local[operand], regions[operand], wanted, operand.shape), wanted)
            for operand, wanted in zip(node.operands, _of_operands(node, region), strict=True)
            if all(wanted)
        ]
        local[node] = _local(node, region, operands)
    wanted = tuple((run,) for run in box)
    return Graph([_within(local[r], regions[r], wanted, r.shape).node for r in results])
