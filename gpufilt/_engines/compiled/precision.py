"""When float32 arithmetic is good enough."""

import math

import numpy as np

from gpufilt._base import dtypes, symbols
from gpufilt._base.typing import DType
from gpufilt._graph import primitives as p

# Longer float32 sums could miss the stated accuracy, or move a constant 65535.
_LONGEST_FLOAT32_SUM = 256
_LONGEST_SUM_IN_TWO_LEVELS = 1 << 15  # As all dense kernels add.
_FLOAT32_SAFE = (1e-25, 1e25)


def _strains_float32(value: float) -> bool:
    low, high = _FLOAT32_SAFE
    return not (value == 0 or low < abs(value) < high) and abs(value) < math.inf


def needs_float64(
    op: p.Separable | p.BoxMean | p.Dense | p.Weighted,
    source: DType,
    result: DType,
    *,
    in_two_levels: bool = False,
) -> bool:
    """Whether float32 arithmetic would be too coarse for a primitive between these types."""
    if dtypes.working(source, result) == dtypes.FLOAT64 or _strains_float32(op.window.cval):
        return True
    if isinstance(op, p.Dense) and _strains_float32(np.abs(op.weights).max()):
        return True
    if isinstance(op, p.Dense | p.Weighted):
        return math.prod(op.window.size) > _LONGEST_SUM_IN_TWO_LEVELS
    longest = _LONGEST_SUM_IN_TWO_LEVELS if in_two_levels else _LONGEST_FLOAT32_SUM
    return op.precise or (result != dtypes.UINT8 and any(n > longest for n in op.window.size))


def bilateral_real(op: p.Bilateral, source: DType, result: DType) -> DType:
    """The float type for a bilateral filter, which squares differences of about sigma."""
    is_strained = not 1e-15 < op.sigma < 1e15 or _strains_float32(op.window.cval)
    is_long = math.prod(op.window.size) > _LONGEST_SUM_IN_TWO_LEVELS
    return dtypes.FLOAT64 if is_strained or is_long else dtypes.working(source, result)


def variance_real(op: p.BoxVariance, result: DType) -> DType:
    """The float type for differences from a pixel, for which float32 must hold `cval` exactly."""
    holds_cval = (
        not _strains_float32(op.window.cval)
        and symbols.call(np.float32, op.window.cval).item() == op.window.cval
    )
    return dtypes.working(result) if holds_cval else dtypes.FLOAT64


def float32_is_exact(op: p.Ridges, source: DType) -> bool:
    """Whether float32 gives what float64 would: for 8-bit values under a 3 x 3 Sobel it does."""
    return source.itemsize == 1 and max(op.window.size) == 3 and op.window.cval == 0
