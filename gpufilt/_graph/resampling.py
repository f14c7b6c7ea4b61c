"""A `Polyphase` as a value, and as simpler ones."""

import numpy as np

from gpufilt._base import dtypes, symbols
from gpufilt._base.typing import DType, Shape
from gpufilt._graph import nodes, ops
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node
from gpufilt._graph.values import Value


def resampled(op: p.Polyphase, image: Value, shape: Shape, dtype: DType) -> Value:
    """The result of this shape, whose lengths are the image's where an axis has no phases."""
    if 0 in shape:
        return ops.full(shape, 0, dtype)
    if not any(op.axes):
        return ops.convert(image, dtype)
    return Value(nodes.node(op, [image.node], shape, dtype))


def _along(op: p.Polyphase, axes: Shape, image: Value, shape: Shape, dtype: DType) -> Value:
    """Along some of its axes alone."""
    phases = tuple(own if axis in axes else None for axis, own in enumerate(op.axes))
    lengths = tuple(shape[axis] if axis in axes else n for axis, n in enumerate(image.shape))
    return resampled(op._replace(axes=phases), image, lengths, dtype)


def first_axes_apart(node: Node, op: p.Polyphase, together: int) -> Node:
    """Its axes go one by one, but for so many of the last."""
    image, axes = Value(node.operands[0]), op.resampled_axes
    real = dtypes.working(image.dtype, node.dtype)
    for axis in axes[:-together]:
        image = _along(op, (axis,), image, node.shape, real)
    return _along(op, axes[-together:], image, node.shape, node.dtype).node


def in_two_axes_at_most(node: Node) -> Node:
    """That is as many as a kernel takes."""
    op = node.op
    has_more = isinstance(op, p.Polyphase) and len(op.resampled_axes) > 2
    return first_axes_apart(node, op, 2) if has_more else node  # type: ignore[arg-type]


def without_shrink(node: Node) -> Node:
    """The sum over the pixels inside, over the share of the weights inside."""
    op = node.op
    if not isinstance(op, p.Polyphase) or op.mode != "shrink":
        return node
    image, zeros = Value(node.operands[0]), op._replace(mode="constant", cval=0)
    real = dtypes.working(image.dtype, node.dtype)
    total = resampled(zeros, image, node.shape, real)
    for axis in op.resampled_axes:
        ones = ops.full(tuple(n if a == axis else 1 for a, n in enumerate(image.shape)), 1, real)
        total = total / _along(zeros, (axis,), ones, node.shape, real)
    return ops.convert(total, node.dtype).node


def as_separable(node: Node) -> Node:
    """With one phase on each axis it keeps every nth result of a `Separable`, whose kernels are tuned for that."""
    op = node.op
    if not isinstance(op, p.Polyphase):
        return node
    axes = [own or p.Phases(0, 1, np.ones((1, 1))) for own in op.axes]
    if any(own.period > 1 or own.step > 2 for own in axes):
        return node
    # Windows that start inside the image are those of later outputs.
    before = tuple(-own.start if own.start < 0 else own.start % own.step for own in axes)
    skipped = [(own.start + lead) // own.step for own, lead in zip(axes, before, strict=True)]
    window = op.window._replace(before=before, step=tuple(own.step for own in axes))
    spans = [(first, first + n) for first, n in zip(skipped, node.shape, strict=True)]
    sides = zip(spans, window.output_shape(node.operands[0].shape), window.after, strict=True)
    if any(stop > length or after < 0 for (_, stop), length, after in sides):
        return node
    masks = tuple(symbols.with_length(own.weights[0], own.taps) if own else None for own in op.axes)
    separable = p.Separable(window, (p.Term(masks),), skip_zeros=True)
    return ops.region(ops.apply(separable, Value(node.operands[0]), node.dtype), spans).node
