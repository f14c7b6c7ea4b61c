"""Compiles CUDA source with the real NVRTC, which needs no GPU, and reads the compiler's report."""

import ctypes
import functools
import importlib.util
import re
from pathlib import Path
from typing import NamedTuple

from gpufilt._engines.cuda.source import OPTIONS

# What CuPy adds. The second is not in every version, so CUDA 12 is tried without it.
CUPY_OPTIONS = {12: ["-ftz=true"], 13: ["-ftz=true", "--device-as-default-execution-space"]}


class Compiled(NamedTuple):
    cubin: bytes
    registers: int
    local_bytes: int  # Stack and spills.
    warnings: list


def shipped(pattern):
    """A file of NVIDIA's Python packages, or None."""
    spec = importlib.util.find_spec("nvidia")
    found = [
        path
        for root in (spec.submodule_search_locations if spec else [])
        for path in Path(root).glob(pattern)
    ]
    return found[0] if found else None


@functools.cache
def _library(major):
    # NVRTC opens its builtins by name, so they have to be loaded already.
    ctypes.CDLL(str(shipped(f"*/lib/libnvrtc-builtins.so.{major}.*")))
    return ctypes.CDLL(str(shipped(f"*/lib/libnvrtc.so.{major}")))


def _fetched(library, program, what):
    size = ctypes.c_size_t()
    getattr(library, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
    buffer = ctypes.create_string_buffer(size.value)
    getattr(library, f"nvrtcGet{what}")(program, buffer)
    return buffer.raw


def compile_kernel(code, architecture, major=13):
    library, program = _library(major), ctypes.c_void_p()
    assert (
        library.nvrtcCreateProgram(
            ctypes.byref(program), code.encode(), b"kernel.cu", 0, None, None
        )
        == 0
    )
    # Without --no-cache a second compilation of the same text would report nothing.
    options = [
        *OPTIONS,
        *CUPY_OPTIONS[major],
        f"-arch=sm_{architecture}",
        "--ptxas-options=-v",
        "--no-cache",
    ]
    try:
        status = library.nvrtcCompileProgram(
            program, len(options), (ctypes.c_char_p * len(options))(*map(str.encode, options))
        )
        log = _fetched(library, program, "ProgramLog").decode()
        if status:
            raise RuntimeError(log)
        cubin = _fetched(library, program, "CUBIN")
    finally:
        library.nvrtcDestroyProgram(ctypes.byref(program))
    local = re.findall(r"(\d+) bytes (?:stack frame|spill stores|spill loads)", log)
    assert local, log
    registers = int(re.search(r"Used (\d+) registers", log)[1])
    return Compiled(cubin, registers, sum(map(int, local)), re.findall(r".*warning.*", log))


def occupancy_on_sm80(registers, shared_bytes, threads):
    """The share of a multiprocessor's 64 warps that can be resident, by NVIDIA's published limits."""
    warps = threads // 32
    by_registers = 4 * (16384 // (-(-registers // 8) * 8 * 32)) // warps
    by_shared = (164 << 10) // (-(-shared_bytes // 128) * 128 + 1024)
    return min(by_registers, by_shared, 64 // warps, 32) * warps / 64
