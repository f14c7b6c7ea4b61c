"""Arithmetic across one short axis, such as the channels."""

import functools
import operator

import numpy as np

from gpufilt._graph import ops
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
