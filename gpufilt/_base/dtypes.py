"""Result types, and conversions that round once and saturate. Types are NumPy's throughout."""

import math
from typing import Any

import numpy as np

from gpufilt._base import symbols
from gpufilt._base.arrays import clipped, is_cupy, is_dask
from gpufilt._base.checks import shown
from gpufilt._base.typing import Array, DType, Namespace

BOOL = np.dtype(np.bool_)
UINT8 = np.dtype(np.uint8)
INT16 = np.dtype(np.int16)
INT32 = np.dtype(np.int32)
INT64 = np.dtype(np.int64)
FLOAT16 = np.dtype(np.float16)
FLOAT32 = np.dtype(np.float32)
FLOAT64 = np.dtype(np.float64)
SUPPORTED = {
    np.dtype(code): np.dtype(code)
    for code in ["?", "u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8"]
}
BY_NAME = {dtype.name: dtype for dtype in SUPPORTED}


def checked(name: str, dtype: Any) -> DType:
    """The supported type that any array library's `dtype` stands for."""
    if isinstance(dtype, np.dtype) and dtype in SUPPORTED:
        return SUPPORTED[dtype]
    try:
        text = np.dtype(dtype).name
    except (TypeError, ValueError, SyntaxError):
        text = str(dtype).rpartition(".")[2]
    if text not in BY_NAME:
        raise TypeError(
            f"{name} must be bool, an integer type, float16, float32 or float64, not {shown(text)}"
        )
    return BY_NAME[text]


def of(array: Array) -> DType:
    """An array's type."""
    return checked("the array's type", array.dtype)


def native(xp: Namespace, dtype: DType, like: Array) -> Any:
    """`dtype` as `xp` spells it, narrowed to 32 bits where the array's device has no more."""
    if isinstance(like, np.ndarray) or is_cupy(like) or is_dask(like):
        return dtype
    if dtype.itemsize == 8 and dtype != of(like):
        offered = xp.__array_namespace_info__().dtypes(device=getattr(like, "device", None))
        if dtype.name not in offered:
            dtype = np.dtype(f"{dtype.kind}4")
    if not hasattr(xp, dtype.name):
        raise TypeError(f"dtype {dtype} does not exist in {xp.__name__}")
    return getattr(xp, dtype.name)


def smoothed(dtype: DType) -> DType:
    """The result type of smoothing and sharpening."""
    return FLOAT32 if dtype.kind == "b" else dtype


def signed(dtype: DType) -> DType:
    """The float type that holds the values of `dtype`, for results that can be negative."""
    return FLOAT64 if dtype.itemsize > (4 if dtype.kind == "f" else 2) else FLOAT32


def working(*dtypes: DType) -> DType:
    """The float type to compute in between these types."""
    return FLOAT64 if FLOAT64 in map(signed, dtypes) else FLOAT32


def extremes(dtype: DType) -> tuple[float, float]:
    """The values that no other of the type lies beyond."""
    if dtype.kind == "f":
        return -math.inf, math.inf
    if dtype.kind == "b":
        return 0, 1
    return int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)


def white(dtype: DType) -> float:
    """Full intensity."""
    return 1 if dtype.kind == "f" else extremes(dtype)[1]


def black_and_white(dtype: DType) -> tuple[float, float]:
    """The range of a picture that fills its type. Floats are taken to run from 0 to 1."""
    return (0.0, 1.0) if dtype.kind == "f" else extremes(dtype)


def held(name: str, value: float, dtype: DType) -> float:
    """`value` as a Python scalar of the type's kind; an error if the type cannot hold it."""
    if dtype.kind == "f":
        if not float(np.finfo(dtype).max) < abs(value) < math.inf:
            return symbols.call(float, value)
    else:
        low, high = extremes(dtype)
        if low <= value <= high and value == math.floor(value):
            return bool(value) if dtype.kind == "b" else math.floor(value)
    raise ValueError(
        f"{name}={shown(value)} cannot be held by {dtype}; give a value of that type, "
        "or convert the image first"
    )


def cast(xp: Namespace, array: Array, dtype: DType) -> Array:
    """Convert without wrapping: integers round to nearest and saturate, and NaN becomes 0."""
    source = of(array)
    if source == dtype:
        return array
    target = native(xp, dtype, array)
    if dtype.kind == "f" or source.kind == "b":
        with np.errstate(over="ignore"):
            return xp.astype(array, target)
    if dtype.kind == "b":
        return array > (0.5 if source.kind == "f" else 0)
    low, high = extremes(checked("dtype", target))
    if source.kind != "f":
        least, most = extremes(source)
        return xp.astype(clipped(array, max(low, least), min(high, most)), target)
    wide = cast(xp, array, working(source, dtype))
    wide = xp.round(xp.where(xp.isnan(wide), xp.zeros_like(wide), wide))
    if int(of(wide).type(high)) == high:
        return xp.astype(clipped(wide, float(low), float(high)), target)
    # The largest integer may round up as a float, so it is set apart from the rest.
    below_high = float(np.nextafter(of(wide).type(high), 0))
    result = xp.astype(clipped(wide, float(low), below_high), target)
    return xp.where(wide >= float(high), xp.full_like(result, high), result)
