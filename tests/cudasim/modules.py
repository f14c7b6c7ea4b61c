"""Assembles the stand-ins for `cupy` and `cupyx`, with the real library's names."""

import functools
import importlib
import inspect
import re
import sys
import types

import numpy as np

from tests.cudasim import array, compiler, kernel, machine

# These take no device array and give none, so CuPy has NumPy's own.
_HOST_NAMES = {"dtype", "finfo", "iinfo", "issubdtype", "isdtype", "result_type", "can_cast"}


def _forwarded(name):
    """NumPy's function on device arrays. tests/hostgpu holds the calls to CuPy's own."""

    def function(*args, **kwargs):
        return array.on_device(getattr(np, name), *args, **kwargs)

    function.__name__ = name
    return function


def _module(name, **members):
    module = types.ModuleType(name)
    vars(module).update(members, __all__=list(members), __path__=[])
    return module


def _device_properties(device):
    return {
        "name": b"simulated GPU (no real timings)",
        "major": 7,
        "minor": 5,
        "totalGlobalMem": 1 << 30,
    }


@functools.cache
def stand_ins():
    """Module name to module."""
    cupy = importlib.import_module("cupy")
    shared = {}
    for name in set(dir(np)) & set(dir(cupy)):
        ours = getattr(np, name)
        if name.startswith("_") or inspect.ismodule(ours):
            continue
        is_host = name in _HOST_NAMES or isinstance(ours, type) or not callable(ours)
        shared[name] = ours if is_host else _forwarded(name)
    runtime = _module(
        "cupy.cuda.runtime",
        getDevice=machine.current_device,
        memGetInfo=lambda: (1 << 20, 1 << 30),
        getDeviceCount=lambda: machine.machine().devices,
        getDeviceProperties=_device_properties,
        driverGetVersion=lambda: 13000,
        runtimeGetVersion=lambda: 13000,
    )
    cuda = _module(
        "cupy.cuda",
        runtime=runtime,
        nvrtc=_module(
            "cupy.cuda.nvrtc", getSupportedArchs=lambda: (75, 80, 90), getVersion=lambda: (13, 0)
        ),
        is_available=lambda: machine.machine().devices > 0,
        device=_module("cupy.cuda.device", Device=machine.Device),
        compiler=_module("cupy.cuda.compiler", CompileException=compiler.CompileException),
        memory=_module("cupy.cuda.memory", OutOfMemoryError=machine.OutOfMemoryError),
        **{
            n: getattr(machine, n)
            for n in ["Device", "Stream", "Event", "get_current_stream", "get_elapsed_time"]
        },
    )
    own = {
        n: getattr(array, n)
        for n in ["ndarray", "empty", "array", "asarray", "asnumpy", "from_dlpack"]
    }
    # array-api-compat wraps all of these on import. gpufilt uses two transforms.
    wrapped = {
        name: _module(f"cupy.{name}", **dict.fromkeys(getattr(cupy, name).__all__ + extra, _unused))
        for name, extra in [("linalg", ["lstsq"]), ("fft", [])]
    }
    for name in ("rfftn", "irfftn"):
        setattr(wrapped["fft"], name, functools.partial(array.on_device, getattr(np.fft, name)))
    top = _module("cupy", **(shared | own), RawKernel=kernel.RawKernel, cuda=cuda, **wrapped)
    top.__version__ = f"{cupy.__version__} (simulated)"
    top.__getattr__ = _log
    modules = [top, cuda, runtime, cuda.device, cuda.compiler, cuda.memory, *wrapped.values()]
    modules.append(_module("cupyx", empty_pinned=array.empty_pinned))
    return {module.__name__: module for module in modules}


def _unused(*args, **kwargs):
    raise NotImplementedError("the simulator has only what gpufilt uses")


def _log(name):
    if name.endswith("_log"):
        return getattr(machine.machine(), name)
    raise AttributeError(f"module 'cupy' has no attribute {name!r}")


def swap_modules(modules):
    """Put these in place of all that belongs to CuPy in sys.modules, and return what was there."""
    names = [n for n in sys.modules if re.match(r"(cupyx?|array_api_compat\.cupy)($|\.)", n)]
    removed = {name: sys.modules.pop(name) for name in names}
    sys.modules.update(modules)
    if compat := sys.modules.get("array_api_compat"):
        vars(compat).pop("cupy", None)
    return removed
