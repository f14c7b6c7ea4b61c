"""The installed CuPy without a GPU: an interpreter runs NVRTC's PTX, and counts the work.

    cupy = hostgpu.install()  # Before anything imports CuPy. It lasts as long as the process.
    with hostgpu.counting() as work:
        gpufilt.gaussian(cupy.ones((64, 64), "f4"), 2)
    print(work.launches, work.waits, work.peak_bytes)

It needs x86-64 Linux, GCC and binutils. See docs/gpu.md.
"""

import contextlib
import ctypes
import dataclasses
import functools
import hashlib
import importlib.util
import os
import struct
import subprocess
import sys
import traceback
from pathlib import Path
from typing import NamedTuple

from tests.hostgpu import assembler, precompiled

HERE = Path(__file__).parent
CACHE = HERE.parents[1] / "build/hostgpu"
_Assemble = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p, ctypes.c_char_p)
_programs = []


class _Settings(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int32) for name in ("devices", "capability", "multiprocessors")),
        *((name, ctypes.c_int32) for name in ("shared_limit", "is_dry")),
        ("assemble", _Assemble),
    )


class _Record(ctypes.Structure):
    _fields_ = (("name", ctypes.c_char_p), ("numbers", ctypes.c_uint64 * 6))


class Launch(NamedTuple):
    """Copies and fills within the device are launches too."""

    name: str
    blocks: int
    threads: int
    shared_bytes: int
    instructions: int  # Of PTX, over all threads.
    float64_instructions: int
    bytes: int  # Distinct sectors read, plus those written: the traffic under a perfect cache.


@dataclasses.dataclass
class Work:
    launches: list = dataclasses.field(default_factory=list)
    waits: int = 0
    peak_bytes: int = 0  # Of what was allocated meanwhile, results included.


def _built():
    sources = sorted(HERE.glob("*.?pp"))
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
    library = CACHE / f"{digest[:16]}.so"
    if not library.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        flags = [
            "-std=c++20",
            "-O2",
            "-fvect-cost-model=dynamic",
            "-march=native",
            "-frounding-math",
            "-ffp-contract=off",
        ]
        flags += ["-fno-math-errno", "-fno-strict-aliasing", "-fno-semantic-interposition", "-Wall"]
        part, units = f"{library}.{os.getpid()}", [s for s in sources if s.suffix == ".cpp"]
        # CuPy opens the driver by this name, and so finds this library already loaded.
        link = ["-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "-o", part]
        subprocess.run(["g++", *flags, *units, *link], check=True)
        os.replace(part, library)
    return library


@functools.cache
def _library():
    library = ctypes.CDLL(str(_built()), ctypes.RTLD_GLOBAL)
    library.hostgpu_operation.restype = library.hostgpu_allocate.restype = ctypes.c_void_p
    library.hostgpu_operation = functools.cache(library.hostgpu_operation)
    library.hostgpu_record.restype = ctypes.POINTER(_Record)
    return library


def _settings():
    return _Settings.in_dll(_library(), "hostgpu_settings")


@_Assemble
def _assemble(text, name):
    try:
        _programs.append(assembler.assemble(_library(), text.decode(), name.decode()))
    except Exception:  # It cannot pass through the driver, which reports the failure.
        return traceback.print_exc()
    return ctypes.addressof(_programs[-1])


def _redirect_runtime():
    """CuPy links CUDA's runtime statically, so its entry points are overwritten with jumps to ours."""
    folder = Path(importlib.util.find_spec("cupy_backends").submodule_search_locations[0])
    (path,) = folder.glob("cuda/api/runtime.*.so")
    listing = subprocess.check_output(["nm", "--defined-only", path], text=True)
    offsets = {name: int(offset, 16) for offset, _, name in map(str.split, listing.splitlines())}

    def address(function):
        return ctypes.cast(function, ctypes.c_void_p).value

    base = address(ctypes.CDLL(path).PyInit_runtime) - offsets["PyInit_runtime"]
    for name, offset in offsets.items():
        if ours := getattr(_library(), f"host_{name.removesuffix('_v2')}", None):
            page, any_access = ctypes.c_void_p((base + offset) & -4096), 7
            ctypes.CDLL(None).mprotect(page, 2 * 4096, any_access)
            jump = b"\x48\xb8" + struct.pack("Q", address(ours)) + b"\xff\xe0"  # mov rax; jmp rax
            ctypes.memmove(base + offset, jump, len(jump))


@functools.cache
def install(devices=1, capability=89, multiprocessors=128, shared_limit=99 << 10):
    """CuPy, on cards like an RTX 4090 by default."""
    assert "cupy" not in sys.modules, "CuPy has already looked for the real driver"
    os.environ.update(CUPY_COMPILE_WITH_PTX="1", CUPY_ACCELERATORS="")
    os.environ["CUPY_CACHE_DIR"] = str(CACHE / "ptx")
    settings = _settings()
    settings.devices, settings.capability, settings.assemble = devices, capability, _assemble
    settings.multiprocessors, settings.shared_limit = multiprocessors, shared_limit
    _redirect_runtime()
    cupy = importlib.import_module("cupy")
    precompiled.replace_in(cupy)
    return cupy


@contextlib.contextmanager
def dry():
    """Nothing executes, so any size will do. Launches, waits and memory are still counted."""
    _settings().is_dry = True
    try:
        yield
    finally:
        _settings().is_dry = False


@contextlib.contextmanager
def counting():
    """Gives the `Work` that is done within the block, once that has ended."""
    cupy, library, work, held = sys.modules["cupy"], _library(), Work(), {}

    class Watcher(cupy.cuda.MemoryHook):
        def malloc_postprocess(self, pmem_id, mem_size, **_):
            held[pmem_id] = mem_size
            work.peak_bytes = max(work.peak_bytes, sum(held.values()))

        def free_postprocess(self, pmem_id, **_):
            held.pop(pmem_id, None)

    waits = ctypes.c_uint64.in_dll(library, "hostgpu_waits")
    first, waited = library.hostgpu_record_count(), waits.value
    with Watcher():
        yield work
    work.waits = waits.value - waited
    for index in range(first, library.hostgpu_record_count()):
        record = library.hostgpu_record(index).contents
        *numbers, sectors = record.numbers
        work.launches.append(Launch(record.name.decode(), *numbers, 32 * sectors))
