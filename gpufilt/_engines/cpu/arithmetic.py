"""The narrowest arithmetic that keeps a weighted sum within the stated accuracy."""

import enum

from gpufilt._base import dtypes, symbols
from gpufilt._base.typing import DType
from gpufilt._engines.compiled.precision import needs_float64
from gpufilt._engines.cpu import extension
from gpufilt._graph import primitives as p

# Beyond half a level, a constant image could change, and rounding could be off by more than 1.
MOST_FIXED_ERROR = 0.45
_LONGEST_FIXED_MASK = 33  # The errors of many small products no longer cancel in dark regions.


class Arithmetic(enum.IntEnum):
    """As in kernels.hpp."""

    int16 = 0
    float32 = 1
    float64 = 2


@symbols.one_step
def _starts_with_a_difference(op: p.Separable) -> bool:
    """Whether the 3 x 3 kernel subtracts neighbours before it adds any, so that nothing cancels."""
    masks = [mask.tolist() for mask in op.terms[0].masks if mask is not None]
    is_plain = len(op.terms) == 1 and op.terms[0].scale == 1 and not (op.skip_zeros or op.keep)
    return is_plain and list(map(len, masks)) == [3, 3] and [-1, 0, 1] in masks


def real_for(op: p.Separable | p.Dense, source: DType, result: DType) -> Arithmetic:
    """What the general kernels compute in, unless whole numbers will do."""
    if isinstance(op, p.Separable) and op.precise and _starts_with_a_difference(op):
        op = op._replace(precise=False)
    return Arithmetic.float64 if needs_float64(op, source, result) else Arithmetic.float32


def for_dense(op: p.Dense, source: DType, result: DType) -> Arithmetic:
    """What the dense kernel computes in."""
    if source.itemsize == 1 and op.window.mode != "shrink":
        fits = extension.kernels().fits_int16
        if symbols.call(fits, op.weights.ravel(), op.offset, op.window.cval):
            return Arithmetic.int16
    return real_for(op, source, result)


def blocks_need_float64(op: p.Separable, source: DType, result: DType) -> bool:
    """For a mask that is taken by blocks, whose sums are short however long it is."""
    return needs_float64(op._replace(window=op.window.restricted(())), source, result)


def may_use_fixed_point(op: p.Separable, source: DType, result: DType) -> bool:
    """Whether the fixed-point kernel can do this, if the masks are symmetric averages."""
    window = op.window
    if not (source == result == dtypes.UINT8 and len(op.terms) == 1 and max(window.step) == 1):
        return False
    if op.magnitude or op.keep or op.offset or op.precise or window.cval or window.mode == "shrink":
        return False
    return all(size <= _LONGEST_FIXED_MASK for size in window.size)
