"""Builds the runtime and kernels with the host's GCC, and keeps the results on disk."""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
CACHE = Path(os.environ.get("CUDASIM_CACHE") or HERE.parents[1] / "build/cudasim")
COMPILER = os.environ.get("CUDASIM_CXX", "g++")

_ENTRY = """
#line 1 "cudasim entry"
using CudasimEntry = cudasim::Kernel<decltype({name})>;
extern "C" __attribute__((visibility("hidden"))) char __ehdr_start[], _end[];
extern "C" char __start_cudasim_shared[] __attribute__((weak, visibility("hidden")));
extern "C" char __stop_cudasim_shared[] __attribute__((weak, visibility("hidden")));
#pragma GCC visibility push(default)
extern "C" {{
CudasimEntry::Signature cudasim_signature;
char* cudasim_ranges[] = {{__ehdr_start, _end, __start_cudasim_shared, __stop_cudasim_shared}};
void cudasim_entry(void** arguments) {{ CudasimEntry::Call<>::run({name}, arguments); }}
}}
"""


class CompileException(Exception):
    """Stands in for cupy.cuda.compiler.CompileException."""


def _run(command, text=None):
    done = subprocess.run(command, input=text, capture_output=True, text=True, check=False)
    if done.returncode:
        raise CompileException(done.stderr[-4000:])


def _built(text, compile_flags, link_flags):
    key = hashlib.sha256(repr((text, compile_flags, link_flags)).encode()).hexdigest()[:32]
    library = CACHE / f"{key}.so"
    if not library.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            # Two steps, since linking with -fsanitize would bring in the real sanitiser.
            source = ["-std=c++17", "-fPIC", "-pipe", "-x", "c++", "-c", "-"]
            _run([COMPILER, *compile_flags, *source, "-o", f"{folder}/a.o"], text)
            _run([COMPILER, "-shared", f"{folder}/a.o", *link_flags, "-o", f"{folder}/a.so"])
            os.replace(f"{folder}/a.so", library)
    return library


@functools.cache
def _runtime_path():
    flags = ["-O2", "-U_FORTIFY_SOURCE", "-fcf-protection=none", "-fno-semantic-interposition"]
    return _built((HERE / "runtime.cpp").read_text(), flags, ["-Wl,-Bsymbolic-functions"])


@functools.cache
def runtime():
    return ctypes.CDLL(str(_runtime_path()))


@functools.cache
def kernel_library(code, name):
    """The kernel's text, unchanged, between the device header and an entry point."""
    flags = ["-Og", "-fsanitize=thread", "--param=tsan-instrument-func-entry-exit=0", "-nostdinc"]
    flags += [
        "-fno-strict-aliasing",
        "-fno-exceptions",
        "-fno-math-errno",
        "-fno-semantic-interposition",
    ]
    if dynamic := re.search(r"extern\s+__shared__[^;]*?(\w+)\s*\[\s*\]", code):
        flags += ["-DCUDASIM_DYNAMIC_SHARED", f"-D{dynamic[1]}=cudasim_dynamic_shared"]
    text = (
        (HERE / "device.hpp").read_text().replace("#pragma once", "")
        + code
        + _ENTRY.format(name=name)
    )
    return ctypes.CDLL(str(_built(text, flags, ["-nodefaultlibs", str(_runtime_path())])))
