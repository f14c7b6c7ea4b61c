"""When float32 arithmetic is good enough."""

import math

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.typing import DType
from gpufilt._graph import primitives as p

# Longer float32 sums could miss the stated accuracy, or move a constant 65535.
_LONGEST_FLOAT32_SUM = 256
_LONGEST_FLOAT32_DENSE_SUM = 1 << 15  # Dense kernels add in two levels.
_FLOAT32_SAFE = (1e-25, 1e25)


def _strains_float32(*values: float) -> bool:
    low, high = _FLOAT32_SAFE
    return any(value and not low < abs(value) < high and math.isfinite(value) for value in values)


def needs_float64(op: p.Separable | p.BoxMean | p.Dense, source: DType, result: DType) -> bool:
    """Whether float32 arithmetic would be too coarse for a primitive between these types."""
    if dtypes.working(source, result) == dtypes.FLOAT64 or _strains_float32(op.window.cval):
        return True
    if isinstance(op, p.Dense):
        largest = float(np.abs(op.weights).max())
        return op.weights.size > _LONGEST_FLOAT32_DENSE_SUM or _strains_float32(largest)
    is_long = max(op.window.size) > _LONGEST_FLOAT32_SUM and result != dtypes.UINT8
    return is_long or op.precise


def float32_is_exact(op: p.Ridges, source: DType) -> bool:
    """Whether float32 gives what float64 would: for 8-bit values under a 3 x 3 Sobel it does."""
    return source.itemsize == 1 and max(op.window.size) == 3 and op.window.cval == 0
