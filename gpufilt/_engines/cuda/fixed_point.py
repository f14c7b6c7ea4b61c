"""Integer arithmetic for sums of short integers that would otherwise need float64.

Most GPUs have one float64 unit for every 32 or 64 others. For these types, a 64-bit sum of scaled
weights is as precise.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpufilt._base import dtypes, symbols
from gpufilt._base.typing import DType, Weights
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node

_LEAST_FRACTION_BITS = 36
# For weights that are not known here. Sums beyond 2^23 wrap round, as their 16-bit result does.
_UNKNOWN_FRACTION_BITS = 40


class FixedPoint(NamedTuple):
    """Sums in units of 1 / `denominator`. convert.cuh says how they become results."""

    dtype: DType
    denominator: int
    offset: int
    nudge: int
    truncated: bool

    @property
    def constants(self) -> dict[str, object]:
        """For the kernel's source."""
        numbers = {"DENOMINATOR": f"{self.denominator}ll", "NUDGE": f"{self.nudge}ll"}
        return {**numbers, "TRUNCATED": self.truncated}

    def scaled(self, weights: Weights) -> NDArray[np.int64]:
        """Rounded so that their sum is kept, and a flat region with it."""
        whole = np.rint(weights * float(self.denominator)).astype(np.int64)
        total = round(math.fsum(weights.flat), 14)
        if total == round(total) and total:
            whole.flat[np.abs(whole).argmax()] += int(total) * self.denominator - int(whole.sum())
        return whole


def _largest(dtype: DType, cval: Any) -> float:
    """Of the values in a window, or infinity unless they are all short integers."""
    if dtype.kind == "f" or dtype.itemsize > 2 or cval % 1 != 0 or abs(cval) > 2**16:
        return math.inf
    return float(max(*map(abs, map(int, dtypes.extremes(dtype))), abs(cval)))


def _of_mean(op: p.BoxMean, largest: float) -> FixedPoint:
    count = math.prod(op.window.size)
    offset = 0 if op.truncated else math.floor((op.offset + 0.5) * count)
    is_narrow = largest * count + abs(offset) < 2**30
    return FixedPoint(dtypes.INT32 if is_narrow else dtypes.INT64, count, offset, 0, op.truncated)


def _of_weights(op: Any, bits: int, largest: float) -> FixedPoint:
    # As much as rounding the weights can lose, or else the nudge of float64.
    nudge = max(round(p.NUDGE * 2**bits), math.ceil(largest * math.prod(op.window.size) / 2))
    nudge = 1 << nudge.bit_length() if nudge > p.NUDGE * 2**bits + 1 else nudge
    offset = 0 if op.truncated else round((op.offset + 0.5) * 2**bits) + nudge
    return FixedPoint(dtypes.INT64, 2**bits, offset, nudge, op.truncated)


def _fraction_bits(bound: float) -> int:
    return 62 - math.ceil(math.log2(bound)) if math.isfinite(bound) else 0


def fixed_point_for(node: Node) -> FixedPoint | None:
    """For a primitive that asks for float64 only to round right, if fixed point can serve it."""
    op = node.op
    if not isinstance(op, p.Separable | p.Dense | p.BoxMean | p.Weighted):
        return None
    largest = _largest(node.operands[0].dtype, op.window.cval)
    is_wanted = op.truncated or (getattr(op, "precise", False) and node.dtype.itemsize <= 2)
    if (
        not is_wanted
        or largest == math.inf
        or node.dtype.kind not in "iu"
        or op.window.mode == "shrink"
    ):
        return None
    if isinstance(op, p.BoxMean):
        return _of_mean(op, largest) if abs(op.offset) < 2**20 else None
    if isinstance(op, p.Weighted):
        return (
            _of_weights(op, _UNKNOWN_FRACTION_BITS, largest) if node.dtype.itemsize <= 2 else None
        )
    if isinstance(op, p.Separable) and not op.is_one_mask:
        return None
    weights = op.weights if isinstance(op, p.Dense) else op.mask
    bound = largest * np.abs(weights).sum() + abs(op.offset) + 1
    bits = int(symbols.call(_fraction_bits, bound))
    return _of_weights(op, bits, largest) if bits >= _LEAST_FRACTION_BITS else None
