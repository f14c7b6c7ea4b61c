"""A `Weighted` with masks for each image, tap by tap, for an engine that has no kernel for it."""

from gpufilt._base import dtypes
from gpufilt._graph import nodes, ops
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node
from gpufilt._graph.values import Value


def _column(table: Value, index: int, ndim: int) -> Value:
    """One entry of each image's row, ready to broadcast against the batch."""
    maps = [nodes.AxisMap(0), nodes.AxisMap(None), nodes.AxisMap(None, index)]
    return ops.remap(table, maps, (table.shape[0], *[1] * (ndim - 1)))


def _correlated(padded: Value, table: Value, window: p.Window) -> Value:
    sums, first = padded, 0
    for axis in window.axes:
        size = window.size[axis]
        length, terms = sums.shape[axis] - size + 1, []
        for tap in range(size):
            weight = _column(table, first + tap, padded.ndim)
            pixels = ops.along(sums, axis, tap, tap + length)
            terms.append(ops.where(weight != 0, pixels * weight, 0))
        sums, first = sum(terms[1:], terms[0]), first + size
    return sums


def tap_by_tap(node: Node) -> Value:
    """The same result, from pointwise arithmetic."""
    op, (image, table) = node.op, map(Value, node.operands)
    assert isinstance(op, p.Weighted)
    real = dtypes.working(image.dtype, table.dtype, node.dtype)
    image, table, window = ops.convert(image, real), ops.convert(table, real), op.window
    down, across = (window.size[axis] for axis in window.axes)
    keep = _column(table, down + across, image.ndim)
    if window.mode != "shrink":
        sums = _correlated(ops.padded(image, window), table, window)
    else:
        zeros, ones = window._replace(mode="constant", cval=0), ops.full(image.shape, 1, real)
        inside = _correlated(ops.padded(ones, zeros), table, window)
        whole = _correlated(ops.full((len(image), *window.size[1:]), 1, real), table, window)
        share = ops.where(inside != 0, inside / whole, 1)
        sums = _correlated(ops.padded(image, zeros), table, window) / share
    return ops.convert(ops.where(keep != 0, sums + keep * image, sums), node.dtype)
