"""Arithmetic across one short axis, such as the channels."""

import functools
import operator

import numpy as np

from gpufilt._base import dtypes, symbols
from gpufilt._base.typing import DType, Weights
from gpufilt._graph import ops
from gpufilt._graph.nodes import Node
from gpufilt._graph.primitives import Extreme, Separable, Term, Window
from gpufilt._graph.values import Value

_MOST_SLICES = 8  # More are one window.


def _slices(values: Value, axis: int) -> list[Value]:
    return [ops.along(values, axis, index, index + 1) for index in range(values.shape[axis])]


def _whole(values: Value, axis: int) -> Window:
    size = tuple(n if a == axis else 1 for a, n in enumerate(values.shape))
    return Window.single(values.ndim)._replace(size=size, mode="valid")


def total(values: Value, axis: int) -> Value:
    """The sum in the values' own type. The axis stays, with length 1."""
    if values.shape[axis] <= _MOST_SLICES:
        return functools.reduce(operator.add, _slices(values, axis))
    masks = tuple(np.ones(n) if a == axis else None for a, n in enumerate(values.shape))
    return ops.apply(Separable(_whole(values, axis), (Term(masks),), precise=True), values)


def extreme(values: Value, axis: int, *, maximum: bool) -> Value:
    """The minimum or maximum; of booleans, whether all or any are true. The axis stays."""
    if not values.shape[axis]:
        return ops.full(
            (*values.shape[:axis], 1, *values.shape[axis + 1 :]), not maximum, values.dtype
        )
    if values.shape[axis] <= _MOST_SLICES:
        return functools.reduce(ops.maximum if maximum else ops.minimum, _slices(values, axis))
    return ops.apply(Extreme(_whole(values, axis), None, maximum), values)


def average(values: Value, axis: int, weights: Weights, dtype: DType) -> Value:
    """With a positive weight for each channel, which sum to 1. Equal channels give just their value."""
    masks = tuple(weights if a == axis else None for a in range(values.ndim))
    return ops.apply(Separable(_whole(values, axis), (Term(masks),)), values, dtype)


@symbols.one_step
def _are_shares(weights: Weights) -> bool:
    return bool(weights.min() > 0 and abs(weights.sum() - 1) < 1e-12)


def is_average(node: Node) -> bool:
    """Whether a node is such an `average`."""
    op = node.op
    if not isinstance(op, Separable) or op.window.mode != "valid" or not op.is_one_mask:
        return False
    (axis,) = op.window.axes
    if node.shape[axis] > 1 or op.window.size[axis] > _MOST_SLICES:
        return False
    return not (op.offset or op.precise or op.truncated) and _are_shares(op.mask)


def average_by_slices(node: Node) -> Value:
    """It sums differences from the first channel, unless those are not finite."""
    op, values = node.op, Value(node.operands[0])
    assert isinstance(op, Separable)
    real = dtypes.working(values.dtype, node.dtype)
    first, *others = (ops.convert(each, real) for each in _slices(values, op.window.axes[0]))
    first_weight, *weights = (symbols.call(float, weight) for weight in op.mask)
    result, plain = first, first * first_weight
    for channel, weight in zip(others, weights, strict=True):
        result = result + (channel - first) * weight
        plain = plain + channel * weight
    if values.dtype.kind == "f":
        result = ops.where(ops.isfinite(result), result, plain)
    return ops.convert(result, node.dtype)
