"""The cpu engine's own concerns: each algorithm, tiles, threads and instruction sets."""

import itertools
import tracemalloc
from unittest import mock

import cv2
import numpy as np
import pytest
from scipy import ndimage

import gpufilt
from gpufilt import masks
from gpufilt._engines.cpu import extension, methods
from tests import reference
from tests.processes import python
from tests.reference import assert_accurate, assert_same, noise, peak

pytestmark = pytest.mark.skipif(bool(extension.obstacle()), reason="there is no cpu engine")


@pytest.mark.parametrize(
    ("method", "dtype"),
    [
        ("histogram", "u1"),
        ("histogram", "i1"),
        ("bisection", "u1"),
        ("bisection", "i1"),
        *((m, t) for m in ("network", "pivots", "ordinal") for t in ("u1", "i2", "f4", "i8")),
    ],
)
def test_each_rank_algorithm(cpu, rng, method, dtype):
    image = noise(rng, (50, 700, 2), dtype)
    with mock.patch.object(methods, "rank_method", return_value=method):
        for size, rank in [((5, 5), 12), ((4, 9), 30), ((7, 1), 2)]:
            expected = ndimage.rank_filter(image, rank, size, axes=(0, 1), mode="mirror")
            assert_same(cpu.rank(image, rank, size, channel_axis=-1, mode="mirror"), expected)
        small = image[:12, :15, 0]
        expected = reference.ranked(lambda n: n // 2, small, np.ones((5, 6), bool), mode="shrink")
        assert_same(cpu.median(small, (5, 6), mode="shrink"), expected)


@pytest.mark.parametrize("method", ["direct", "histogram", "ordinal"])
def test_each_equalisation_algorithm(cpu, rng, method):
    image = noise(rng, (45, 700), "u1")
    expected = (reference.windows(image, (5, 7), "reflect")[0] <= image[..., None, None]).mean(
        (2, 3)
    )
    with mock.patch.object(methods, "pixel_rank_method", return_value=method):
        assert_accurate(cpu.local_equalize(image, (5, 7)), 255 * expected, 255)
        # More values than a byte can count.
        small = image[:20, :70]
        shares = reference.windows(small, (23, 25), "reflect")[0] <= small[..., None, None]
        assert_accurate(cpu.local_equalize(small, (23, 25)), 255 * shares.mean((2, 3)), 255)


@pytest.mark.parametrize("side", [0, 32, 64, 128])
def test_each_transform_size(cpu, rng, side):
    image, weights = noise(rng, (70, 330), "f4"), rng.standard_normal((9, 12))
    with mock.patch.object(
        methods, "fourier_block", return_value=(side and (1, side, side, side**2)) or ()
    ):
        assert_accurate(
            cpu.correlate(image, weights),
            ndimage.correlate(image.astype(float), weights),
            peak(image) * abs(weights).sum(),
        )


def test_a_mean_of_bytes_rounds_every_possible_sum_exactly(cpu):
    for count in range(2, 258):
        # Each step along this ramp raises the window's sum by one.
        ramp = (np.arange(256 * count) // count).astype("u1")
        sums = np.arange(255 * count + 1)
        assert_same(cpu.mean(ramp, count, mode="valid"), np.round(sums / count).astype("u1"))


def test_values_that_share_their_leading_bits_are_still_sorted(cpu, rng):
    image = 1 + rng.integers(0, 3, (60, 70)) * 1e-7 + rng.random((60, 70)) * 1e-13
    image[::9, ::9] = -1e300
    assert_same(cpu.median(image, 17), ndimage.median_filter(image, 17))


@pytest.mark.parametrize("size", [181, 183, 257])
def test_large_windows_overflow_no_counter(cpu, photograph, size):
    image = photograph[:90, :100].copy()
    image[:, :70] = 200
    padded = np.pad(image, size // 2, "edge")
    points = [(0, 0), (45, 50), (89, 99), (3, 80)]
    for dtype in ("u1", "u2"):
        median, share = (
            f(image.astype(dtype), size, mode="nearest", dtype="f8")
            for f in (cpu.median, cpu.local_equalize)
        )
        for y, x in points:
            window = padded[y : y + size, x : x + size]
            assert median[y, x] == np.median(window)
            assert share[y, x] == pytest.approx(np.mean(window <= image[y, x]))


@pytest.mark.parametrize("width", [63, 257, 4099, 17001])
@pytest.mark.usefixtures("_without_fixed_point")
def test_rows_that_span_several_strips(cpu, rng, width):
    image = noise(rng, (23, width), "u1")
    values = image.astype("f4")
    assert_accurate(
        cpu.gaussian(image, 2, mode="mirror"),
        cv2.GaussianBlur(values.astype(float), (17, 17), 2),
        255,
    )
    assert_accurate(
        cpu.mean(image, 11, mode="wrap"),
        ndimage.uniform_filter(values.astype(float), 11, mode="wrap"),
        255,
    )
    halved = ndimage.gaussian_filter(values.astype(float), 1)[::2, ::2]
    assert_accurate(cpu.gaussian_pyramid(values, 2)[1], halved, 255)
    for array in (image, values):
        assert_same(cpu.median(array, 5, mode="nearest"), cv2.medianBlur(array, 5))
        assert_same(cpu.median(array, 3, mode="nearest"), cv2.medianBlur(array, 3))
        for footprint in (
            np.ones((3, 3), "u1"),
            np.ones((13, 41), "u1"),
            masks.disk(4).astype("u1"),
        ):
            assert_same(cpu.erode(array, footprint=footprint), cv2.erode(array, footprint))
    assert_same(cpu.median(image, 15, mode="nearest"), cv2.medianBlur(image, 15))


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_each_radius_that_has_loops_of_its_own(cpu, rng, channels, dtype):
    image = noise(rng, (14, 301, channels), dtype)
    for radius in (*range(1, 10), 12, 17, 24, 33):
        options = {"radius": radius, "axes": (0, 1), "mode": "constant", "cval": radius % 2 * 40}
        expected = ndimage.gaussian_filter(image.astype(float), radius, **options)
        assert_accurate(cpu.gaussian(image, radius, dtype="f4", **options), expected, peak(image))
    for sigma in (0.25, 0.5, 0.75, 1, 1.5):
        expected = ndimage.gaussian_filter(image.astype(float), sigma, axes=(0, 1))[::2, ::2]
        half = cpu.gaussian_pyramid(image, 2, sigma=sigma, channel_axis=-1, dtype="f4")[1]
        assert_accurate(half, expected, peak(image))


def test_a_sum_does_not_depend_on_where_the_image_ends(cpu, rng):
    image = noise(rng, (75, 420), "f4")
    for sigma in (1, 4.3):
        whole, part = (cpu.gaussian(x, sigma, mode="valid") for x in (image, image[:53, :99]))
        assert_same(part, whole[: part.shape[0], : part.shape[1]])


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "f4", "f8"])
def test_boxes_of_every_number_of_blocks(cpu, rng, dtype):
    # A trend keeps the extremes of tall windows apart.
    trend = np.abs(np.arange(190) - 80)[:, None] + rng.integers(0, 99, (190, 90))
    image, modes = trend.astype(dtype), ["constant", "wrap", "mirror", "nearest"]
    for height in (*range(1, 27), 32, 33, 64, 65, 72, 73, 80, 81, 150):
        origin = int(rng.integers(-(height // 2), (height + 1) // 2))
        options = {"size": (height, 3), "mode": modes[height % 4], "origin": (origin, 1)}
        assert_same(cpu.maximum(image, **options), ndimage.maximum_filter(image, **options))
        expected = ndimage.uniform_filter(image.astype(float), **options)
        assert_accurate(cpu.mean(image, **options), expected, 255)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("mode", ["constant", "wrap", "mirror"])
def test_the_ends_of_long_rows_under_three_by_three(cpu, rng, channels, mode):
    for dtype, origin in itertools.product(["u1", "f4", "f8"], [-1, 0, 1]):
        image = noise(rng, (6, 1100, channels), dtype)
        options = {"mode": mode, "cval": 9, "origin": origin, "axes": (0, 1)}
        assert_same(cpu.median(image, 3, **options), ndimage.median_filter(image, 3, **options))
        expected = ndimage.correlate(
            image.astype(float), np.outer([-1, 0, 1], [1, 2, 1]), **options
        )
        assert_accurate(cpu.sobel(image, 0, **options), expected, 8 * peak(image, 9))


def test_the_angle_of_a_faint_slope_on_a_bright_ground(cpu, rng):
    image = (1e6 + rng.random((9, 300))).astype("f4")
    expected = np.arctan2(*(ndimage.sobel(image.astype(float), axis) for axis in (0, 1)))
    assert_accurate(cpu.gradient_direction(image), expected, 0.1)


@pytest.mark.parametrize("dtype", ["u1", "i2", "f4", "f8"])
@pytest.mark.parametrize("mode", ["constant", "wrap"])
def test_wide_rows_that_are_read_in_place(cpu, rng, dtype, mode):
    image, options = noise(rng, (13, 560), dtype), {"mode": mode, "cval": 9}
    for size in range(2, 11):
        assert_same(
            cpu.median(image, size, **options), ndimage.median_filter(image, size, **options)
        )
        assert_same(
            cpu.maximum(image, size, **options), ndimage.maximum_filter(image, size, **options)
        )
        assert_accurate(
            cpu.mean(image, size, **options),
            ndimage.uniform_filter(image.astype(float), size, **options),
            peak(image),
        )


CALLS = {
    "gaussian": lambda gf, x: gf.gaussian(x, 2.5),
    "mean": lambda gf, x: gf.mean(x, (13, 6), mode="shrink"),
    "dense": lambda gf, x: gf.sharpen(x),
    "fourier": lambda gf, x: gf.correlate(x, np.arange(441.0).reshape(21, 21) % 7),
    "median": lambda gf, x: np.stack([gf.median(x, size) for size in (3, 4, 17)]),
    "erosion": lambda gf, x: gf.erode(gf.dilate(x, 9), footprint=masks.disk(3)),
    "tall mean": lambda gf, x: gf.mean(x, (90, 3), dtype="f4"),
    "magnitude": lambda gf, x: gf.gradient_magnitude(x),
    "canny": lambda gf, x: gf.canny(x, 200, 700),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_results_do_not_depend_on_the_number_of_threads(cpu, rng, name, dtype):
    image, results = noise(rng, (701, 517), dtype), []
    for threads in (1, 2, 7):
        gpufilt.set_threads(threads)
        results.append(CALLS[name](cpu, image).tobytes())
    assert len(set(results)) == 1


def test_a_2d_filter_makes_no_full_size_temporary(cpu):
    image = np.zeros((1000, 1200), "u2")[:, :1000]
    out = np.empty_like(image)
    tracemalloc.start()
    for function in (cpu.gaussian, cpu.mean, cpu.median, cpu.minimum, cpu.unsharp_mask):
        function(image, 5, out=out)
    allocated = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert allocated < image.nbytes / 4


def test_the_instruction_set_can_be_forced():
    script = "from gpufilt._engines.cpu import extension; print(extension.kernels().__name__)"
    assert python(script, GPUFILT_ISA="baseline").endswith("_baseline")
    assert python(script, GPUFILT_ISA="").endswith(extension.supported_levels()[-1])
    assert "GPUFILT_ISA" in python(script, GPUFILT_ISA="sse9", fails=True)


def test_the_kernels_refuse_what_would_be_unsafe(cpu):
    kernels = extension.kernels()

    def task(size=(3, 3), before=(1, 1), channels=1, result=1):
        return kernels.Stencil(size, before, before, (1, 1), 0, 1, channels, 1, result, 0, 0.0, 0)

    def run(stencil=None, shape=(4, 70), out=None, tile=(4, 70)):
        stencil = stencil or task()
        stencil.box_extreme(False, False)
        parts = kernels.array(0, 1, 1), kernels.stencil(0, 0, stencil)
        tiled = kernels.assembled(
            [shape, (4, 70)], (tile, True, 0, ()), (*parts, kernels.store(1, 1))
        )
        arrays = [np.ones((4, 70), "u1"), np.zeros(shape, "u1") if out is None else out]
        tiled.run(arrays, 1, False)
        return arrays[1]

    def stage(name, *arguments):
        parts = kernels.array(0, 0, 1), getattr(kernels, name)(*arguments)
        return kernels.assembled([(4, 70), (4, 71)], ((4, 70), True, 0, ()), parts)

    def program(result_type=1, channels=1, first_result=1):
        lines = [("load", 1, [0, channels]), ("add", result_type, [0, 0])]
        return kernels.program(lines, [1], first_result)

    def tiling(extent, shapes):
        model = kernels.TileModel(((extent, 1, 0, 0),), (), 0, ((1, 1),))
        return model.tiling(shapes, (1, 1))

    stage("pointwise", 0, program(), ())
    assert tiling((0, [(0, 1, 0, 0)]), [(9,)])
    assert run().all()
    ones, no_steps = np.ones(9, "u1"), np.zeros((0, 4), "i4")
    for unsafe in [
        lambda: task(before=(3, 0)),
        lambda: task(size=(2**40, 3)),
        lambda: run(task(channels=4)),
        lambda: run(out=np.empty((4, 140), "u1")[:, ::2]),
        lambda: run(out=np.empty((3, 70), "u1")),
        lambda: run(out=np.empty((4, 70), "u2")),
        lambda: run(shape=(5, 70)),
        lambda: run(tile=(0, 70)),
        lambda: stage("remap", 1, 0, [(0, 0, 1, 1), (1, 0, 1, 1)], 0, 0),
        lambda: stage("remap", 0, 0, [(0, 0, 1, 1), (2, 0, 1, 1)], 0, 0),
        lambda: stage("pointwise", 1, program(), ()),
        lambda: stage("pointwise", 0, program(result_type=10), ()),
        lambda: stage("pointwise", 0, program(channels=0), ()),
        lambda: stage("pointwise", 0, program(channels=3), ()),
        lambda: stage("pointwise", 0, program(first_result=2), ()),
        lambda: stage("pointwise", 0, program(), (np.uint8(1),)),
        lambda: stage("per_image", 0, 0, 0, task(), 1, 0),
        lambda: tiling((1, [(0, 1, 0, 0)]), [(9,)]),
        lambda: tiling((0, [(1, 1, 0, 0)]), [(9,)]),
        lambda: tiling((0, [(0, 1, 0, 0)]), [(0,)]),
        lambda: stage("concat", [0, 0], 2),
        lambda: task(result=3).box_extreme(False, False),
        lambda: task().dense(np.ones(8), 0.0, 1, ()),
        lambda: task().dense(np.ones(9), 0.0, 1, (1, 24, 24, 1024 + 24)),
        lambda: task().dense(np.ones(9), 0.0, 1, (1, 64, 64, 1024)),
        lambda: task().weighted_sum(((np.ones(2), None, 1),), False, False, 0, 0, 1, 0),
        lambda: task().bisected_rank(ones, 9),
        lambda: task().pivot_rank(ones, np.full(10, 9, "i4"), False),
        lambda: task().run_extreme(np.array([[0, 0, 2, 2]], "i4"), False, False),
        lambda: task().histogram_rank(9, 0.0),
        lambda: task().ordinal_rank(ones, np.full(10, 9, "i4"), False, 0.0),
        lambda: task().network_rank(
            ones, False, 0, no_steps, 0, np.array([[0, 99, 9, -1]], "i4"), False
        ),
    ]:
        with pytest.raises(ValueError, match=r"\w"):
            unsafe()
