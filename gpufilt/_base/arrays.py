"""Telling array libraries apart without importing any of them."""

import functools
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from gpufilt._base.typing import Array, DType, Namespace, Shape

_LARGEST_KEPT_UPLOAD = 1 << 20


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
    # These three speak it only through array-api-compat.
    wrapped = is_cupy(array) or is_dask(array) or is_instance(array, "torch", "Tensor")
    return wrapped or hasattr(array, "__array_namespace__")


def has_bfloat16(arguments: Iterable[Any]) -> bool:
    """Whether PyTorch's bfloat16 is among these, or the type of one, or of a list's first."""
    if (bfloat16 := getattr(sys.modules.get("torch"), "bfloat16", None)) is None:
        return False
    firsts = (x[0] if type(x) in (list, tuple) and x else x for x in arguments)
    return any(getattr(x, "dtype", x) is bfloat16 for x in firsts)


def hides_values(value: Any) -> bool:
    """Whether a mask hides some of its values, whatever carries it."""
    if isinstance(value, list | tuple):  # NumPy drops the masks of its items.
        return bool(value) and not np.isscalar(value[0]) and any(map(hides_values, value))
    if is_instance(value, "torch.masked", "MaskedTensor"):
        return True
    mask = getattr(value, "mask", None)
    return mask is not None and not callable(mask) and bool(np.any(mask))


def _is_watched(tensor: Any) -> bool:
    """Whether a transform, a tracer or a subclass stands between a PyTorch tensor and its memory."""
    torch = sys.modules["torch"]
    return bool(
        type(tensor).__torch_dispatch__ is not torch.Tensor.__torch_dispatch__
        or torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        or torch._is_functional_tensor(tensor)
        or torch.jit.is_tracing()
        or torch._C._len_torch_dispatch_stack()
        or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
    )


def is_traced(array: Any) -> bool:
    """Whether the array's library is recording what is done to it."""
    if is_instance(array, "torch", "Tensor"):
        return bool(array.requires_grad) or _is_watched(array)
    return bool(getattr(array, "requires_grad", False)) or is_instance(array, "jax.core", "Tracer")


def is_any(flags: Array, purpose: str) -> bool:
    """Whether any is true, which a tracer that has no values cannot say."""
    try:
        return bool(namespace(flags).any(flags))
    except (RuntimeError, TypeError) as error:
        if not is_traced(flags):
            raise
        raise TypeError(
            f"this call cannot be traced, because it looks at the pixels {purpose}"
        ) from error


def resolved(array: Array) -> Array:
    """With its values in its memory. DLPack has no word for PyTorch's views that negate or conjugate."""
    return array.resolve_conj().resolve_neg() if is_instance(array, "torch", "Tensor") else array


def snapshot(array: Array) -> Array:
    """The array as it is now: a copy, unless it cannot be changed."""
    if isinstance(array, np.ndarray):
        is_frozen = not array.flags.writeable and not isinstance(array.base, np.ndarray)
        # A broadcast axis is copied once.
        compact = array[tuple(slice(1) if step == 0 else slice(None) for step in array.strides)]
        return array if is_frozen else np.broadcast_to(np.array(compact), array.shape)
    if is_instance(array, "torch", "Tensor"):
        return array.clone()
    return array.copy() if is_cupy(array) or is_dask(array) else array


def namespace(array: Array) -> Namespace:
    """The array API namespace of an array."""
    if isinstance(array, np.ndarray) and hasattr(np, "cumulative_sum"):
        return np  # From 2.1 NumPy needs no wrapper, which would cost time to import.
    from array_api_compat import array_namespace

    return array_namespace(array)


def copy_beside(values: Any, like: Array) -> Array:
    """Host data, in the library and on the device of `like`."""
    if isinstance(like, np.ndarray):
        return np.asarray(values)
    if is_dask(like):
        return sys.modules["dask.array"].from_array(copy_beside(values, like._meta), asarray=False)
    from array_api_compat import device

    # A tracer has no device of its own.
    place = {} if is_instance(like, "jax.core", "Tracer") else {"device": device(like)}
    return namespace(like).asarray(np.array(values, order="C"), **place)


@functools.lru_cache(maxsize=128)
def _uploaded(data: bytes, dtype: DType, shape: Shape, device: int, stream: int) -> Array:
    # Each stream has its own copy: the pool reuses freed memory in the order of one stream only.
    cupy = sys.modules["cupy"]
    array = cupy.asarray(np.frombuffer(data, dtype).reshape(shape))
    cupy.cuda.get_current_stream().synchronize()
    return array


def constant_on(host: np.ndarray[Any, Any], gpu: int) -> Array:
    """Host data that nobody will change, on the current GPU, which keeps it for the next call."""
    cupy = sys.modules["cupy"]
    if host.nbytes > _LARGEST_KEPT_UPLOAD:
        return cupy.asarray(host)
    return _uploaded(
        host.tobytes(), host.dtype, host.shape, gpu, cupy.cuda.get_current_stream().ptr
    )


def constant_like(values: Any, like: Array) -> Array:
    """`copy_beside` for data that nobody will change. A GPU keeps it for the next call."""
    host = np.asarray(values)
    if not is_cupy(like):
        return copy_beside(host, like)
    with like.device:
        return constant_on(np.asarray(host, order="C"), like.device.id)


def along(axis: int, index: slice) -> tuple[Any, ...]:
    """An index that slices one axis."""
    return (*[slice(None)] * axis, index, ...)


def oriented(values: Any, axis: int, ndim: int) -> Any:
    """A 1-D host array, shaped to broadcast along one axis."""
    return np.reshape(values, [-1 if index == axis else 1 for index in range(ndim)])


def clipped(array: Array, low: float, high: float) -> Array:
    """`clip`, which array-api-compat does with a boolean index, and so a wait for the GPU."""
    xp = namespace(array)
    corner = array[tuple(slice(min(length, 1)) for length in array.shape)]
    least, most = (xp.full_like(corner, bound) for bound in (low, high))
    return xp.minimum(xp.maximum(array, least), most)
