"""Whatever a caller gave, as an array of a supported type."""

import functools
from typing import Any

import numpy as np

from gpufilt import _devices
from gpufilt._base import arrays, deferred, dtypes, symbols
from gpufilt._base.checks import shown
from gpufilt._base.typing import Array


def is_image(value: Any) -> bool:
    """Whether this is an `io.Image`, which the layers below the files cannot import."""
    return arrays.is_instance(value, "gpufilt._files.image", "Image")


@functools.singledispatch
def has_gaps(value: Any) -> bool:
    """Whether it is an `io.Image` with missing pixels. `_files/tracing.py` answers for those."""
    return False


def _refuse_a_mask(name: str, value: Any) -> None:
    if is_image(value):
        if has_gaps(value):
            raise TypeError(
                f"{name} is an Image with missing pixels, which would be counted here. "
                "Filter it with gpufilt's own filters, a fused function or a Pipeline"
            )
    elif arrays.hides_values(value):
        raise TypeError(
            f"{name} is a {type(value).__name__} with masked values, which would be counted. Give "
            "one NumPy masked array, or the data with mask=, to a filter that takes mask"
        )


@symbols.one_step
def unmasked(name: str, value: Any) -> np.ndarray[Any, Any]:
    """The values in host memory, unless a mask or a derivative would be lost on the way."""
    if arrays.is_traced(value):
        raise TypeError(
            f"{name} must be a constant: a transform follows only the image of gpufilt's own filters"
        )
    _refuse_a_mask(name, value)
    try:
        if arrays.is_dask(value):
            value = value.compute()
        elif hasattr(value, "__array__") and not arrays.is_standard(value):
            value = np.asanyarray(value)
        array = _devices.to_numpy(value)
    except ValueError as error:
        if not isinstance(value, list | tuple):  # A lazy array's own trouble.
            raise
        raise ValueError(f"{name} must be a regular array, not {shown(value)}") from error
    _refuse_a_mask(name, value)
    return array


def bands_of(value: Any) -> int:
    """The length of a Pillow image's axis of bands, or 0 for anything without one."""
    count = len(value.getbands()) if arrays.is_instance(value, "PIL.Image", "Image") else 0
    return count if count > 1 else 0


@symbols.one_step
def host_array(name: str, value: Any) -> np.ndarray[Any, Any]:
    """A plain, native-endian NumPy array of a supported type."""
    if type(value) is not np.ndarray:
        if arrays.is_instance(value, "numpy.ma", "MaskedArray"):
            raise TypeError(
                f"{name} is a masked array, whose mask would be ignored here. Only a plain call of "
                "a filter that takes mask can honour it. Otherwise fill it, with NaN for nan_policy"
            )
        if arrays.is_instance(value, "PIL.Image", "Image") and value.mode in ("P", "PA"):
            raise ValueError(
                f'{name} is a palette image. Use {name}.convert("RGB") for its colours, '
                f"or np.asarray({name}) for its indices"
            )
        value = unmasked(name, value)
    dtype = dtypes.checked(f"the type of {name}", value.dtype)
    array: np.ndarray[Any, Any] = value if value.dtype.isnative else value.astype(dtype)
    return array


def checked_array(name: str, value: Any) -> Array:
    """A deferred array or another library's as it is, and anything else as `host_array` gives it."""
    if (type(value) is np.ndarray and value.dtype in dtypes.SUPPORTED) or deferred.is_deferred(
        value
    ):
        return value
    if isinstance(value, np.ndarray | np.generic) or not arrays.is_standard(value):
        return host_array(name, value)
    _refuse_a_mask(name, value)
    dtypes.checked(f"the type of {name}", value.dtype)
    if arrays.is_dask(value) and np.isnan(value.size):
        raise ValueError(f"{name} has unknown chunk sizes; call compute_chunk_sizes()")
    return value
