"""The cuda engine's own concerns: each kernel, launches, traffic, devices, streams and failures."""

from unittest import mock

import numpy as np
import pytest
from scipy import ndimage

import gpufilt
from gpufilt import masks
from gpufilt._calls.entry import CATALOGUE
from gpufilt._calls.samples import sample_call
from gpufilt._cli.agreement import disagreement
from gpufilt._engines.cuda import (
    job,
    large_ranks,
    launch,
    separable,
    small_ranks,
    source,
    transforms,
)
from tests import reference
from tests.cudasim.kernel import ORDERS
from tests.cudasim.machine import machine
from tests.reference import assert_accurate, assert_same, noise, peak

DISK = masks.disk(3)
# One call for each family of kernels.
CALLS = {
    "fused": lambda x: gpufilt.gaussian(x, 1.2, axes=(0, 1)),
    "axis": lambda x: gpufilt.gaussian(x, 9, axes=(0, 1)),
    "box_rows": lambda x: gpufilt.mean(x, 131, axes=1),
    "box_columns": lambda x: gpufilt.mean(x, 257, axes=0),
    "dense": lambda x: gpufilt.mean(x, footprint=DISK, axes=(0, 1)),
    "runs": lambda x: gpufilt.maximum(x, footprint=DISK, axes=(0, 1)),
    "network": lambda x: gpufilt.median(x, 3, axes=(0, 1)),
    "box_rank": lambda x: gpufilt.median(x, 9, axes=(0, 1)),
    "sliding_rank": lambda x: gpufilt.median(x, footprint=masks.disk(5), axes=(0, 1)),
    "ridges": lambda x: gpufilt.canny(x, 200, 600, axes=(0, 1)),
    "hysteresis": lambda x: gpufilt.canny(x, 200, 600, axes=(0, 1)),
    "thin": lambda x: gpufilt.thin(x, axes=(0, 1)),
    "pointwise": lambda x: gpufilt.pad(x, 3, axes=(0, 1)),
    "reduce": lambda x: gpufilt.normalize(x, axes=(0, 1)),
    "polyphase": lambda x: gpufilt.laplacian_pyramid(x, 2, axes=(0, 1))[0],
    "non_flat": lambda x: gpufilt.rolling_ball(x, 3, axes=(0, 1)),
    "bilateral": lambda x: gpufilt.bilateral(x, 1, 60, axes=(0, 1)),
    "envelope": lambda x: gpufilt.distance(x > 9, axes=(0, 1)),
    "reconstruct": lambda x: gpufilt.fill_holes(x, axes=(0, 1)),
    "histogram": lambda x: gpufilt.clahe(x, 3, axes=(0, 1)),
    "interpolate": lambda x: gpufilt.clahe(x, 3, axes=(0, 1)),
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
    cp, image = simulator(order=order), noise(rng, (65, 70), "u1")
    if long_offsets:
        monkeypatch.setattr(job, "_LARGEST_32_BIT_SPAN", 0)
    assert disagreement(CALLS[family](cp.asarray(image)), CALLS[family](image), image) is None
    codes = [entry.code for entry in cp.launch_log if entry.name == family]
    assert {"typedef long long Index" in code for code in codes} == {long_offsets}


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
    with mock.patch.object(small_ranks, "_LARGEST_NETWORK", 0):
        assert_same(cuda.median(image, 5), ndimage.median_filter(image, 5))
    with mock.patch.multiple(large_ranks, _MOST_ON_CHIP=0, _WORKSPACE_BYTES=1):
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
    cp = simulator(count_traffic=True)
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
    if name in ("canny", "thin", "reconstruct", "fill_holes"):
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


# In float32 images, as the manual states them.
MORE_MEMORY = {
    "distance": 3,
    "wiener": 5,
    "structure_tensor_eigenvalues": 3,
    "guided": 3,
    "frangi": 7,
}


@pytest.mark.parametrize("name", CATALOGUE)
def test_memory_and_blocks_of_every_filter(simulator, name):
    cp = simulator(dry_run=True, multiprocessors=128)
    for shape, least_blocks in [((1080, 1920), 400), ((512, 512), 100)]:
        image = cp.empty(shape, "u1")
        cp.launch_log.clear()
        before = machine().peak = machine().allocated
        result = sample_call(name, image, (0, 1))
        parts = result if isinstance(result, list | tuple) else [result]
        assert max(entry.grid[0] for entry in cp.launch_log) >= least_blocks
        if CATALOGUE[name].images:  # Otherwise `sample_call` has made a pyramid too.
            assert (
                machine().peak - before - sum(part.nbytes for part in parts)
                <= 4 * MORE_MEMORY.get(name, 2) * image.size + 4096
            )


def test_a_further_scale_takes_one_volume(simulator):
    cp, peaks = simulator(dry_run=True), []
    for sigmas in ([1, 2, 3], [1, 1.5, 2, 2.5, 3, 3.5]):
        machine().peak = 0
        gpufilt.frangi(cp.empty((64, 256, 256), "f4"), sigmas)
        peaks.append(machine().peak)
    assert (peaks[1] - peaks[0]) // (4 * 64 * 256 * 256) <= 3


def test_new_sizes_and_values_compile_nothing(simulator):
    cp = simulator(dry_run=True)
    gpufilt.gaussian(cp.empty((700, 960), "u1"), 2.0, mode="mirror")
    cp.compile_log.clear()
    gpufilt.gaussian(cp.empty((3, 900, 1920), "u1"), 2.1, mode="wrap", axes=(1, 2))
    assert not cp.compile_log


@pytest.mark.parametrize("dtype", ["u1", "f4", "f8"])
def test_packs_and_tall_tiles(simulator, rng, dtype):
    """A card that is soon filled gets the tiles of a large image."""
    cp = simulator(multiprocessors=1)
    for shape, mode in [((100, 264), "constant"), ((70, 131, 3), "mirror"), ((70, 92, 3), "wrap")]:
        image, options = noise(rng, shape, dtype), {"mode": mode, "cval": 7, "axes": (0, 1)}
        resident, exact, scale = cp.asarray(image), image.astype(float), peak(image)
        blurred = ndimage.gaussian_filter(exact, 2.3, **options)
        assert_accurate(gpufilt.gaussian(resident, 2.3, **options).get(), blurred, scale)
        halved = gpufilt.gaussian_pyramid(resident, 2, sigma=2.3, **options)[1]
        assert_accurate(halved.get(), blurred[::2, ::2], scale)
        options["origin"] = 2, -1
        for name, size in [("maximum", (19, 14)), ("median", (5, 3))]:
            expected = getattr(ndimage, f"{name}_filter")(image, size, **options)
            assert_same(getattr(gpufilt, name)(resident, size, **options).get(), expected)


@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_arrays_that_start_anywhere(cuda, rng, dtype):
    image = noise(rng, (40, 64), dtype)
    for call in (CALLS[family] for family in ("fused", "network", "pointwise", "reduce")):
        with gpufilt.use_engine("portable"):
            expected = call(image)
        shifted = cuda.move(np.append(image[0, 0], image))[1:].reshape(image.shape)
        assert disagreement(call(shifted), expected, image) is None
    out = cuda.move(np.zeros(image.size + 1, dtype))[1:].reshape(image.shape)
    gpufilt.minimum(cuda.move(image), 3, out=out)
    assert_same(gpufilt.to_numpy(out), ndimage.minimum_filter(image, 3))


@pytest.mark.parametrize("on_chip", [True, False])
@pytest.mark.parametrize("is_box", [True, False])
@pytest.mark.parametrize("mode", ["shrink", "constant"])
def test_large_ranks_with_ties_gaps_and_edges(cuda, monkeypatch, rng, on_chip, is_box, mode):
    if not on_chip:
        monkeypatch.setattr(large_ranks, "_MOST_ON_CHIP", 0)
    image = (noise(rng, (51, 19), "f4") // 30 * 1.01).astype("f4")
    image[rng.random(image.shape) < 0.003] = np.nan
    image[36:50, :14] = np.nan
    footprint = np.ones((8, 11), bool) if is_box else rng.random((8, 11)) < 0.7
    options = {"mode": mode, "cval": 7, "origin": 1}
    for policy in ("omit", "propagate"):
        result = cuda.percentile(image, 30, footprint=footprint, nan_policy=policy, **options)
        omit = policy == "omit"
        assert_same(
            result,
            reference.ranked(lambda n: n * 30 // 100, image, footprint, omit=omit, **options),
        )
    shares = reference.share_up_to_pixel(image, footprint, **options)
    assert_accurate(cuda.local_equalize(image, footprint=footprint, **options), shares, 1)


@pytest.mark.parametrize(("multiprocessors", "blocks"), [(1, 4), (128, 6)])
def test_a_block_that_has_a_multiprocessor_to_itself(simulator, rng, multiprocessors, blocks):
    cp = simulator(multiprocessors=multiprocessors, shared_limit=99 << 10)
    image = noise(rng, (66, 99), "u2")
    result = gpufilt.median(cp.asarray(image), (61, 63)).get()
    assert_same(result, ndimage.median_filter(image, (61, 63)))
    assert [(entry.grid[0], entry.block[0]) for entry in cp.launch_log] == [(blocks, 512)]


def test_large_ranks_of_signals_and_volumes(cuda, rng):
    for shape, size, dtype in [((5000, 2), (77, 1), "i2"), ((7, 20, 23), (5, 4, 3), "i8")]:
        image = noise(rng, shape, dtype)
        assert_same(cuda.median(image, size), ndimage.median_filter(image, size))


@pytest.mark.parametrize("family", ["axis", "dense", "runs", "box_rank", "sliding_rank"])
def test_long_launches_are_split(simulator, monkeypatch, rng, family):
    cp, image = simulator(multiprocessors=2), noise(rng, (65, 70), "u1")
    monkeypatch.setattr(job, "_LONGEST_LAUNCH", 1)
    assert disagreement(CALLS[family](cp.asarray(image)), CALLS[family](image), image) is None
    assert max(entry.grid[0] for entry in cp.launch_log) == 2
    assert len(cp.launch_log) > 1


def test_a_card_with_48_kib_of_shared_memory(simulator):
    cp = simulator(dry_run=True, shared_limit=48 << 10)
    for size in (15, 41, 61, 101, 301):
        for window in ({"size": size}, {"footprint": masks.disk(size // 2)}):
            gpufilt.median(cp.empty((500, 500), "f4"), **window)
    assert 40 << 10 < max(entry.shared_bytes for entry in cp.launch_log) <= 48 << 10


@pytest.mark.parametrize("has_nan", [False, True])
def test_a_transform_of_a_large_mask(cuda, monkeypatch, rng, has_nan):
    monkeypatch.setattr(transforms, "LEAST_TAPS", 20)
    monkeypatch.setattr(transforms, "_PIECE", 3000)
    image, weights = noise(rng, (70, 90, 2), "f4"), rng.standard_normal((9, 12))
    image[50, 20, 1] = np.nan if has_nan else 0
    options = {"mode": "constant", "cval": 7, "axes": (0, 1)}
    expected = ndimage.convolve(image.astype(float), weights, **options)
    for given in (weights, cuda.move(weights)):
        result = gpufilt.convolve(cuda.move(image), given, **options)
        assert_accurate(gpufilt.to_numpy(result), expected, peak(image) * np.abs(weights).sum())
    assert "Fourier" in gpufilt.explain(gpufilt.convolve, cuda.move(image), weights, **options)


WITH_WEIGHTS = {
    "convolve": lambda x, w: gpufilt.convolve(x, w, scale=0.3, offset=2, axes=(2, 0), mode="full"),
    "correlate": lambda x, w: gpufilt.correlate(x, weights=w, axes=(0, 1), origin=1, mode="frame"),
    "convolve_separable": lambda x, w: gpufilt.convolve_separable(
        x, [w[0], w[1]], axes=(2, 1), scale=2
    ),
    "ndimage.convolve": lambda x, w: gpufilt.ndimage.convolve(
        x, w, mode="constant", cval=9, axes=(0, 2)
    ),
    "ndimage.convolve1d": lambda x, w: gpufilt.ndimage.convolve1d(x, w[0], 1, origin=1),
}


@pytest.mark.parametrize("name", WITH_WEIGHTS)
@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_weights_on_the_device(cuda, rng, name, dtype):
    image, call = noise(rng, (7, 8, 9), dtype), WITH_WEIGHTS[name]
    resident, weights = cuda.move(image), cuda.move(np.zeros((3, 4)))
    for _ in range(2):  # The second call is planned already, and must see the new values.
        values = rng.standard_normal((3, 4)) * (rng.random((3, 4)) < 0.8)
        weights[...] = cuda.move(values)
        with gpufilt.use_engine("portable"):
            expected = call(image, values)
        assert (
            disagreement(call(resident, weights), expected, image, exact=expected.dtype == "u1")
            is None
        )


@pytest.mark.parametrize("name", WITH_WEIGHTS)
def test_weights_on_the_device_are_not_downloaded_again(simulator, name):
    cp = simulator(dry_run=True)
    image, weights = cp.ones((7, 8, 9), "f4"), cp.ones((3, 4))
    WITH_WEIGHTS[name](image, weights)
    cp.transfer_log.clear(), cp.sync_log.clear()
    WITH_WEIGHTS[name](image, weights)
    assert cp.transfer_log == cp.sync_log == []


def test_weights_on_the_device_are_checked_at_first(cuda):
    with pytest.raises(ValueError, match="weights must be an array of finite numbers"):
        gpufilt.correlate(cuda.move(np.ones(5)), cuda.move(np.array([1, np.nan])))


def test_a_gpu_that_is_too_old_is_refused_with_the_reason(simulator):
    simulator(capability=70)
    assert not gpufilt.cuda_available()
    with pytest.raises(
        RuntimeError, match=r"GPU 0 is sm_70, but CUDA 13 compiles for sm_75.*cuda12"
    ):
        gpufilt.to_device([1], "cuda")
