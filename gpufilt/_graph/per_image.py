"""Other forms of a `PerImage`, for the engines."""

import numpy as np

from gpufilt._graph import ops
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node
from gpufilt._graph.values import Value


def one_by_one(node: Node) -> Value:
    """The same result, from a `Separable` for each image."""
    assert isinstance(node.op, p.PerImage)
    batch = Value(node.operands[0])
    parts = [
        ops.apply(op, ops.along(batch, 0, index, index + 1), node.dtype)
        for index, op in enumerate(node.op.filters)
    ]
    return ops.concat(parts, 0)


def widened(op: p.Separable, window: p.Window) -> p.Separable:
    """One image's filter, with zeros that fill the whole window."""
    ((masks, scale),), filled = op.terms, []
    for axis, (mask, size) in enumerate(zip(masks, window.size, strict=True)):
        start, line = window.before[axis] - op.window.before[axis], np.zeros(size)
        line[start : start + op.window.size[axis]] = 1 if mask is None else mask
        filled.append(line if size > 1 else None)
    return op._replace(window=window, terms=(p.Term(tuple(filled), scale),), skip_zeros=True)


def widest(op: p.PerImage) -> p.Separable:
    """What asks as much of a kernel and of its arithmetic as any of the filters."""
    steepest = max(op.filters, key=lambda own: (own.precise, abs(own.keep)))
    return widened(steepest, op.window)
