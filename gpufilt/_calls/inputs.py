"""Turns what the caller gave into an array that an engine works on, and the result back."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpufilt import _devices
from gpufilt._base import arrays, dtypes, warning
from gpufilt._base.typing import Array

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


def _adopt(name: str, array: Array, forced: str | None) -> tuple[Array, Restore]:
    """For a checked array: the one to compute on, and the way from a result back to its library."""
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


def adopt_all(
    names: Sequence[str], given: Sequence[Array], forced: str | None
) -> tuple[list[Array], Restore]:
    """A call's checked arrays where the first is computed on, and the way back to its library."""
    names = names or ["image"] * len(given)
    first, restore = _adopt(names[0], given[0], forced)
    adopted = [first]
    for index in range(1, len(given)):
        adopted.append(_beside(names[index], _adopt(names[index], given[index], forced)[0], first))
    return adopted, restore


def is_in_memory(array: Any) -> bool:
    """Whether it is an array of a supported type, without a wrapper, that a compiled engine can read."""
    if type(array) is np.ndarray or arrays.is_cupy(array):
        return array.dtype in dtypes.SUPPORTED
    if isinstance(array, np.ndarray | np.generic) or not arrays.is_standard(array):
        return False
    if arrays.is_dask(array) or arrays.hides_values(array) or not _devices.dlpack_kind(array):
        return False
    return str(array.dtype).rpartition(".")[2] in dtypes.BY_NAME


def gpu_of(array: Array) -> int:
    """The number of a CUDA array's device, in any library."""
    return int(array.device.id if arrays.is_cupy(array) else array.__dlpack_device__()[1])


def target_for(out: Array, first: Array) -> Array:
    """What a plan on an adopted array could write to, in place of another library's `out`."""
    is_viewed = out is not None and arrays.is_cupy(first) and is_foreign_cuda(out)
    return _devices.cupy_view(out) if is_viewed and arrays.resolved(out) is out else out


def _beside(name: str, array: Array, first: Array) -> Array:
    """Another adopted array of a call, where its first is. Host data moves there."""
    if isinstance(array, np.ndarray):
        return arrays.copy_beside(array, first)
    is_alike = type(array) is type(first) or arrays.namespace(array) is arrays.namespace(first)
    if not is_alike or (arrays.is_cupy(array) and array.device != first.device):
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
