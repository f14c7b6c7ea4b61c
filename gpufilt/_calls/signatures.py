"""Takes a call apart, into a template that is its key and the variables that fill it in again.

Lengths and numbers are variables. So one template serves a whole data set, and a plan that is made
from the template alone can depend on nothing that the key or the recipe does not know.

shortcuts.cpp finds the same variables, in the same order.
"""

import math
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np

from gpufilt._base import symbols
from gpufilt._base.typing import Array, DType, Shape

# None, a string, a fixed integer, or a method of `Filler` with its arguments.
Template: TypeAlias = Any

# Smaller ones are channels, axes and counts, which seldom vary and often decide a formula.
_LARGEST_FIXED_INTEGER = 4
_LONGEST_ARGUMENT = 4096
_REALS = frozenset({float, np.float32, np.float64})


class NoTemplateError(Exception):
    """An argument that cannot be part of a key."""


def is_variable(integer: int) -> bool:
    """Whether it is a variable, or else part of the key."""
    return abs(integer) > _LARGEST_FIXED_INTEGER


def _frozen_array(shape: Shape, dtype: DType, data: bytes) -> Array:
    return np.ndarray(shape, dtype, data)


class Filler:
    """Makes a template's item again, from plain variables or from symbols."""

    def __init__(self, variables: Sequence[Any], operands: Sequence[Any] = ()) -> None:
        self.variables, self._operands = variables, operands

    def filled(self, template: Template) -> Any:
        """The item."""
        if type(template) is not tuple:
            return template
        method, *fields = template
        return method(self, *fields)

    def _fixed(self, kind: type, value: Any) -> Any:
        return value

    def _variable(self, kind: type, index: int) -> Any:
        return self.variables[index]

    def _operand(self, index: int) -> Any:
        return self._operands[index]

    def _sequence(self, kind: Any, *items: Template) -> Any:
        parts = [self.filled(item) for item in items]
        return parts if kind is list else tuple.__new__(kind, parts)

    def _float(self, text: str) -> float:
        return float.fromhex(text)

    def _scalar(self, dtype: DType, data: bytes) -> Any:
        return np.frombuffer(data, dtype)[0]

    def _array(self, dtype: DType, shape: Shape, data: Template) -> Any:
        return symbols.call(_frozen_array, shape, dtype, self.filled(data))


class Signature:
    """Gathers the variables of the templates that it makes."""

    __slots__ = ("_lengths", "variables")

    def __init__(self) -> None:
        self.variables: list[Hashable] = []
        self._lengths: dict[tuple[int, int], Template] = {}

    def variable(self, value: Hashable) -> Template:
        """For a value that is a variable whatever it is."""
        self.variables.append(value)
        return Filler._variable, type(value), len(self.variables) - 1

    def of(self, item: Any) -> Template:
        """For an argument: a number, a word, a type, a small array, or a sequence of such."""
        kind = type(item)
        if kind is int:
            return self.variable(item) if is_variable(item) else item
        if kind is str or item is None:
            return item
        if kind in _REALS and item != 0 and math.isfinite(item):
            return self.variable(item)
        if kind is float:  # NaN must equal itself, and the two zeros must differ.
            return Filler._float, item.hex()
        if (kind is list or isinstance(item, tuple)) and len(item) <= _LONGEST_ARGUMENT:
            return Filler._sequence, kind, *map(self.of, item)
        if kind is bool or isinstance(item, type | np.dtype):
            return fixed(item)
        return self._of_numpy(item)

    def _of_numpy(self, item: Any) -> Template:
        if type(item) is np.ndarray and 0 < item.size <= _LONGEST_ARGUMENT:
            return self.array(item)
        if not isinstance(item, np.generic) or item.dtype.kind not in "biufc":
            raise NoTemplateError
        if item.dtype.kind in "iu" and is_variable(int(item)):
            return self.variable(item)
        return Filler._scalar, item.dtype, item.tobytes()

    def array(self, array: Array) -> Template:
        """For a host array of any size. Weights are variables, and footprints are not."""
        if array.dtype.kind not in "biufc":
            raise NoTemplateError
        data = array.tobytes()
        is_real = array.ndim and array.dtype.isnative and array.dtype.type in _REALS
        return Filler._array, array.dtype, array.shape, self.variable(data) if is_real else data

    def shape(self, shape: Shape) -> Template:
        """Arrays that have one length on one axis share its variable."""
        lengths: list[Template] = list(shape)
        for axis, length in enumerate(shape):
            if length > _LARGEST_FIXED_INTEGER:
                if (known := self._lengths.get((axis, length))) is None:
                    known = self._lengths[axis, length] = self.variable(length)
                lengths[axis] = known
        return Filler._sequence, tuple, *lengths


def fixed(item: Hashable) -> Template:
    """For an item that is all in the key."""
    return Filler._fixed, type(item), item


def operand(index: int) -> Template:
    """For one of the arrays, or values, that the filler is given."""
    return Filler._operand, index


def sequence(kind: type, items: Sequence[Template]) -> Template:
    """For a list or a tuple whose items have templates already."""
    return Filler._sequence, kind, *items
