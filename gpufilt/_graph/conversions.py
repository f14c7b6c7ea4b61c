"""The two ways between types, in the few steps that an engine must know.

Those are `cast` between integers, to a float, and from a float to int32 or int64; and `convert`
from float32 or float64 to an integer.
"""

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.dtypes import BOOL, FLOAT16, FLOAT32, INT32, INT64
from gpufilt._base.typing import DType
from gpufilt._graph.nodes import Constant, Node, constant, pointwise


def _compared(name: str, left: Node | float, right: Node | float, dtype: DType) -> Node:
    operands = [x if isinstance(x, Node) else constant(x, dtype) for x in (left, right)]
    return pointwise(name, operands, BOOL)


def _truncated(source: Node, dtype: DType) -> Node:
    if dtype != np.uint64:
        return cast(
            pointwise("cast", [source], INT32 if dtype.itemsize < 4 or dtype == INT32 else INT64),
            dtype,
        )
    is_high = _compared("less_equal", 2.0**63, source, source.dtype)
    lowered = pointwise("subtract", [source, constant(2.0**64, source.dtype)])
    return cast(pointwise("cast", [pointwise("where", [is_high, lowered, source])], INT64), dtype)


def cast(source: Node, dtype: DType) -> Node:
    """NumPy's `astype`: toward zero, and wrapping round."""
    if source.dtype == dtype:
        return source
    if isinstance(source.op, Constant):
        return constant(source.op.value.astype(dtype), dtype)
    if source.dtype == FLOAT16 or (dtype == FLOAT16 and source.dtype.kind != "f"):
        return cast(pointwise("cast", [source], FLOAT32), dtype)
    if dtype == BOOL:
        return _compared("not_equal", source, 0, source.dtype)
    if source.dtype.kind == "f" and dtype.kind != "f":
        return _truncated(source, dtype)
    return pointwise("cast", [source], dtype)


def convert(source: Node, dtype: DType) -> Node:
    """Without wrapping: integers round to nearest and saturate, and NaN becomes 0."""
    own = source.dtype
    if own in (dtype, BOOL) or dtype.kind == "f":
        return cast(source, dtype)
    if own == FLOAT16:
        return convert(cast(source, FLOAT32), dtype)
    if dtype == BOOL:
        return _compared("less", 0.5 if own.kind == "f" else 0, source, own)
    if own.kind == "f":
        return pointwise("convert", [source], dtype)
    (low, high), (least, most) = dtypes.extremes(dtype), dtypes.extremes(own)
    if low > least:
        source = pointwise("maximum", [source, constant(low, own)])
    if high < most:
        source = pointwise("minimum", [source, constant(high, own)])
    return cast(source, dtype)
