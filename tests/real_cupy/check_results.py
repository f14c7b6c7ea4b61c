"""NVRTC's own code for the catalogue, the drop-in and pipelines gives the right results."""

import sys

import numpy as np
import pytest
from scipy import ndimage

import gpufilt
from gpufilt._cli import bench, selftest
from gpufilt._cli.agreement import disagreement
from tests import hostgpu
from tests.processes import python
from tests.reference import assert_accurate, assert_same, noise
from tests.test_cuda import (  # noqa: F401
    test_a_transform_of_a_large_mask,
    test_arrays_that_start_anywhere,
    test_weights_on_the_device,
)
from tests.test_ndimage import FILTERS, assert_like_scipy, random_arguments
from tests.test_pipeline import STEPS, by_scipy


@pytest.mark.parametrize("check", list(selftest.checks()), ids=str)
def test_the_catalogue(cp, check):
    result, expected = check.run("cuda", "cuda:1"), check.run("portable", "cpu")
    assert disagreement(result, expected, check.image(), exact=check.is_exact) is None


@pytest.mark.parametrize("name", FILTERS)
def test_the_drop_in(cp, rng, name):
    image = noise(rng, (7, 8, 9), "u1") // 2 + 8
    image = image > 70 if name.startswith("binary") else image
    arguments = random_arguments(name, np.random.default_rng(1))
    arguments |= {"cval": 50} if "cval" in arguments else {}
    result = getattr(gpufilt.ndimage, name)(cp.asarray(image), **arguments)
    assert_like_scipy(result.get(), getattr(ndimage, name)(image, **arguments), image)


def test_a_pipeline_maps_over_both_gpus(cp, rng):
    images = [noise(rng, shape, "u1") for shape in [(9, 11, 3)] * 7 + [(5, 6, 3), (0, 4, 3)]]
    with hostgpu.counting() as work:
        results = list(gpufilt.Pipeline(STEPS).map(images, "cuda", channel_axis=-1, batch_size=2))
    assert len(work.launches) == 5 * len(STEPS)
    for result, image in zip(results, images, strict=True):
        assert_same(result, by_scipy(image))


@pytest.mark.parametrize("dtype", ["u1", "i1", "?"])
def test_pairs_of_bytes(cp, rng, dtype):
    image, options = noise(rng, (70, 132), dtype), {"mode": "constant", "cval": 1}
    result = gpufilt.median(cp.asarray(image), 3, **options)
    assert_same(result.get(), ndimage.median_filter(image, 3, **options))


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2"])
def test_conversions_round_and_saturate(cp, dtype):
    values = np.array([-1e30, -0.6, 0.5, 1.5, 254.5, 255.5, 65535.5, np.inf, np.nan], "f4")
    info = np.iinfo(dtype)
    expected = np.rint(np.nan_to_num(values)).clip(info.min, info.max).astype(dtype)
    assert_same(gpufilt.correlate(cp.asarray(values), [1], dtype=dtype).get(), expected)


class Foreign:
    """Another library's CUDA array."""

    def __init__(self, values):
        self.values = values

    def __getattr__(self, name):
        return getattr(self.values, name)

    def __array_namespace__(self, api_version=None):
        return Foreign

    def __setitem__(self, index, other):
        self.values[index] = other.values

    @staticmethod
    def from_dlpack(array):
        return Foreign(array)


@pytest.mark.parametrize("wrap", ["import", "foreign"])
@pytest.mark.parametrize("shift", [0, 3, -70])
def test_an_out_that_overlaps_through_another_import(cp, rng, wrap, shift):
    values, wrapped = noise(rng, (300, 70), "f4"), cp.from_dlpack if wrap == "import" else Foreign
    memory = cp.asarray(values)
    image, out = wrapped(memory[80:220]), wrapped(memory[80 + shift : 220 + shift])
    assert gpufilt.gaussian(image, 2, out=out) is out
    expected = ndimage.gaussian_filter(values[80:220].astype(float), 2)
    assert_accurate(memory[80 + shift : 220 + shift].get(), expected, np.abs(values).max())


def test_bench_gives_each_timing_its_share_of_a_copy(cp, cli, monkeypatch):
    monkeypatch.setattr(bench, "_COPY_BYTES", 4096)
    monkeypatch.setattr(bench, "_cases", lambda every=bench._cases: list(every())[2:3])
    monkeypatch.setitem(sys.modules, "cucim.skimage.filters", None)
    status, said = cli("bench --size 16 --seconds 0.000001 -o timings")
    lines = [line for line in said.splitlines() if "cuda:0  gpufilt  " in line]
    assert (status, len(lines), "NOT TIMED" in said) == (0, 1, False)
    assert all(line.endswith("%") for line in lines)


def on_a_card(settings, script):
    start = f"from tests import hostgpu; cp = hostgpu.install({settings})"
    return python(f"{start}\n{script}", PYTHONPATH=str(hostgpu.HERE.parents[1]))


@pytest.mark.parametrize("settings", ["capability=75, shared_limit=48 << 10", "capability=90"])
def test_other_cards(settings):
    script = """
import numpy as np, gpufilt
from scipy import ndimage
image = np.random.default_rng(0).integers(0, 2**16, (40, 52), "u2")
for size in (3, 41):
    print((gpufilt.median(cp.asarray(image), size).get() == ndimage.median_filter(image, size)).all())
"""
    assert on_a_card(settings, script).split() == ["True", "True"]


AVAILABILITY = """
import gpufilt
print(gpufilt.cuda_available(), type(gpufilt.to_device([1], "auto")).__module__)
try:
    gpufilt.to_device([1], "cuda")
except RuntimeError as error:
    print(error)
"""


def test_a_card_that_cuda_13_has_dropped():
    first, error = on_a_card("capability=70", AVAILABILITY).splitlines()
    assert first == "False numpy"
    assert "sm_70, but CUDA 13 compiles for sm_75 and later" in error


@pytest.mark.parametrize(
    "broken", ["cp.cuda.nvrtc.getSupportedArchs", "cp.cuda.compiler._NVRTCProgram.compile"]
)
def test_a_cupy_that_cannot_compile(broken):
    script = f"def missing(*_): raise OSError('no libnvrtc here')\n{broken} = missing{AVAILABILITY}"
    first, error = on_a_card("", script).splitlines()
    assert first == "False numpy"
    assert "cannot compile for it (no libnvrtc here)" in error
