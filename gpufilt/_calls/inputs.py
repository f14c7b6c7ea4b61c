"""Turns what the caller gave into an array that an engine works on, and the result back."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from gpufilt import _devices
from gpufilt._base import arrays, dtypes
from gpufilt._base.checks import shown
from gpufilt._base.typing import Array, DType
from gpufilt._engines import selection
from gpufilt._graph.primitives import Primitive

Restore = Callable[[Array], Array]


def _unchanged(array: Array) -> Array:
    return array


def host_array(name: str, value: Any) -> np.ndarray[Any, Any]:
    """A plain, native-endian NumPy array of a supported type."""
    if type(value) is not np.ndarray:
        if arrays.is_instance(value, "numpy.ma", "MaskedArray"):
            raise TypeError(
                f"{name} is a masked array, whose mask would be ignored. Use "
                f'{name}.astype(float).filled(np.nan) with nan_policy="omit"'
            )
        if arrays.is_instance(value, "PIL.Image", "Image") and value.mode in ("P", "PA"):
            raise ValueError(
                f'{name} is a palette image. Use {name}.convert("RGB") for its colours, '
                f"or np.asarray({name}) for its indices"
            )
        if arrays.is_traced(value):
            raise TypeError(f"{name} must be a constant: gradients flow through the image alone")
        try:
            value = _devices.to_numpy(value)
        except ValueError as error:
            raise ValueError(f"{name} must be a regular array, not {shown(value)}") from error
    dtype = dtypes.checked(f"the type of {name}", value.dtype)
    array: np.ndarray[Any, Any] = value if value.dtype.isnative else value.astype(dtype)
    return array


def shared_view(array: Array) -> Array | None:
    """A NumPy or CuPy array over the memory of another library's array, if there can be one."""
    kind = _devices.dlpack_kind(array)
    if kind == "cpu":
        return np.from_dlpack(array)
    if kind == "cuda" and _devices.cuda_available():
        return _devices.cupy_view(array)
    return None


def adopt(name: str, image: Any) -> tuple[Array, Restore]:
    """The array to compute on, and the way from a result back to the caller's library."""
    forced = selection.forced_engine()
    restore: Restore = _unchanged
    array: Array
    if isinstance(image, np.ndarray | np.generic) or not arrays.is_standard(image):
        array = host_array(name, image)
    else:
        dtypes.checked(f"the type of {name}", image.dtype)
        array = image
        if arrays.is_dask(image):
            if np.isnan(image.size):
                raise ValueError(f"{name} has unknown chunk sizes; call compute_chunk_sizes()")
            return image, restore
        if not arrays.is_cupy(image) and forced != "portable":
            array, restore = _adopt_foreign(name, image, forced)
    if forced == "cuda" and isinstance(array, np.ndarray):
        return _devices.to_device(array, "cuda"), lambda r: restore(_devices.to_numpy(r))
    if forced == "cpu" and arrays.is_cupy(array):
        device = f"cuda:{array.device.id}"
        return _devices.to_numpy(array), lambda r: restore(_devices.to_device(r, device))
    return array, restore


def run_primitive(op: Primitive, image: Array, dtype: DType) -> Array:
    """One primitive on any array in memory, for callers that have checked their own arguments."""
    array, restore = adopt("image", image)
    with np.errstate(all="ignore"):
        return restore(selection.engine_of(array).apply(op, array, dtype))


def _adopt_foreign(name: str, image: Array, forced: str | None) -> tuple[Array, Restore]:
    from array_api_compat import device

    view = shared_view(image)
    if view is None:
        if forced is not None:
            raise ValueError(
                f"the {forced} engine cannot reach {name}: it is traced, requires gradients, or is "
                "on a device that only the portable engine serves"
            )
        if _devices.dlpack_kind(image) == "cuda":
            warnings.warn(
                f"this CUDA array goes to the slower portable engine: {_devices.cuda_obstacle()}",
                RuntimeWarning,
                stacklevel=5,
            )
        return image, _unchanged
    xp = arrays.namespace(image)
    if isinstance(view, np.ndarray):
        return view, lambda result: xp.asarray(result, device=device(image))

    def from_cupy(result: Array) -> Array:
        # CuPy orders the consumer's stream after the current stream of the current device.
        with result.device:
            return xp.from_dlpack(result)

    return view, from_cupy
