"""The steps that take whole arrays, between passes."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from gpufilt._base.typing import Array
from gpufilt._engines.cpu import extension
from gpufilt._engines.cpu.stencils import TYPES
from gpufilt._graph import nodes
from gpufilt._graph import primitives as p

Operation: TypeAlias = p.Hysteresis | p.Thin | p.Envelope | p.Reconstruction | nodes.Sum


def _planes(array: Array) -> Array:
    return array.view(np.uint8).reshape(-1, *array.shape[-2:])


def _flat(array: Array) -> Array:
    return array.reshape(-1).view(np.uint8)


def run(op: Operation, slots: Sequence[int], arrays: list[Array], *threads: int) -> None:
    """`slots` are the result's and the operands'. The result is there already, unless it is an operand."""
    kernels, (result, source, *others) = extension.kernels(), (arrays[slot] for slot in slots)
    if isinstance(op, p.Hysteresis):
        kernels.hysteresis(_planes(source), *threads)
        arrays[slots[0]] = source.view(bool)
    elif isinstance(op, p.Thin):
        result[...] = source
        kernels.thin(_planes(result), op.removable, op.max_iterations, *threads)
    elif isinstance(op, p.Envelope):
        ends = _flat(source), TYPES[source.dtype], _flat(result), TYPES[result.dtype]
        kernels.envelope(*ends, source.shape, *op, *threads)
    elif isinstance(op, p.Reconstruction):
        count = math.prod(source.shape[: source.ndim - op.dimensions])
        ends = _flat(source), _flat(others[0]), _flat(result), TYPES[result.dtype]
        kernels.reconstruct(*ends, count, op.offsets(source.shape), op.maximum, *threads)
    else:
        axes = tuple(axis for axis, length in enumerate(result.shape) if length == 1)
        np.sum(source, axes, result.dtype, result, keepdims=True)
