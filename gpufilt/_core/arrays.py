"""Telling array libraries apart without importing any of them."""

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from gpufilt._core.typing import Array, Namespace

_ANY_DEVICE = nullcontext()


def is_instance(value: Any, module: str, name: str) -> bool:
    """isinstance against a class whose module may not be loaded, in which case none exists."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_cupy(array: Any) -> bool:
    """Whether this is a CuPy array."""
    return is_instance(array, "cupy", "ndarray")


def is_dask(array: Any) -> bool:
    """Whether this is a Dask array."""
    return is_instance(array, "dask.array", "Array")


def is_standard(array: Any) -> bool:
    """Whether this is an array of a library that speaks the array API."""
    from array_api_compat import is_array_api_obj

    return bool(is_array_api_obj(array))


def is_traced(array: Any) -> bool:
    """Whether the array's library is recording what is done to it."""
    return bool(getattr(array, "requires_grad", False)) or is_instance(array, "jax.core", "Tracer")


def namespace(array: Array) -> Namespace:
    """The array API namespace of an array."""
    if isinstance(array, np.ndarray) and hasattr(np, "cumulative_sum"):
        return np  # From 2.1 NumPy needs no wrapper, which would cost time to import.
    from array_api_compat import array_namespace

    return array_namespace(array)


def constant_like(values: Any, like: Array) -> Array:
    """Small host data, in the library and on the device of `like`."""
    if isinstance(like, np.ndarray):
        return np.asarray(values)
    if is_dask(like):
        return _lazy(values, like)
    from array_api_compat import device

    return namespace(like).asarray(np.array(values), device=device(like))


def _lazy(values: Any, like: Array) -> Array:
    import dask.array as da

    return da.from_array(constant_like(values, like._meta), asarray=False)  # type: ignore[no-untyped-call]


def along(axis: int, index: slice) -> tuple[Any, ...]:
    """An index that slices one axis."""
    return (*[slice(None)] * axis, index, ...)


def oriented(values: Any, axis: int, ndim: int) -> Any:
    """A 1-D host array, shaped to broadcast along one axis."""
    return np.reshape(values, [-1 if index == axis else 1 for index in range(ndim)])


def on_device_of(array: Any) -> AbstractContextManager[Any]:
    """Makes a CUDA array's device current, as CuPy's own operations require."""
    if isinstance(array, list | tuple) and array:
        array = array[0]
    cupy = None if type(array) is np.ndarray else sys.modules.get("cupy")
    if cupy is not None and isinstance(array, cupy.ndarray):
        return array.device  # type: ignore[no-any-return]
    return _ANY_DEVICE
