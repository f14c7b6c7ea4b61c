"""RawKernel: marshals arguments as CuPy does, then checks what CuPy does not."""

import ctypes
import math
from dataclasses import dataclass

import numpy as np

from tests.cudasim import compiler
from tests.cudasim.array import ndarray
from tests.cudasim.machine import SimulatorError, current_device, get_current_stream, lock, machine

ORDERS = ["forward", "backward", "shuffled"]
DEFAULT_SHARED = 48 << 10
_MOST_BLOCKS = (2**31 - 1, 65535, 65535)
_MOST_THREADS = (1024, 1024, 64)
_MOST_ARGUMENT_BYTES = 4096
_COUNTERS = ["bytes_read", "bytes_written"]
_KINDS = {"p": "pointer", "f": "float", "i": "integer", "s": "struct"}

_Range = ctypes.c_size_t * 2


class _Launch(ctypes.Structure):
    _fields_ = (
        ("entry", ctypes.c_void_p),
        ("arguments", ctypes.c_void_p),
        ("grid", ctypes.c_uint * 3),
        ("block", ctypes.c_uint * 3),
        ("arrays", ctypes.c_void_p),
        ("array_count", ctypes.c_int64),
        ("shared", _Range),
        ("module", _Range),
        ("argument_bytes", _Range),
        *((name, ctypes.c_int64) for name in ["order", "count_traffic", *_COUNTERS]),
        ("error", ctypes.c_char * 256),
    )


@dataclass
class Launch:
    """One entry of `launch_log`. With `count_traffic`, each block adds the global bytes that it reads."""

    name: str
    code: str
    grid: tuple
    block: tuple
    shared_bytes: int
    device: int
    stream: int
    bytes_read: int = 0
    bytes_written: int = 0


def _marshalled(argument):
    """(kind, bytes), as CuPy would send it."""
    if isinstance(argument, ndarray):
        return "p", np.uintp(argument._data.ctypes.data).tobytes()
    if type(argument) in (int, float):
        argument = np.int64(argument) if type(argument) is int else np.float64(argument)
    if isinstance(argument, np.ndarray) and argument.size == 1 and argument.dtype.kind == "V":
        return "s", argument.tobytes()
    if isinstance(argument, np.number | np.bool_):
        return "f" if argument.dtype.kind == "f" else "i", argument.tobytes()
    raise TypeError(
        f"unsupported kernel argument {argument!r}; a bool differs between CuPy versions"
    )


def _checked_size(name, size, limits):
    size = (*size, 1, 1)[:3]
    if any(type(n) is not int or not 1 <= n <= most for n, most in zip(size, limits, strict=True)):
        raise SimulatorError(f"{name} {size} is outside 1 to {limits}")
    return size


class RawKernel:
    def __init__(self, code, name, options=()):
        self.code, self.name, self.options = code, name, options
        self._shared_limits, self._compiled = {}, set()

    @property
    def max_dynamic_shared_size_bytes(self):
        return self._shared_limits.get(current_device(), DEFAULT_SHARED)

    @max_dynamic_shared_size_bytes.setter
    def max_dynamic_shared_size_bytes(self, size):
        if size > machine().shared_limit:
            raise SimulatorError(f"{size} bytes of shared memory are more than the device has")
        self._shared_limits[current_device()] = size

    def compile(self):
        if not machine().dry_run:
            compiler.kernel_library(self.code, self.name)
        self._compiled.add(current_device())
        machine().compile_log.append(self.name)

    def __call__(self, grid, block, args, *, shared_mem=0):
        grid, block = (
            _checked_size("grid", grid, _MOST_BLOCKS),
            _checked_size("block", block, _MOST_THREADS),
        )
        if math.prod(block) > _MOST_THREADS[0]:
            raise SimulatorError(f"block {block} has too many threads")
        if shared_mem > self.max_dynamic_shared_size_bytes:
            raise SimulatorError(
                f"{shared_mem} bytes of shared memory need max_dynamic_shared_size_bytes"
            )
        if current_device() not in self._compiled:
            self.compile()
        arrays = [argument for argument in args if isinstance(argument, ndarray)]
        stream = get_current_stream()
        entry = Launch(
            self.name, self.code, grid, block, int(shared_mem), current_device(), stream.ptr
        )
        if machine().dry_run:
            machine().launch_log.append(entry)
            return
        library = compiler.kernel_library(self.code, self.name)
        values, written = self._checked_arguments(library, args)
        stream._enqueue([array._memory for array in arrays], [array._memory for array in written])
        self._run(library, entry, values, arrays)
        machine().launch_log.append(entry)

    def _checked_arguments(self, library, args):
        count = ctypes.c_int.in_dll(library, "cudasim_signature").value
        if count != len(args):
            raise SimulatorError(f"{self.name} takes {count} arguments, not {len(args)}")
        table = (ctypes.c_int * (1 + 4 * count)).in_dll(library, "cudasim_signature")[1:]
        values, written = [], []
        for index, argument in enumerate(args):
            wanted, size, pointee, is_constant = table[4 * index : 4 * index + 4]
            kind, value = _marshalled(argument)
            if (kind, len(value)) != (chr(wanted), size):
                raise SimulatorError(
                    f"argument {index} of {self.name} is a {size}-byte {_KINDS[chr(wanted)]}, "
                    f"not a {len(value)}-byte {_KINDS[kind]}"
                )
            if kind == "p" and (argument.itemsize != pointee or not argument.flags.c_contiguous):
                raise SimulatorError(
                    f"argument {index} of {self.name} needs contiguous {pointee}-byte elements"
                )
            if kind == "p" and not is_constant:
                written.append(argument)
            values.append(value)
        if sum(map(len, values)) > _MOST_ARGUMENT_BYTES:
            raise SimulatorError("the arguments take more than 4 KiB")
        return values, written

    def _run(self, library, entry, values, arrays):
        padded = [value.ljust(-(-len(value) // 16) * 16, b"\0") for value in values]
        packed = np.frombuffer(b"".join(padded) + bytes(16), np.uint8).copy()
        start = packed.ctypes.data
        pointers = np.cumsum([start, *map(len, padded)], dtype=np.uintp)
        spans = np.array(
            [(a._data.ctypes.data, a._data.ctypes.data + a.nbytes) for a in arrays], np.uintp
        )
        ranges = (ctypes.c_size_t * 4).in_dll(library, "cudasim_ranges")
        dynamic = ctypes.addressof(
            ctypes.c_char.in_dll(compiler.runtime(), "cudasim_dynamic_shared")
        )
        shared = ranges[2:] if ranges[3] > ranges[2] else (dynamic, dynamic + entry.shared_bytes)
        launch = _Launch(
            entry=ctypes.cast(library.cudasim_entry, ctypes.c_void_p),
            arguments=pointers.ctypes.data,
            grid=entry.grid,
            block=entry.block,
            arrays=spans.ctypes.data,
            array_count=len(arrays),
            shared=tuple(shared),
            module=tuple(ranges[:2]),
            argument_bytes=(start, start + packed.size),
            count_traffic=machine().count_traffic,
            order=ORDERS.index(machine().order),
        )
        with lock:
            compiler.runtime().cudasim_run(ctypes.byref(launch))
        if launch.error:
            raise SimulatorError(f"{self.name}: {launch.error.decode()}")
        for counter in _COUNTERS:
            setattr(entry, counter, getattr(launch, counter))
