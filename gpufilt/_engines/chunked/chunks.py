"""Where a graph's results are cut into chunks, given where its inputs are."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from gpufilt._base.rounding import ceil_div
from gpufilt._graph import nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node

# For each axis, the indices at which a new chunk starts, but for 0.
Cuts: TypeAlias = tuple[tuple[int, ...], ...]
Chunks: TypeAlias = tuple[tuple[int, ...], ...]

_SWEEPING: dict[type, str] = {
    p.Envelope: "distance and a rolling paraboloid",
    p.Reconstruction: "reconstruct and fill_holes",
}


def cuts_of(chunks: Chunks) -> Cuts:
    """From Dask's lengths."""
    return tuple(tuple(itertools.accumulate(lengths[:-1])) for lengths in chunks)


def chunks_of(cuts: Cuts, shape: Sequence[int]) -> Chunks:
    """Dask's lengths."""
    return tuple(
        tuple(b - a for a, b in itertools.pairwise((0, *own, n)))
        for own, n in zip(cuts, shape, strict=True)
    )


def _moved(node: Node, operands: list[Cuts]) -> list[Sequence[int]]:
    op, axes = node.op, range(len(node.shape))
    if isinstance(op, p.Stencil):
        window = op.window
        shifts = [lead - before for lead, before in zip(window.lead, window.before, strict=True)]
        return [[c + shifts[a] for c in operands[0][a]] for a in axes]
    if isinstance(op, p.Polyphase):
        return [
            [ceil_div(c * own.period - own.middle, own.step) for c in cuts] if own else cuts
            for own, cuts in zip(op.axes, operands[0], strict=True)
        ]
    if isinstance(op, nodes.Count):
        return [*operands[0][: op.batch], (), ()]
    if isinstance(op, nodes.Interpolation):
        return list(operands[0])
    if isinstance(op, nodes.Remap):
        moved: list[Sequence[int]] = [()] * len(axes)
        for own, cuts, length in zip(op.maps, operands[0], node.operands[0].shape, strict=True):
            if own.axis is not None:
                # A wide border gets chunks of its own.
                side = max(chunks_of((cuts,), [length])[0])
                first, stop = own.reach(0, node.shape[own.axis])
                outer = (
                    [*range(0, first + side, -side), *range(length, stop - side, side)]
                    if cuts
                    else []
                )
                moved[own.axis] = [
                    (c * own.repeat - own.start) // own.step for c in (*cuts, *outer)
                ]
        return moved
    finest: list[Sequence[int]] = [
        max((c[a] for c in operands if c), key=len, default=()) for a in axes
    ]
    if isinstance(op, nodes.Concat):
        lengths = [operand.shape[op.axis] for operand in node.operands]
        starts = itertools.accumulate(lengths, initial=0)
        # Channels that are put together stay together.
        seam = (0,) * (any(c[op.axis] for c in operands) or op.axis == 0)
        finest[op.axis] = [
            s + c for s, own in zip(starts, operands, strict=False) for c in (*seam, *own[op.axis])
        ]
    return finest


def propagated(ordered: Sequence[Node], known: Mapping[Node, Cuts]) -> dict[Node, Cuts]:
    """The cuts of every node, from those of the inputs."""
    found = dict(known)
    for node in ordered:
        if node in found:
            continue
        operands = [found[operand] for operand in node.operands]
        if nodes.is_sweeping(node) and any(
            own[a] for own in operands for a in nodes.whole_axes(node)
        ):
            raise ValueError(
                f"{_SWEEPING.get(type(node.op), 'canny and thin')} cannot be chunked along the axes "
                "that they filter, because a result may depend on pixels across the whole image. "
                "Rechunk those axes to -1; other axes may stay chunked"
            )
        moved = zip(_moved(node, operands), node.shape, strict=True)
        found[node] = tuple(tuple(sorted({c for c in cuts if 0 < c < n})) for cuts, n in moved)
    return found
