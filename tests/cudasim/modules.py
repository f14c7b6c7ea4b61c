"""Assembles the stand-ins for `cupy` and `cupyx`, and holds each of them to the real library."""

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


@functools.cache
def real_cupy():
    """The installed CuPy and cupyx, loaded before the stand-ins take their names."""
    return importlib.import_module("cupy"), importlib.import_module("cupyx")


def real_signature(function):
    """From introspection or, for compiled functions, the first line of the docstring."""
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):
        match = re.match(r"[\w.]+\((.*)\)", (function.__doc__ or "").strip())
    if match is None:
        return None
    # Cython writes C types before names, and defaults that only it can evaluate.
    text = re.sub(r"=(\([^)]*\)|[^,]+)", "=None", match[1])
    text = re.sub(r"(^|, )(?:[\w.]+ )+(\w+)", r"\1\2", re.sub(r": [^,=]+", "", text))
    try:
        return inspect.signature(eval(f"lambda {text}: None"))
    except SyntaxError:
        return None


def _forwarded(name, real):
    """NumPy's function on device arrays, for calls that CuPy's own would accept."""
    signature = (
        None if type(real).__name__ == "ufunc" else functools.cache(lambda: real_signature(real))
    )

    def function(*args, **kwargs):
        if signature and signature():
            signature().bind(*args, **kwargs)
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
    cupy, _ = real_cupy()
    shared = {}
    for name in set(dir(np)) & set(dir(cupy)):
        ours, theirs = getattr(np, name), getattr(cupy, name)
        if name.startswith("_") or inspect.ismodule(ours):
            continue
        is_host = name in _HOST_NAMES or isinstance(ours, type) or not callable(ours)
        shared[name] = ours if is_host else _forwarded(name, theirs)
    runtime = _module(
        "cupy.cuda.runtime",
        getDeviceCount=lambda: machine.machine().devices,
        getDeviceProperties=_device_properties,
        driverGetVersion=lambda: 13000,
        runtimeGetVersion=lambda: 13000,
    )
    cuda = _module(
        "cupy.cuda",
        runtime=runtime,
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
    # array-api-compat wraps these two on import. gpufilt uses neither.
    unused = {
        name: _module(f"cupy.{name}", **dict.fromkeys(getattr(cupy, name).__all__ + extra, _unused))
        for name, extra in [("linalg", ["lstsq"]), ("fft", [])]
    }
    top = _module("cupy", **(shared | own), RawKernel=kernel.RawKernel, cuda=cuda, **unused)
    top.__version__ = f"{cupy.__version__} (simulated)"
    top.__getattr__ = _log
    modules = [top, cuda, runtime, cuda.device, cuda.compiler, cuda.memory, *unused.values()]
    modules.append(_module("cupyx", empty_pinned=array.empty_pinned))
    return {module.__name__: module for module in modules}


def _unused(*args, **kwargs):
    raise NotImplementedError("the simulator has no linear algebra and no FFT")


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
