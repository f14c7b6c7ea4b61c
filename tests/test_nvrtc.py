"""The kernels under the real compiler: they build for each architecture, and the tuned ones stay tuned."""

import os

import numpy as np
import pytest

import gpufilt
from gpufilt._engines.cuda import job, source
from tests import nvrtc, sass
from tests.engines import ENGINES
from tests.reference import TYPES
from tests.test_ufuncs import UFUNCS
from tests.tuned import RANK_FAMILIES, TUNED, UNTUNED, Tuned, launches

pytestmark = pytest.mark.skipif(
    "cuda-simulated" not in ENGINES, reason="the cuda engine is not under test"
)
TARGETS = [(75, 13), (90, 13), (120, 13), (80, 12)]


def check(entry, architecture, major):
    compiled = nvrtc.compile_kernel(entry.code, architecture, major)
    assert compiled.cubin.startswith(b"\x7fELF")
    assert compiled.local_bytes == 0, f"{entry.name} uses local memory on sm_{architecture}"
    return compiled


@pytest.mark.parametrize("tuned", TUNED, ids=str)
def test_tuned_kernels_keep_their_occupancy_and_their_loads_in_flight(tuned):
    for entry in launches(tuned):
        compiled = check(entry, 80, 13)
        occupancy = nvrtc.occupancy_on_sm80(compiled.registers, entry.shared_bytes, entry.block[0])
        assert occupancy >= (0.25 if entry.name in RANK_FAMILIES else 0.5)
        # These gather single elements, whatever their width.
        width = 1 if entry.name in ("box_rank", "sliding_rank", "thin") else 4
        assert sass.loads_in_flight(compiled.cubin, width) >= 4, entry.name


@pytest.mark.parametrize(("between", "loads"), [("", 4), ("out[i] = sum;", 1)])
def test_serial_loads_are_noticed(between, loads):
    code = f"""extern "C" __global__ void loads(const int* in, int* out) {{
        int sum = 0;
        for (int i = 0; i < 4; ++i) {{ sum += in[64 * i]; {between} }}
        out[9] = sum;
    }}"""
    assert sass.loads_in_flight(nvrtc.compile_kernel(code, 80).cubin) == loads


def first_of_each_family():
    """The heaviest on registers; with GPUFILT_TEST_ALL_KERNELS, every tuned call."""
    chosen = [
        "gaussian 2, float64",
        "gaussian 8, uint8",
        "correlate 5x5, float64",
        "mean 301, float32",
        "median 3, uint8",
        "median, disk 10, float32",
        "erosion, disk 10, float64",
    ]
    chosen += ["median 7, float32", "median 31, float64", "canny, uint8", "thinning, uint8"]
    chosen += ["normalize, uint8", "local stretch 9, uint8"]
    return UNTUNED + [
        tuned
        for tuned in TUNED
        if str(tuned) in chosen or os.environ.get("GPUFILT_TEST_ALL_KERNELS")
    ]


def test_every_family_is_compiled_for_every_target():
    assert {entry.name for tuned in first_of_each_family() for entry in launches(tuned)} == set(
        source.FAMILIES
    )


@pytest.mark.parametrize(("architecture", "major"), TARGETS)
@pytest.mark.parametrize("tuned", first_of_each_family(), ids=str)
def test_each_architecture_and_cuda_12(tuned, architecture, major):
    for entry in launches(tuned, architecture):
        check(entry, architecture, major)


@pytest.mark.parametrize("dtype", TYPES, ids=str)
def test_every_type_compiles_with_64_bit_offsets(monkeypatch, dtype):
    monkeypatch.setattr(job, "_LARGEST_32_BIT_SPAN", 0)

    def call(x):
        return gpufilt.correlate(x, np.eye(2), dtype=dtype), gpufilt.median(x, 3, nan_policy="omit")

    assert all(
        nvrtc.compile_kernel(entry.code, 80).registers
        for entry in launches(Tuned("", call, dtype, (9, 9)))
    )


@pytest.mark.parametrize(("dtype", "major"), [("u1", 12), ("i8", 13), ("f2", 13), ("f8", 12)])
def test_every_ufunc_compiles(dtype, major):
    @gpufilt.fuse
    def call(x):
        takes = [
            f
            for f in UFUNCS
            if x.dtype.kind != "f" or "ff" in "".join(f.types) or "f->" in "".join(f.types)
        ]
        takes = [
            f for f in takes if x.dtype.kind != "i" or f is not np.power
        ]  # It would look at x.
        return [f(*[x, x + 1][: f.nin]) for f in takes] + [x.astype(t) for t in TYPES]

    for entry in launches(Tuned("", call, dtype, (9, 9))):
        assert nvrtc.compile_kernel(entry.code, 80, major).registers


def test_a_spill_is_noticed():
    code = """extern "C" __global__ void spill(int* x) {
        int a[99] = {};
        for (int i = 0; i < x[0]; ++i) a[x[i]] += i;
        x[0] = a[x[1]];
    }"""
    assert nvrtc.compile_kernel(code, 80).local_bytes > 0
