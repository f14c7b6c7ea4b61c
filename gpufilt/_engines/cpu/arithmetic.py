"""The narrowest arithmetic that keeps a weighted sum within the stated accuracy."""

import enum

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.typing import DType, Weights
from gpufilt._engines.compiled.precision import needs_float64
from gpufilt._graph import primitives as p

_LARGEST_SHORT = 2**15 - 1
_ONE, _STEPS_PER_LEVEL = 2**15, 64  # Of weights and of values, as in fixed.cpp.
# Beyond half a level, a constant image could change, and rounding could be off by more than 1.
_MOST_FIXED_ERROR = 0.45
_LONGEST_FIXED_MASK = 33  # The errors of many small products no longer cancel in dark regions.


class Arithmetic(enum.IntEnum):
    """As in kernels.hpp."""

    int16 = 0
    float32 = 1
    float64 = 2


def _starts_with_a_difference(op: p.Separable) -> bool:
    """Whether the 3 x 3 kernel subtracts neighbours before it adds any, so that nothing cancels."""
    masks = [mask.tolist() for mask in op.terms[0].masks if mask is not None]
    is_plain = len(op.terms) == 1 and op.terms[0].scale == 1 and not (op.skip_zeros or op.keep)
    return is_plain and list(map(len, masks)) == [3, 3] and [-1, 0, 1] in masks


def _fits_int16(op: p.Separable | p.Dense) -> bool:
    """Whether every weight and every sum of bytes is a short integer."""
    scalars = [op.offset, op.window.cval]
    if isinstance(op, p.Dense):
        terms = [[op.weights]]
    elif op.magnitude:
        return False
    else:
        terms = [[m for m in term.masks if m is not None] + [term.scale] for term in op.terms]  # type: ignore[list-item]
        terms.append([op.keep])  # type: ignore[list-item]
    gain = 0.0
    for factors in terms:
        product = 1.0
        for factor in map(np.asarray, factors):
            if factor.flat[0] % 1 or (factor % 1).any():
                return False
            product *= max(float(np.abs(factor).sum()), len(factors) > 1)
        gain += product
    largest = max(gain, 1) * max(255, abs(op.window.cval)) + abs(op.offset)
    return not any(scalar % 1 for scalar in scalars) and largest <= _LARGEST_SHORT


def arithmetic_for(op: p.Separable | p.Dense, source: DType, result: DType) -> Arithmetic:
    """What the general kernels compute in."""
    if source.itemsize == 1 and op.window.mode != "shrink" and _fits_int16(op):
        return Arithmetic.int16
    if isinstance(op, p.Separable) and op.precise and _starts_with_a_difference(op):
        op = op._replace(precise=False)
    return Arithmetic.float64 if needs_float64(op, source, result) else Arithmetic.float32


def blocks_need_float64(op: p.Separable, source: DType, result: DType) -> bool:
    """For a mask that is taken by blocks, whose sums are short however long it is."""
    return needs_float64(op._replace(window=op.window.restricted(())), source, result)


def _quantised(mask: Weights) -> tuple[list[int], float] | None:
    """A symmetric average up to its middle, and the most levels that a pass with it can be off by."""
    exact = mask.tolist()
    radius = len(exact) // 2
    if len(exact) % 2 == 0 or exact != exact[::-1] or min(exact) < 0 or abs(sum(exact) - 1) > 1e-9:
        return None
    # Rounding the running sum keeps the total, so that the errors of the weights cancel.
    half, total, given, error = [], 0.0, 0, 0.0
    for weight in exact[:radius]:
        total += weight * _ONE
        half.append(round(total) - given)
        given += half[-1]
        error += 2 * abs(half[-1] - weight * _ONE)
    half.append(min(_ONE - 2 * given, _LARGEST_SHORT))
    error += abs(half[-1] - exact[radius] * _ONE) + (given == 0)
    return half, (radius + 1) / 2 / _STEPS_PER_LEVEL + 255 * error / 2 / _ONE


def fixed_point_masks(
    op: p.Separable, masks: tuple[Weights, Weights], source: DType, result: DType
) -> list[list[int]] | None:
    """The masks down and across for the fixed-point kernel, if it can do this."""
    window = op.window
    if not (source == result == dtypes.UINT8 and len(op.terms) == 1 and max(window.step) == 1):
        return None
    if op.magnitude or op.keep or op.offset or op.precise or window.cval or window.mode == "shrink":
        return None
    if max(window.size) > _LONGEST_FIXED_MASK:
        return None
    down = _quantised(masks[0])
    across = down if masks[1] is masks[0] else _quantised(masks[1])
    if down is None or across is None or down[1] + across[1] > _MOST_FIXED_ERROR:
        return None
    return [down[0], across[0]]
