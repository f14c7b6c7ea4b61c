"""The device array: NumPy's arithmetic behind CuPy's restrictions."""

import gc
import types
import weakref

import numpy as np

from tests.cudasim.machine import (
    Device,
    OutOfMemoryError,
    SimulatorError,
    current_device,
    get_current_stream,
    lock,
    machine,
)

POISON = 0xA5
_LARGEST_POISONED = 1 << 28
_pinned = weakref.WeakValueDictionary()


class Memory:
    """One allocation on the current device."""

    def __init__(self, size):
        self.device, self.size, self.writer, self._owner = current_device(), 0, None, machine()
        if self._owner.allocated + size > self._owner.memory:
            gc.collect()  # As CuPy does before it gives up.
        with lock:
            if self._owner.allocated + size > self._owner.memory:
                raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes")
            self._owner.allocated += size
            self._owner.peak = max(self._owner.peak, self._owner.allocated)
        self.size = size

    def __del__(self):
        self._owner.allocated -= self.size


def poisoned(array):
    if array.nbytes <= _LARGEST_POISONED:
        array.reshape(-1, order="A").view(np.uint8)[:] = POISON
    return array


def empty_pinned(shape, dtype=float, order="C"):
    array = poisoned(np.empty(shape, dtype, order))
    _pinned[id(array)] = array
    return array


def _is_pinned(array):
    return any(
        _pinned.get(id(owner)) is owner for owner in (array, array.base) if owner is not None
    )


def _unwrapped(value, found):
    if isinstance(value, ndarray):
        found.append(value)
        return value._data
    if isinstance(value, np.ndarray) and value.ndim:
        raise TypeError("Unsupported type <class 'numpy.ndarray'>: host arrays are no operands")
    if type(value) in (list, tuple):
        return type(value)(_unwrapped(item, found) for item in value)
    return value


def on_device(function, *args, **kwargs):
    """Run a NumPy function as one device operation."""
    operands = []
    plain = {key: _unwrapped(value, operands) for key, value in kwargs.items()}
    with np.errstate(all="ignore"):
        result = function(*_unwrapped(args, operands), **plain)

    def wrapped(value):
        if type(value) in (list, tuple):
            return type(value)(map(wrapped, value))
        if not isinstance(value, np.ndarray | np.generic):
            return value
        for operand in operands:
            if value is operand._data:
                return operand
            if value.base is not None and any(
                value.base is o for o in (operand._data, operand._data.base)
            ):
                return ndarray._over(value, operand._memory)
        array = ndarray._over(np.asarray(value), Memory(value.nbytes))
        get_current_stream()._enqueue([operand._memory for operand in operands], [array._memory])
        return array

    return wrapped(result)


def _forwarded(name):
    return lambda self, *args, **kwargs: on_device(getattr(np.ndarray, name), self, *args, **kwargs)


def _in_place(name):
    def method(self, *args):
        operands = []
        getattr(np.ndarray, name)(*_unwrapped((self, *args), operands))
        get_current_stream()._enqueue([operand._memory for operand in operands], [self._memory])
        return self

    return method


class ndarray:
    __module__ = "cupy"
    __array_priority__ = 100
    __hash__ = None

    @classmethod
    def _over(cls, data, memory):
        array = object.__new__(cls)
        array._data, array._memory = data, memory
        return array

    @property
    def device(self):
        return Device(self._memory.device)

    @property
    def data(self):
        return types.SimpleNamespace(ptr=self._data.ctypes.data)

    @property
    def T(self):
        return self.transpose()

    @property
    def real(self):
        return on_device(np.real, self)

    @property
    def imag(self):
        return on_device(np.imag, self)

    def __len__(self):
        return len(self._data)

    def __repr__(self):
        return f"simulated {self._data!r}"

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __array_ufunc__(self, ufunc, method, *inputs, **kwargs):
        return on_device(getattr(ufunc, method), *inputs, **kwargs)

    def __array_function__(self, func, types, args, kwargs):
        return on_device(func, *args, **kwargs)

    def __getitem__(self, index):
        parts = index if isinstance(index, tuple) else (index,)
        if any(isinstance(part, ndarray) and part.dtype == bool for part in parts):
            machine().wait_for(get_current_stream()._clock, "boolean index")
        # CuPy does take host arrays as indices.
        parts = [asarray(part) if isinstance(part, np.ndarray) else part for part in parts]
        return on_device(lambda data, *items: data[items], self, *parts)

    def copy(self, order="C"):
        if self._memory.device == current_device():
            return on_device(np.ndarray.copy, self, order)
        with self.device:
            get_current_stream()._enqueue([self._memory])
        return on_device(self._data.copy, order)

    def get(self, stream=None, order="C", out=None, blocking=True):
        if out is None:
            out = np.empty(self.shape, self.dtype, order)
        elif out.shape != self.shape or out.dtype != self.dtype or not out.flags.c_contiguous:
            raise ValueError("out must be contiguous and of the array's shape and type")
        with self.device:
            stream = stream or get_current_stream()
        tick, values = stream._enqueue([self._memory]), self._data.copy()
        machine().transfer_log.append(("download", self.nbytes, self.device.id, _is_pinned(out)))
        # The values arrive only when the host has waited for them.
        poisoned(out)
        with lock:
            machine().pending.append((stream, tick, lambda: np.copyto(out, values)))
        if blocking:
            machine().wait_for(stream._clock, "download")
        return out

    def set(self, arr, stream=None):
        if not isinstance(arr, np.ndarray) or arr.shape != self.shape or arr.dtype != self.dtype:
            raise TypeError("arr must be a NumPy array of the same shape and type")
        target = stream or get_current_stream()
        tick = target._enqueue(writes=[self._memory])
        self._data[...] = arr
        machine().transfer_log.append(("upload", self.nbytes, self.device.id, _is_pinned(arr)))
        if not _is_pinned(arr):
            return
        sent = arr.tobytes()

        def check():
            if arr.tobytes() != sent:
                raise SimulatorError("a pinned buffer was changed before its upload was waited for")

        with lock:
            machine().pending.append((target, tick, check))

    def tolist(self):
        return self.get().tolist()

    def item(self):
        return self.get().item()

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())

    def __dlpack_device__(self):
        return 2, self.device.id

    def __dlpack__(self, *, stream=None):
        """`stream` is the consumer's, which must wait for the producer's current one."""
        stream.wait_event(get_current_stream().record())
        return self


for _name in ["shape", "ndim", "size", "dtype", "itemsize", "nbytes", "strides", "flags"]:
    setattr(ndarray, _name, property(lambda self, name=_name: getattr(self._data, name)))
for _name in [
    "astype",
    "reshape",
    "transpose",
    "view",
    "ravel",
    "squeeze",
    "sum",
    "min",
    "max",
    "any",
    "all",
    "mean",
]:
    setattr(ndarray, _name, _forwarded(_name))
for _name in ["neg", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne"]:
    setattr(ndarray, f"__{_name}__", _forwarded(f"__{_name}__"))
for _name in [
    "add",
    "sub",
    "mul",
    "truediv",
    "floordiv",
    "mod",
    "pow",
    "and",
    "or",
    "xor",
    "lshift",
    "rshift",
]:
    setattr(ndarray, f"__{_name}__", _forwarded(f"__{_name}__"))
    setattr(ndarray, f"__r{_name}__", _forwarded(f"__r{_name}__"))
    setattr(ndarray, f"__i{_name}__", _in_place(f"__i{_name}__"))
ndarray.__setitem__ = _in_place("__setitem__")


def empty(shape, dtype=float, order="C"):
    memory = Memory(int(np.prod(shape, dtype=np.int64)) * np.dtype(dtype).itemsize)
    return ndarray._over(poisoned(np.empty(shape, dtype, order)), memory)


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        a = a if a.device.id == current_device() else a.copy()
        return a.astype(dtype or a.dtype, order or "K", copy=False)
    host = np.asarray(a, dtype)
    if not host.dtype.isnative or host.dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {host.dtype}")
    array = empty(host.shape, host.dtype, "F" if order != "C" and np.isfortran(host) else "C")
    array.set(host)
    return array


def array(obj, dtype=None, copy=True):
    result = asarray(obj, dtype)
    return result.copy() if copy and result is obj else result


def asnumpy(a):
    return a.get() if isinstance(a, ndarray) else np.asarray(a)


def from_dlpack(array):
    if array.__dlpack_device__() != (2, current_device()):
        raise SimulatorError("from_dlpack needs the array's device to be current")
    return array.__dlpack__(stream=get_current_stream())
