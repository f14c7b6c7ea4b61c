"""Where a filter's result goes: the `dtype` and `out` keywords."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpufilt._base import arrays, dtypes
from gpufilt._base.checks import shown
from gpufilt._base.typing import Array, DType, Shape
from gpufilt._calls.inputs import Restore


def _check_buffer(out: Any, image: Any) -> None:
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


class Destination:
    """The checked `dtype` and `out` of one call."""

    def __init__(
        self, image: Any, shared: Mapping[str, Any], restore: Restore, *, scalar: bool
    ) -> None:
        dtype = shared.get("dtype")
        self.dtype: DType | None = None if dtype is None else dtypes.checked("dtype", dtype)
        self.out = shared.get("out")
        self._restore = restore
        self._scalar = scalar
        if self.out is not None:
            _check_buffer(self.out, image)
            own = dtypes.checked("the type of out", self.out.dtype)
            if self.dtype is not None and self.dtype != own:
                raise ValueError(f"dtype={shown(dtype)} differs from the type of out, {own}")
            self.dtype = own

    def check_shape(self, shape: Shape) -> None:
        """Refuse an `out` that does not fit the result."""
        shape = () if self._scalar else tuple(shape)
        if self.out is not None and tuple(self.out.shape) != shape:
            raise ValueError(
                f"out must have the result's shape {shape}, not {tuple(self.out.shape)}"
            )

    def direct_buffer(self, source: Array, dtype: DType) -> Array | None:
        """`out`, if a kernel may write straight into it while it reads `source`."""
        out: Array = self.out
        if isinstance(out, np.ndarray) and isinstance(source, np.ndarray):
            # Two maps of one file share memory at different addresses.
            mapped = isinstance(out, np.memmap)
            usable = out.flags.aligned and not mapped and not np.may_share_memory(out, source)
        elif arrays.is_cupy(out) and arrays.is_cupy(source):
            usable = not arrays.namespace(out).may_share_memory(out, source)
        else:
            return None
        fits = out.flags.c_contiguous and out.dtype == dtype and not self._scalar
        return out if usable and fits else None

    def deliver(self, result: Array) -> Array:
        """The result as the caller gets it."""
        if result is self.out:
            return result
        self.check_shape(result.shape)
        if self._scalar:
            result = arrays.namespace(result).reshape(result, ())
        result = self._restore(result)
        if self.out is None:
            return result
        self.out[...] = result
        return self.out
