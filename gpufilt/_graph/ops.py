"""What filters may do to values, beyond the operators that users have too."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpufilt._base import dtypes, symbols
from gpufilt._base.typing import DType, Shape
from gpufilt._graph import conversions, nodes, ufuncs
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import AxisMap, Remap
from gpufilt._graph.values import Value

Spans = Sequence[tuple[int, int]]


def apply(op: p.Primitive, image: Value, dtype: DType | None = None, *more: Value) -> Value:
    """A primitive's result, in the image's own type unless `dtype` is given."""
    dtype = image.dtype if dtype is None else dtype
    shape = image.shape if isinstance(op, p.Sweeping) else op.window.output_shape(image.shape)
    if 0 in shape:
        return full(shape, 0, dtype)
    return Value(nodes.node(op, [image.node, *(each.node for each in more)], shape, dtype))


def convert(values: Value, dtype: DType) -> Value:
    """In another type, rounded and saturated."""
    return Value(conversions.convert(values.node, dtype))


def truncated(values: Value, dtype: DType) -> Value:
    """Floats as C makes them integers or bools: toward zero, but for `NUDGE`, and wrapping round."""
    if values.dtype == dtypes.FLOAT64:  # Narrower floats are never that close.
        values = values + copysign(p.NUDGE, values)
    return values.astype(np.uint64 if dtype.itemsize == 8 else np.int64).astype(dtype)


def where(condition: Any, a: Any, b: Any) -> Value:
    """`np.where`, for type checkers."""
    result: Any = np.where(condition, a, b)
    return result  # type: ignore[no-any-return]


def _typed(ufunc: np.ufunc) -> Callable[..., Value]:
    return ufunc


minimum, maximum, hypot, arctan2, exp, log, sqrt, floor, copysign, isnan, isfinite = map(
    _typed,
    (
        np.minimum,
        np.maximum,
        np.hypot,
        np.arctan2,
        np.exp,
        np.log,
        np.sqrt,
        np.floor,
        np.copysign,
        np.isnan,
        np.isfinite,
    ),
)


def difference(a: Value, b: Value, dtype: DType) -> Value:
    """a - b for values of one type, exact where `dtype` can hold it and saturated elsewhere."""
    source = a.dtype
    if source == dtype and source.kind in "bu":
        saturated: Value = a & ~b if source.kind == "b" else maximum(a, b) - b
        return saturated
    if source.kind != "f" and source.itemsize == 8:
        # No wider type exists. The distance always fits in uint64, and wraps into it exactly.
        distance = maximum(a, b).astype(np.uint64) - minimum(a, b).astype(np.uint64)
        rise = convert(distance, dtype)
        if dtype.kind in "bu":
            return where(a < b, dtype.type(0), rise)
        return where(a < b, -rise if dtype.kind == "f" else -convert(distance - 1, dtype) - 1, rise)
    wide = (
        dtypes.working(source, dtype) if source.kind == "f" else np.dtype(f"i{2 * source.itemsize}")
    )
    return convert(a.astype(wide) - b.astype(wide), dtype)


def guarded(values: Value, violation: Value, message: str) -> Value:
    """`values`, or a ValueError when they are computed if `violation` is true anywhere."""
    return Value(ufuncs.guarded(values.node, violation.node, message))


def full(shape: Shape, value: Any, dtype: DType) -> Value:
    """An array of one value."""
    return Value(nodes.full(shape, value, dtype))


def scalar(value: Any, dtype: DType) -> Value:
    """A number of this type."""
    return Value(nodes.constant(value, dtype))


def position(like: Value, axis: int, dtype: DType | None = None) -> Value:
    """The index along an axis, ready to broadcast against `like`."""
    shape = tuple(n if a == axis else 1 for a, n in enumerate(like.shape))
    whole = dtypes.INT32 if like.shape[axis] < 2**31 else dtypes.INT64
    if 0 in shape:
        return full(shape, 0, whole if dtype is None else dtype)
    indices = Value(nodes.node(nodes.Position(axis), (), shape, whole))
    return indices if dtype is None else indices.astype(dtype)


def only_finite(values: Value, *, maximum: bool) -> Value:
    """With the infinity that loses an extreme in place of every value that is not finite."""
    return where(isfinite(values), values, -math.inf if maximum else math.inf)


def spelt_out(node: nodes.Node) -> nodes.Node:
    """A `Reduce` of finite values as a plain one, and any other node as it is."""
    if not isinstance(op := node.op, nodes.Reduce) or not op.finite:
        return node
    operand = only_finite(Value(node.operands[0]), maximum=op.maximum).node
    return nodes.node(op._replace(finite=False), [operand], node.shape, node.dtype)


def extreme(values: Value, axes: Shape, *, maximum: bool, finite: bool = False) -> Value:
    """The minimum or maximum over axes of an array that is not empty. They stay, with length 1."""
    shape = tuple(1 if axis in axes else n for axis, n in enumerate(values.shape))
    finite = finite and values.dtype.kind == "f"
    if shape == values.shape:
        return only_finite(values, maximum=maximum) if finite else values
    if values.dtype in (dtypes.BOOL, dtypes.FLOAT16):
        wide = values.astype(dtypes.UINT8 if values.dtype == dtypes.BOOL else dtypes.FLOAT32)
        return extreme(wide, axes, maximum=maximum, finite=finite).astype(values.dtype)
    return Value(nodes.node(nodes.Reduce(maximum, finite), [values.node], shape, values.dtype))


def total(values: Value, axes: Shape) -> Value:
    """The sum over axes, in float64. They stay, with length 1."""
    shape = tuple(1 if axis in axes else n for axis, n in enumerate(values.shape))
    if 0 in values.shape:
        return full(shape, 0, dtypes.FLOAT64)
    if shape == values.shape:
        return values.astype(dtypes.FLOAT64)
    return Value(nodes.node(nodes.Sum(), [values.node], shape, dtypes.FLOAT64))


def counts(codes: Value, batch: int, tiles: int, bins: int) -> Value:
    """A `Count` of an array that is not empty."""
    shape = (*codes.shape[:batch], tiles, bins)
    return Value(nodes.node(nodes.Count(batch, tiles, bins), [codes.node], shape, dtypes.INT64))


def reduced(op: nodes.Reduction, values: Value, axes: Shape) -> Value:
    """Any reduction over these axes."""
    if isinstance(op, nodes.Count):
        return counts(values, *op)
    return (
        total(values, axes) if isinstance(op, nodes.Sum) else extreme(values, axes, **op._asdict())
    )


def interpolated(codes: Value, tables: Value, tiles: Shape, places: Sequence[Value]) -> Value:
    """An `Interpolation`."""
    operands = [each.node for each in (codes, tables, *places)]
    return Value(nodes.node(nodes.Interpolation(tiles), operands, codes.shape, tables.dtype))


def remap(
    values: Value,
    maps: Sequence[AxisMap],
    shape: Sequence[int],
    mode: str = "nearest",
    cval: Any = 0,
) -> Value:
    """A `Remap`."""
    op = Remap(
        tuple(maps), mode, symbols.call(values.dtype.type, cval if mode == "constant" else 0)
    )
    return Value(nodes.remapped(values.node, op, tuple(shape)))


def region(values: Value, spans: Spans, mode: str = "nearest", cval: Any = 0) -> Value:
    """From start to stop on each axis, continued past the edges by the mode."""
    maps = [AxisMap(axis, start) for axis, (start, _) in enumerate(spans)]
    return remap(values, maps, [stop - start for start, stop in spans], mode, cval)


def padded(values: Value, window: p.Window) -> Value:
    """With all that a window sees beyond the edges."""
    margins = zip(values.shape, window.before, window.after, strict=True)
    return region(values, [(-b, n + a) for n, b, a in margins], window.mode, window.cval)


def along(values: Value, axis: int, start: int, stop: int) -> Value:
    """A part of one axis."""
    op, at = values.node.op, 0
    for part in values.node.operands if isinstance(op, nodes.Concat) and op.axis == axis else ():
        if (start, stop) == (at, at := at + part.shape[axis]):
            return Value(part)
    return region(
        values, [(start, stop) if a == axis else (0, n) for a, n in enumerate(values.shape)]
    )


def subsample(values: Value, steps: Shape) -> Value:
    """Every nth pixel along each axis, from the first."""
    maps = [AxisMap(axis, 0, step) for axis, step in enumerate(steps)]
    return remap(values, maps, [-(-n // step) for n, step in zip(values.shape, steps, strict=True)])


def flipped(values: Value) -> Value:
    """Reversed along every axis."""
    return remap(values, [AxisMap(a, n - 1, -1) for a, n in enumerate(values.shape)], values.shape)


def permute(values: Value, order: Shape) -> Value:
    """The axes in another order."""
    maps = [AxisMap(order.index(axis)) for axis in range(values.ndim)]
    return remap(values, maps, [values.shape[axis] for axis in order])


def insert_axes(values: Value, axes: Shape) -> Value:
    """With new axes of length 1, which have these numbers in the result."""
    old = [axis for axis in range(values.ndim + len(axes)) if axis not in axes]
    shape = [values.shape[old.index(a)] if a in old else 1 for a in range(len(old) + len(axes))]
    return remap(values, list(map(AxisMap, old)), shape)


def squeeze(values: Value, axis: int) -> Value:
    """Without an axis of length 1."""
    if isinstance(values.node.op, Remap):
        source = Value(values.node.operands[0])
        if source.ndim == values.ndim - 1 > 0 and insert_axes(source, (axis,)).node is values.node:
            return source
    return index(values, axis, 0)


def index(values: Value, axis: int, position: int) -> Value:
    """One position along an axis, without that axis."""
    maps = [
        AxisMap(None, position) if a == axis else AxisMap(a - (a > axis))
        for a in range(values.ndim)
    ]
    return remap(values, maps, values.shape[:axis] + values.shape[axis + 1 :])


def broadcast(values: Value, shape: Shape) -> Value:
    """NumPy's broadcasting."""
    return Value(nodes.broadcast(values.node, shape))


def concat(parts: Sequence[Value], axis: int) -> Value:
    """Values of one type, one after another."""
    filled = [part.node for part in parts if part.shape[axis]] or [parts[0].node]
    first, length = filled[0], sum(part.shape[axis] for part in filled)
    shape = (*first.shape[:axis], length, *first.shape[axis + 1 :])
    if 0 in shape:
        return full(shape, 0, first.dtype)
    return Value(
        nodes.node(nodes.Concat(axis), filled, shape, first.dtype) if filled[1:] else first
    )


def stack(parts: Sequence[Value]) -> Value:
    """Values of one shape and type, along a new first axis."""
    return concat([insert_axes(part, (0,)) for part in parts], 0)
