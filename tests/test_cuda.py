"""The cuda engine's own concerns: each kernel, launches, traffic, devices, streams and failures."""

from unittest import mock

import numpy as np
import pytest
from scipy import ndimage

import gpufilt
from gpufilt import masks
from gpufilt._calls.catalogue import CATALOGUE
from gpufilt._calls.samples import sample_call
from gpufilt._cli.agreement import disagreement
from gpufilt._engines.cuda import launch, ranks, separable, source
from tests.cudasim.kernel import ORDERS
from tests.reference import assert_accurate, assert_same, noise

DISK = masks.disk(3)
# One call for each family of kernels.
CALLS = {
    "fused": lambda x: gpufilt.gaussian(x, 1.2, axes=(0, 1)),
    "axis": lambda x: gpufilt.gaussian(x, 9, axes=(0, 1)),
    "box_rows": lambda x: gpufilt.mean(x, 17, axes=1),
    "box_columns": lambda x: gpufilt.minimum(x, 17, axes=0),
    "dense": lambda x: gpufilt.mean(x, footprint=DISK, axes=(0, 1)),
    "runs": lambda x: gpufilt.maximum(x, footprint=DISK, axes=(0, 1)),
    "network": lambda x: gpufilt.median(x, 3, axes=(0, 1)),
    "ordinal": lambda x: gpufilt.median(x, 9, axes=(0, 1)),
    "ridges": lambda x: gpufilt.canny(x, 200, 600, axes=(0, 1)),
    "hysteresis": lambda x: gpufilt.canny(x, 200, 600, axes=(0, 1)),
    "thin": lambda x: gpufilt.thin(x, axes=(0, 1)),
    "pointwise": lambda x: gpufilt.pad(x, 3, axes=(0, 1)),
    "reduce": lambda x: gpufilt.normalize(x, axes=(0, 1)),
}


def test_every_family_has_a_call():
    assert set(CALLS) == set(source.FAMILIES)


@pytest.mark.parametrize("family", CALLS)
@pytest.mark.parametrize(
    ("order", "long_offsets"), list(zip(ORDERS, [False, False, True], strict=True))
)
def test_each_kernel_in_each_order_and_with_64_bit_offsets(
    simulator, monkeypatch, rng, family, order, long_offsets
):
    cp, image = simulator(order=order), noise(rng, (35, 70), "u1")
    if long_offsets:
        monkeypatch.setattr(launch, "_LARGEST_32_BIT_SPAN", 0)
    assert disagreement(CALLS[family](cp.asarray(image)), CALLS[family](image), image) is None
    (code,) = {
        entry.code
        for entry in cp.launch_log
        if entry.name == family and family not in ("axis", "reduce")
    } or {cp.launch_log[0].code}
    assert ("typedef long long Index" in code) == long_offsets
    assert family in [entry.name for entry in cp.launch_log]


def test_a_large_span_gets_64_bit_offsets(simulator):
    cp = simulator(dry_run=True)
    gpufilt.gaussian(cp.empty((46500, 46500), "u1"), 2)
    assert "typedef long long Index" in cp.launch_log[0].code


@pytest.mark.parametrize(
    "shape", [(63, 223), (65, 449), (33, 63, 3), (31, 129), (129, 33)], ids=str
)
def test_sizes_around_tile_edges(cuda, rng, shape):
    image = noise(rng, shape, "u1")
    for call in CALLS.values():
        result = gpufilt.to_numpy(call(cuda.move(image)))
        with gpufilt.use_engine("portable"):
            assert disagreement(result, call(image), image) is None


def test_forced_algorithms_agree(cuda, rng):
    image = noise(rng, (40, 70), "u1")
    with mock.patch.object(ranks, "_LARGEST_NETWORK", 0):
        assert_same(cuda.median(image, 5), ndimage.median_filter(image, 5))
    with mock.patch.object(ranks, "SHARED_LIMIT", 0), mock.patch.object(ranks, "_MOST_BLOCKS", 2):
        assert_same(cuda.median(image, 9), ndimage.median_filter(image, 9))
    with mock.patch.object(separable, "LARGEST_FUSED_MASK", 1):
        assert_accurate(
            cuda.gaussian(image, 2), ndimage.gaussian_filter(image.astype(float), 2), 255
        )
    with mock.patch.object(separable, "LARGEST_FUSED_BOX", 1):
        assert_same(cuda.minimum(image, 3), ndimage.minimum_filter(image, 3))
        assert_accurate(cuda.mean(image, 4), ndimage.uniform_filter(image.astype(float), 4), 255)


def test_long_masks_and_boxes(cuda, rng):
    image, weights = noise(rng, (2, 3000), "f4"), rng.random(2500)
    expected = ndimage.correlate1d(image.astype(float), weights)
    assert_accurate(
        cuda.correlate(image, weights, axes=1), expected, np.abs(image).max() * weights.sum()
    )
    assert_same(cuda.minimum(image, 2001, axes=1), ndimage.minimum_filter1d(image, 2001))


def test_a_window_of_more_than_65535_values(cuda, rng):
    image = noise(rng, (2, 3), "u1")
    padded = np.pad(image, 128, "wrap")
    expected = [[np.median(padded[y : y + 257, x : x + 257]) for x in range(3)] for y in range(2)]
    assert cuda.median(image, 257, mode="wrap").tolist() == expected


@pytest.mark.parametrize("name", ["gaussian", "median"])
def test_more_than_65535_images_in_one_launch(cuda, rng, name):
    images = noise(rng, (65600, 2, 2), "u1")
    result = getattr(cuda, name)(
        images, 3, axes=(1, 2), **{"radius": 1} if name == "gaussian" else {}
    )
    expected = getattr(ndimage, f"{name}_filter")(
        images.astype(float), 3, axes=(1, 2), **{"radius": 1} if name == "gaussian" else {}
    )
    assert_accurate(result, expected, 255)


@pytest.mark.parametrize(
    ("shape", "call", "launches"),
    [
        ((40, 50), lambda x: gpufilt.gaussian(x, 4), 1),
        ((40, 50, 3), lambda x: gpufilt.gaussian(x, 4, channel_axis=-1, mode="shrink"), 1),
        ((5, 40, 50, 4), lambda x: gpufilt.gaussian(x, 4, axes=(1, 2), mode="valid"), 1),
        ((40, 50), gpufilt.gradient_magnitude, 1),
        ((40, 50), lambda x: gpufilt.unsharp_mask(x, 2), 1),
        ((40, 50), lambda x: gpufilt.correlate(x, np.outer([1, 2, 1], [1, 0, -1])), 1),
        ((400, 500), lambda x: gpufilt.gaussian(x, 50), 2),
        ((30, 40, 50), lambda x: gpufilt.gaussian(x, 2), 2),
        ((30, 40, 50), lambda x: gpufilt.gaussian(x, 9), 3),
    ],
)
def test_launch_counts(simulator, shape, call, launches):
    cp = simulator(dry_run=True)
    call(cp.empty(shape, "u1"))
    assert len(cp.launch_log) == launches


@pytest.mark.parametrize(
    ("shape", "dtype"), [((512, 512), "f4"), ((512, 512), "f8"), ((512, 512, 3), "u1")], ids=str
)
def test_a_gaussian_moves_little_more_than_its_input_and_output(simulator, shape, dtype):
    cp = simulator()
    image = cp.zeros(shape, dtype)
    gpufilt.gaussian(image, 2, axes=(0, 1))
    (entry,) = cp.launch_log
    assert entry.bytes_written == image.nbytes
    assert image.nbytes <= entry.bytes_read <= 2 * image.nbytes


@pytest.mark.parametrize("name", CATALOGUE)
def test_a_repeated_call_stays_on_its_device_and_stream_and_waits_for_nothing(simulator, rng, name):
    cp = simulator(devices=2)
    with cp.cuda.Device(1):
        stream = cp.cuda.Stream(non_blocking=True)
        image = cp.asarray(rng.integers(0, 256, (13, 15)).astype("f4"))
        cp.cuda.get_current_stream().synchronize()
        with stream:
            sample_call(name, image, (0, 1))
            for log in (cp.launch_log, cp.compile_log, cp.transfer_log, cp.sync_log):
                log.clear()
            sample_call(name, image, (0, 1))
    assert {(entry.device, entry.stream) for entry in cp.launch_log} <= {(1, stream.ptr)}
    assert not cp.compile_log
    if name in ("canny", "thin"):
        assert {entry[:2] for entry in cp.transfer_log} == {("download", 16)}
    else:
        assert cp.transfer_log == cp.sync_log == []


@pytest.mark.parametrize("name", [name for name, entry in CATALOGUE.items() if entry.images == 1])
def test_an_array_on_another_device_than_the_current_one(simulator, rng, name):
    cp = simulator(devices=2)
    result = sample_call(
        name, gpufilt.to_device(rng.integers(0, 256, (13, 15)).astype("f4"), "cuda:1"), (0, 1)
    )
    assert {
        part.device.id for part in (result if isinstance(result, list | tuple) else [result])
    } == {1}
    assert {entry.device for entry in cp.launch_log} <= {1}


def test_a_compile_failure_is_an_error(simulator, monkeypatch):
    cp = simulator()
    monkeypatch.setattr(launch, "source_of", lambda variant: "this is no CUDA")
    with pytest.raises(
        RuntimeError, match=r"(?s)network kernel for uint8 did not compile.*selftest.*error"
    ):
        gpufilt.median(cp.zeros((4, 4), "u1"), 3)


def test_exhausted_memory_is_an_error(simulator):
    cp = simulator(memory=15_000)
    with pytest.raises(MemoryError, match=r"GPU 0 has too little free memory.*\(100, 100\)"):
        gpufilt.median(cp.zeros((100, 100), "u1"), 3)


class ForeignArray:
    """Another library's CUDA array, which works on a stream of its own."""

    def __init__(self, values, stream):
        self.values, self.stream, self.dtype, self.device = (
            values,
            stream,
            values.dtype,
            values.device,
        )

    @property
    def shape(self):
        return self.values.shape

    def __array_namespace__(self, api_version=None):
        return self

    def __dlpack_device__(self):
        return self.values.__dlpack_device__()

    def __dlpack__(self, *, stream):
        stream.wait_event(self.stream.record())
        return self.values

    def from_dlpack(self, array):
        return ForeignArray(array.__dlpack__(stream=self.stream), self.stream)

    __name__ = "foreign"


def test_another_librarys_cuda_array_reaches_the_kernels_in_stream_order(simulator, rng):
    cp, image = simulator(devices=2), noise(rng, (9, 11), "u1")
    with cp.cuda.Device(1), cp.cuda.Stream(non_blocking=True) as stream:
        foreign = ForeignArray(cp.asarray(image), stream)
    assert gpufilt.engine_for(foreign) == "cuda"
    result = gpufilt.morphological_gradient(foreign, 3)
    assert type(result) is ForeignArray
    assert not cp.sync_log
    with cp.cuda.Device(1), stream:
        assert_same(result.values.get(), ndimage.morphological_gradient(image, 3))
