"""NumPy in place of the libraries that come as machine code, and so have no PTX: Thrust and cuFFT."""

import ctypes
import math

import numpy as np


def _view(pointer, shape, dtype):
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(pointer), dtype).reshape(shape)


def _argsort(dtype, indices, data, keys, shape, *_, **__):
    _view(indices, shape, np.int64)[...] = np.argsort(_view(data, shape, dtype), kind="stable")


def _sort(dtype, data, keys, shape, *_, **__):
    _view(data, shape, dtype).sort()


def _transform(cupy, name):
    def transform(a, s=None, axes=None):
        a = cupy.ascontiguousarray(a)
        with np.errstate(all="ignore"):
            result = getattr(np.fft, name)(_view(a.data.ptr, a.shape, a.dtype), s, axes)
        out = cupy.empty(result.shape, result.dtype)
        _view(out.data.ptr, out.shape, out.dtype)[...] = result
        return out

    return transform


def replace_in(cupy):
    cupy.cuda.thrust.argsort, cupy.cuda.thrust.sort = _argsort, _sort
    for name in ("rfftn", "irfftn"):
        setattr(cupy.fft, name, _transform(cupy, name))
