"""Finding GPUs, and moving arrays between devices."""

import functools
import importlib
import re
import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from gpufilt._base import arrays
from gpufilt._base.checks import shown
from gpufilt._base.typing import Array

_ANY_DEVICE = nullcontext()
_DLPACK_KINDS = {1: "cpu", 2: "cuda", 3: "cpu", 13: "cuda"}  # 3 is pinned and 13 managed memory.


def cupy() -> Any:
    """CuPy, imported on first use."""
    return sys.modules.get("cupy") or importlib.import_module("cupy")


def _cause(error: Exception) -> str:
    return " ".join(str(error).split())[:300]


@functools.cache
def _architecture_obstacle(gpu: int) -> str | None:
    cuda = cupy().cuda
    own, least = int(cuda.Device(gpu).compute_capability), min(cuda.nvrtc.getSupportedArchs())
    if own >= least:
        return None
    major = cuda.nvrtc.getVersion()[0]
    advice = "; install gpufilt with the cuda12 extra instead" if major > 12 and own >= 50 else ""
    return f"GPU {gpu} is sm_{own}, but CUDA {major} compiles for sm_{least} and later{advice}"


def _compiler_obstacle(count: int) -> str | None:
    """Tries one GPU, the current one if it can, since each that is touched gives up some memory."""
    cuda = cupy().cuda
    gpus = sorted(range(count), key=cuda.runtime.getDevice().__ne__)
    try:
        usable = [gpu for gpu in gpus if not _architecture_obstacle(gpu)]
        if not usable:
            return _architecture_obstacle(gpus[0])
        with cuda.Device(usable[0]):
            cupy().RawKernel('extern "C" __global__ void probe() {}', "probe").compile()
    except Exception as error:
        return (
            f"CuPy {cupy().__version__} sees a GPU, but cannot compile for it ({_cause(error)}). It "
            "needs NVRTC and CUDA's headers, which gpufilt's cuda12 and cuda13 extras install"
        )
    return None


@functools.cache
def cuda_obstacle() -> str | None:
    """Why CUDA cannot be used, or None if it can."""
    try:
        count = cupy().cuda.runtime.getDeviceCount()
    except Exception as error:  # CuPy fails in many ways when its libraries or a driver are amiss.
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return "CuPy is not installed; install gpufilt with the cuda12 or cuda13 extra"
        return f"CuPy is installed, but finds no working NVIDIA driver and GPU ({_cause(error)})"
    return _compiler_obstacle(count) if count else "CuPy is installed, but no GPU is visible"


def require_gpu(gpu: int) -> None:
    """Refuse one that is too old for the installed compiler."""
    if reason := _architecture_obstacle(gpu):
        raise RuntimeError(f"device 'cuda:{gpu}' is not available: {reason}")


def cuda_available() -> bool:
    """Whether filters can run on a GPU here. Never raises.

    Examples
    --------
    >>> gf.cuda_available() in (True, False)
    True
    """
    return cuda_obstacle() is None


def gpus_for(device: Any) -> list[int]:
    """The GPUs that a device name covers; none for the CPU."""
    match = (
        re.fullmatch(r"auto|cpu|cuda(?::([0-9]{1,4}))?", device)
        if isinstance(device, str)
        else None
    )
    if match is None:
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {shown(device)}")
    if device == "cpu" or (device == "auto" and not cuda_available()):
        return []
    if not cuda_available():
        raise RuntimeError(f"device {device!r} is not available: {cuda_obstacle()}")
    count = cupy().cuda.runtime.getDeviceCount()
    if match[1] is None:
        return [gpu for gpu in range(count) if not _architecture_obstacle(gpu)]
    if int(match[1]) >= count:
        raise RuntimeError(f"device {device!r} is not available: {count} GPUs are visible")
    require_gpu(int(match[1]))
    return [int(match[1])]


def dlpack_kind(array: Array) -> str | None:
    """ "cpu" or "cuda" if the array can lend its memory there without losing a gradient."""
    if arrays.is_traced(array) or not hasattr(array, "__dlpack_device__"):
        return None
    try:
        return _DLPACK_KINDS.get(int(array.__dlpack_device__()[0]))
    except (BufferError, ValueError):  # Spread over several devices, or on none.
        return None


def on_device_of(array: Any) -> AbstractContextManager[Any]:
    """Makes the GPU of an array, or of a list's first, current, as CuPy's own operations require."""
    if isinstance(array, list | tuple) and array:
        array = array[0]
    if type(array) is np.ndarray or dlpack_kind(array) != "cuda" or not cuda_available():
        return _ANY_DEVICE
    return cupy().cuda.Device(int(array.__dlpack_device__()[1]))  # type: ignore[no-any-return]


def cupy_view(array: Array) -> Array:
    """CuPy's view of another library's CUDA array, ordered after that library's pending work."""
    with on_device_of(array):
        return cupy().from_dlpack(arrays.resolved(array))


def to_numpy(array: Any) -> np.ndarray[Any, Any]:
    """An array's values in host memory, without a copy if they are there already.

    Examples
    --------
    >>> gf.to_numpy([1, 2])
    array([1, 2])
    """
    if arrays.is_dask(array):
        array = array.compute()
    if arrays.is_cupy(array):
        with array.device:
            array = array.get()
    elif arrays.is_instance(array, "torch", "Tensor"):
        array = arrays.resolved(array.detach().cpu())
        array = (
            array.float() if array.dtype is sys.modules["torch"].bfloat16 else array
        )  # NumPy has no such type.
    elif not isinstance(array, np.ndarray) and dlpack_kind(array) == "cpu":
        array = np.from_dlpack(array)
    return np.asarray(array)


def to_device(array: Any, device: str = "auto") -> Array:
    """Move an array to a device: a NumPy array for the CPU, a CuPy array for a GPU.

    Parameters
    ----------
    array : array
        Any array. A Dask array stays lazy, and its chunks move.
    device : {'auto', 'cpu', 'cuda', 'cuda:N'}
        'auto' is a GPU if there is one, else the CPU. 'cuda' is the array's own GPU or else
        the current one, and raises a RuntimeError that says what is missing if there is none.

    Examples
    --------
    >>> gf.to_device([1, 2], "cpu")
    array([1, 2])
    """
    gpus = gpus_for(device)
    if arrays.is_instance(array, "numpy.ma", "MaskedArray") or arrays.hides_values(array):
        raise TypeError(
            'a masked array would lose its mask; fill it with NaN for nan_policy="omit"'
        )
    if arrays.is_dask(array):
        return array.map_blocks(to_device, device, meta=to_device(array._meta, device))
    if not gpus:
        return to_numpy(array)
    if not arrays.is_cupy(array) and dlpack_kind(array) == "cuda":
        array = cupy_view(array)
    if not arrays.is_cupy(array):
        array = to_numpy(array)
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
    elif array.device.id in gpus:
        return array
    current = cupy().cuda.runtime.getDevice()
    with cupy().cuda.Device(current if current in gpus else gpus[0]):
        return array.copy() if arrays.is_cupy(array) else cupy().asarray(array)
