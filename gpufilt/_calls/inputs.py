"""Turns what the caller gave into an array that an engine works on, and the result back."""

from collections.abc import Callable

import numpy as np

from gpufilt import _devices
from gpufilt._base import arrays, warning
from gpufilt._base.typing import Array
from gpufilt._engines import selection

Restore = Callable[[Array], Array]


def _unchanged(array: Array) -> Array:
    return array


def shared_view(array: Array) -> Array | None:
    """A NumPy or CuPy array over the memory of another library's array, if there can be one."""
    kind = _devices.dlpack_kind(array)
    if kind == "cpu":
        return np.from_dlpack(arrays.resolved(array))
    if kind == "cuda" and _devices.cuda_available():
        return _devices.cupy_view(array)
    return None


def is_foreign_cuda(array: Array) -> bool:
    """Whether this is another library's array, of which CuPy can have a view."""
    is_foreign = arrays.is_standard(array) and not arrays.is_cupy(array)
    return is_foreign and _devices.dlpack_kind(array) == "cuda" and _devices.cuda_available()


def restorer(like: Array) -> Restore:
    """The way from a CuPy array to another library's."""
    xp = arrays.namespace(like)

    def from_cupy(result: Array) -> Array:
        # CuPy orders the consumer's stream after the current stream of the current device.
        with result.device:
            return xp.from_dlpack(result)

    return from_cupy


def adopt(name: str, array: Array) -> tuple[Array, Restore]:
    """For a checked array: the one to compute on, and the way from a result back to its library."""
    forced = selection.forced_engine()
    restore: Restore = _unchanged
    is_own = isinstance(array, np.ndarray) or arrays.is_cupy(array) or arrays.is_dask(array)
    if not is_own and forced != "portable":
        array, restore = _adopt_foreign(name, array, forced)
    if forced == "cuda" and isinstance(array, np.ndarray):
        return _devices.to_device(array, "cuda"), lambda r: restore(_devices.to_numpy(r))
    if forced == "cpu" and arrays.is_cupy(array):
        device = f"cuda:{array.device.id}"
        return _devices.to_numpy(array), lambda r: restore(_devices.to_device(r, device))
    return array, restore


def beside(name: str, array: Array, first: Array) -> Array:
    """Another array of a call, where its adopted first is. Host data moves there."""
    array, _ = adopt(name, array)
    if isinstance(array, np.ndarray):
        return arrays.copy_beside(array, first)
    if arrays.namespace(array) is not arrays.namespace(first) or (
        arrays.is_cupy(array) and array.device != first.device
    ):
        raise TypeError(f"{name} must be in the image's array library and on its device")
    return array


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
            warning.warn(
                f"this CUDA array goes to the slower portable engine: {_devices.cuda_obstacle()}",
                RuntimeWarning,
            )
        return image, _unchanged
    if isinstance(view, np.ndarray):
        return view, lambda result: arrays.namespace(image).asarray(result, device=device(image))
    return view, restorer(image)
