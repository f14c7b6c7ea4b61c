"""The `out` keyword: a caller's array for a filter's result."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufilt._base import arrays, dtypes
from gpufilt._base.checks import shown
from gpufilt._base.typing import Array, DType, Shape


def _check_buffer(out: Any, image: Any) -> None:
    if (
        arrays.is_cupy(out)
        and type(image) is type(out)
        and out.device == image.device
        and out.flags.c_contiguous
    ):
        return
    if arrays.is_dask(image):
        raise TypeError("out cannot be used with a Dask array; store the result instead")
    if isinstance(image, np.ndarray | np.generic) or not arrays.is_standard(image):
        if not isinstance(out, np.ndarray) or arrays.is_instance(out, "numpy.ma", "MaskedArray"):
            raise TypeError(f"out must be a NumPy array, like the image, not {type(out).__name__}")
        writable = out.flags.writeable
    else:
        from array_api_compat import device, is_writeable_array

        if not arrays.is_standard(out) or arrays.namespace(out) is not arrays.namespace(image):
            raise TypeError(f"out must be an array like the image, not {type(out).__name__}")
        if device(out) != device(image):
            raise ValueError(
                f"out must be on the image's device {device(image)}, not {device(out)}"
            )
        writable = is_writeable_array(out)
    if not writable:
        raise ValueError("out must be writable, but is read-only")
    strides = getattr(out, "strides", ())
    if 0 not in out.shape and any(
        s == 0 and n > 1 for s, n in zip(strides, out.shape, strict=False)
    ):
        raise ValueError("out must have memory for each element, but is a broadcast view")


def checked_type(out: Any, image: Any, dtype: Any) -> DType:
    """The type of a buffer that suits the image and agrees with `dtype`."""
    _check_buffer(out, image)
    own = dtypes.checked("the type of out", out.dtype)
    if dtype is not None and dtypes.checked("dtype", dtype) != own:
        raise ValueError(f"dtype={shown(dtype)} differs from the type of out, {own}")
    return own


def check_shape(out: Array, shape: Shape) -> None:
    """Refuse an `out` that does not fit the result."""
    if tuple(out.shape) != shape:
        raise ValueError(f"out must have the result's shape {shape}, not {tuple(out.shape)}")


def _addresses(array: Array) -> tuple[int, int]:
    """A CuPy array's first byte, and the one after its last."""
    start = array.data.ptr
    if array.flags.c_contiguous:
        return start, start + array.nbytes
    reaches = [(n - 1) * stride for n, stride in zip(array.shape, array.strides, strict=True)]
    back, on = sum(min(reach, 0) for reach in reaches), sum(max(reach, 0) for reach in reaches)
    return start + back, start + on + array.itemsize


def _is_borrowed(array: Array) -> bool:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return not array.flags.owndata


def _may_overlap(a: Array, b: Array) -> bool:
    """Two maps of one file share memory at different addresses, and only NumPy's own is known to be none."""
    return np.may_share_memory(a, b) or (_is_borrowed(a) and _is_borrowed(b))


def is_direct(out: Array, sources: Sequence[Array]) -> bool:
    """Whether a kernel may write straight into `out` while it reads the sources."""
    if isinstance(out, np.ndarray) and isinstance(sources[0], np.ndarray):
        is_plain = out.flags.aligned and out.flags.writeable and out.dtype.isnative
        return (
            is_plain and out.flags.c_contiguous and not any(_may_overlap(out, x) for x in sources)
        )
    if not (arrays.is_cupy(out) and arrays.is_cupy(sources[0]) and out.flags.c_contiguous):
        return False
    # CuPy's own test compares allocations, and each DLPack import looks like a new one.
    start, stop = _addresses(out)
    return not any(first < stop and start < last for first, last in map(_addresses, sources))
