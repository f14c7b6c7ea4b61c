"""A plan that is used again gives what a fresh one gives, and is used again for new sizes and numbers."""

import contextlib
import functools
import inspect
import math
import os
import zlib
from unittest import mock

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import gpufilt
from gpufilt._calls import plans
from gpufilt._calls.entry import CATALOGUE
from gpufilt._calls.samples import drawn_arguments, sample_images
from gpufilt._cli.agreement import disagreement
from gpufilt._engines.cpu import extension
from tests.reference import assert_accurate, assert_same, noise

needs_kernels = pytest.mark.skipif(bool(extension.obstacle()), reason="there is no cpu engine")
STEPS = int(os.environ.get("GPUFILT_TEST_EXAMPLES", "40"))
# Either side of the fixed lengths, of a vector, and of the length at which an axis becomes a row.
LENGTHS = [0, 1, 2, 4, 5, 6, 16, 21, 22, 63, 64, 65, 130]
# Among them are sigmas of no radius, of the next radius, beyond fixed point and beyond the image.
NUMBERS = [
    0.0,
    -0.0,
    1e-20,
    0.12,
    0.125,
    0.5,
    0.625,
    1.0,
    2,
    4.1,
    4.2,
    6,
    22.0,
    -1.5,
    -7,
    1e35,
    1e300,
]
NUMBERS += [math.nan, math.inf, np.float32(1.5), np.float64(0.75)]
MODES = ["reflect", "constant", "wrap", "shrink", "valid", "frame"]
# These set the side of a window that is not separable, or a count of passes.
COSTLY = ("radius", "sigma_space", "truncate", "sigmas")


@contextlib.contextmanager
def afresh():
    """Plans are made from plain values, and are neither looked up nor kept."""

    def planned(key, variables, build, otherwise, *shortcut):
        return otherwise()[0]

    with mock.patch.multiple(plans, planned=planned, take=lambda *call: None):
        yield


@contextlib.contextmanager
def recordings():
    """Gives a list with an item for each recording: None, or the error that ended it."""
    found, real = [], plans._recorded

    def recorded(*arguments):
        found.append(None)
        try:
            return real(*arguments)
        except Exception as error:
            found[-1] = error
            raise

    with mock.patch.object(plans, "_recorded", recorded):
        yield found


def outcome(call):
    try:
        result = call()
    except (ValueError, TypeError, RuntimeError, OverflowError) as error:
        return type(error), str(error)
    return list(result) if isinstance(result, list | tuple) else [result]


def assert_as_if_fresh(call, note):
    """Twice, since a repeated call takes a shorter way."""
    with afresh():
        expected = outcome(call)
    for found in (outcome(call), outcome(call)):
        if isinstance(expected, tuple) or isinstance(found, tuple):
            assert found == expected, note
            continue
        for result, wanted in zip(found, expected, strict=True):
            np.testing.assert_array_equal(
                *map(gpufilt.to_numpy, (result, wanted)), strict=True, err_msg=str(note)
            )
    return expected


def picture(rng, shape, dtype):
    """Of levels from 1 to 255. Floats are whole too, so that no engine's rounding can break a tie."""
    return rng.integers(1, 256, shape).astype(dtype)


def walk(name, rng, steps):
    """Shapes and arguments that change a little at a time, and now and then cross a boundary."""
    parameters = inspect.signature(CATALOGUE[name].function).parameters
    channels = (3,) if name == "to_gray" or rng.random() < 0.4 else ()
    fixed = {"axes": (0, 1)} | ({"channel_axis": -1} if channels else {})
    for step in range(steps):
        if step % 10 == 0 and "mode" in parameters:
            fixed["mode"] = str(rng.choice(MODES))
        shape = [int(rng.integers(20, 30)), int(rng.integers(66, 90))]
        arguments = drawn_arguments(name, (0, 1), rng) | fixed
        if "cval" in parameters:
            arguments["cval"] = [9, 200, 7.5, 300][rng.choice(4, p=[0.6, 0.2, 0.1, 0.1])]
        if rng.random() < 0.3:
            shape[rng.integers(2)] = int(rng.choice(LENGTHS))
        reals = [key for key, value in arguments.items() if type(value) is float]
        is_ordinary = not reals or rng.random() < 0.6
        if not is_ordinary:
            key, number = str(rng.choice(reals)), NUMBERS[rng.integers(len(NUMBERS))]
            arguments[key] = min(number, 4.2) if key in COSTLY and number < 1e30 else number
        elif "size" in arguments and rng.random() < 0.3:
            arguments["size"] = int(rng.choice([1, 2, 5, 7]))
        yield (*shape, *channels), arguments, is_ordinary


def check_a_walk(name, dtype, steps):
    rng = np.random.default_rng([zlib.crc32(name.encode()), ord(dtype[0]), STEPS])
    for shape, arguments, is_ordinary in walk(name, rng, steps):
        images = sample_images(name, picture(rng, shape, dtype), (0, 1))
        call = functools.partial(CATALOGUE[name].function, *images, **arguments)
        found = assert_as_if_fresh(call, (shape, arguments))
        with gpufilt.use_engine("portable"):
            expected = outcome(call)
        if isinstance(expected, tuple) or isinstance(found, tuple):
            assert found == expected, (shape, arguments)
        elif is_ordinary:  # The stated accuracy is for those.
            assert disagreement(found, expected, 255) is None, (shape, arguments)


@needs_kernels
@pytest.mark.parametrize("dtype", ["u1", "f4"])
@pytest.mark.parametrize("name", CATALOGUE)
def test_every_filter_across_the_boundaries(name, dtype):
    check_a_walk(name, dtype, STEPS // 4 if name == "richardson_lucy" else STEPS)


def launches(cp, call):
    """All that a GPU would be told to do."""
    cp.launch_log.clear()
    result = outcome(call)
    told = [(entry.name, entry.grid, entry.block, entry.shared_bytes) for entry in cp.launch_log]
    return result if isinstance(result, tuple) else (told, [(x.shape, x.dtype) for x in result])


@pytest.mark.parametrize("name", [name for name, entry in CATALOGUE.items() if entry.images])
def test_every_filter_makes_the_launches_of_a_fresh_plan(simulator, name):
    cp, rng = simulator(dry_run=True), np.random.default_rng([zlib.crc32(name.encode()), STEPS])
    for shape, arguments, _ in walk(name, rng, STEPS // 2):
        images = [cp.empty(shape, "u1") for _ in range(CATALOGUE[name].images)]
        call = functools.partial(CATALOGUE[name].function, *images, **arguments)
        with afresh():
            expected = launches(cp, call)
        assert launches(cp, call) == expected, (shape, arguments)


@pytest.mark.parametrize("name", CATALOGUE)
def test_every_filter_on_a_gpu_with_new_sizes_and_numbers(cuda, name):
    """Each new kernel costs the simulator a compilation, so these stay within few."""
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    channels = (3,) if name == "to_gray" else ()
    for shape in [(9, 23), (14, 37), (11, 31)]:
        images = sample_images(name, picture(rng, shape + channels, "u1"), (0, 1))
        arguments = drawn_arguments(name, (0, 1), rng)
        with gpufilt.use_engine("portable"):
            expected = CATALOGUE[name].function(*images, axes=(0, 1), **arguments)
        library = cuda.effects if hasattr(gpufilt.effects, name) else cuda
        found = getattr(library, name)(*images, axes=(0, 1), **arguments)
        assert disagreement(found, expected, 255) is None, (shape, arguments)


@needs_kernels
@pytest.mark.parametrize("name", CATALOGUE)
def test_every_filter_is_planned_only_a_few_times(rng, name):
    channels, calls = (3,) if name == "to_gray" else (), []
    for index in range(12):
        image = picture(rng, (70 + index, 290 - index, *channels), "u1")
        arguments = drawn_arguments(name, (0, 1), rng)
        images = sample_images(name, image, (0, 1))
        calls.append(functools.partial(CATALOGUE[name].function, *images, axes=(0, 1), **arguments))
    with recordings() as found:
        for call in calls:
            call()
    assert found in ([None], [None] * 2, [None] * 3)


def contrast(image, sigma, level):
    detail = image - gpufilt.gaussian(image, sigma, mode="mirror")
    detail *= level
    spread = np.sqrt(gpufilt.mean(detail * detail, 3)).clip(level, None)
    return np.where(spread > 2 * level, detail / spread, level), image.astype("i2") // int(
        7 * level + 5
    )


def pipeline(image, sigma, level):
    return gpufilt.Pipeline(
        ["median:3", functools.partial(gpufilt.unsharp_mask, sigma=sigma, amount=level)]
    )(image)


def drop_in(image, sigma, level):
    return gpufilt.ndimage.gaussian_filter(image, (sigma, level), mode="constant", cval=level)


def with_a_mask(image, sigma, level):
    return gpufilt.gaussian(image, sigma, mask=image > 100 * level)


def on_an_image(image, sigma, level):
    return gpufilt.gaussian(gpufilt.io.Image(image, nodata=100), sigma, truncate=3 + level)


def on_a_file(image, sigma, level, nodata=None):
    steps = gpufilt.Pipeline([functools.partial(gpufilt.gaussian, sigma=sigma), "median:3"])
    return steps(gpufilt.io.Image(image, None, "gray", nodata=nodata), cval=level).array


def on_a_map(image, sigma, level):
    return on_a_file(image, sigma, level, nodata=100)


ROUTES = [gpufilt.fuse(contrast), pipeline, drop_in, with_a_mask, on_an_image, on_a_file, on_a_map]


@needs_kernels
@pytest.mark.parametrize("dtype", ["u1", "f4"])
@pytest.mark.parametrize("route", ROUTES, ids=lambda route: route.__name__)
def test_every_route_across_the_boundaries(rng, route, dtype):
    for step in range(2 * STEPS):
        shape = rng.choice(LENGTHS, 2) if step % 3 == 0 else rng.integers(66, 90, 2)
        numbers = rng.uniform(0.3, 2, 2).tolist()
        if step % 4 == 0:
            numbers[0] = NUMBERS[rng.integers(len(NUMBERS))]
        image = picture(rng, (shape[0], shape[1] + 1), dtype)
        image = [image[:, 1:].copy(), image[:, 1:], image.T][rng.choice(3, p=[0.6, 0.2, 0.2])]
        assert_as_if_fresh(functools.partial(route, image, *numbers), (shape, numbers))


@needs_kernels
@pytest.mark.parametrize("route", ROUTES, ids=lambda route: route.__name__)
def test_every_route_is_planned_only_at_first(rng, route):
    def call(index):
        image = picture(rng, (80 + index, 120 - index), "f4")
        route(image, 1.5 + index / 100, 0.8 + index / 1000)

    call(0)
    with recordings() as found:
        for index in range(1, 8):
            call(index)
    assert not found


@needs_kernels
def test_the_regions_of_an_array_share_their_recipes(rng):
    image = noise(rng, (200, 600), "f4")
    chunks = (21, 23, 25, 27, 29, 31, 44), (71, 75, 79, 83, 87, 91, 114)
    with recordings() as found:
        result = gpufilt.gaussian(da.from_array(image, chunks), 1).compute(scheduler="synchronous")
    assert_accurate(result, ndimage.gaussian_filter(image.astype(float), 1), np.abs(image).max())
    assert found == [None] * len(found)
    assert len(found) <= 9  # The middle, the edges and the corners.


def test_from_direct_sums_to_transforms_and_back(cpu, rng):
    methods = set()
    for shape in [(9, 70), (200, 300), (12, 66), (150, 220), (9, 70)]:
        image, weights = noise(rng, shape, "f4"), rng.standard_normal((17, 17))
        (result,) = assert_as_if_fresh(functools.partial(cpu.correlate, image, weights), shape)
        expected = ndimage.correlate(image.astype(float), weights)
        assert_accurate(result, expected, np.abs(image).max() * np.abs(weights).sum())
        methods.add("Fourier" in gpufilt.explain(gpufilt.correlate, image, weights))
    assert methods == {False, True}


def test_weights_that_change_their_kind(cpu, rng):
    image, line = picture(rng, (30, 70), "u1"), np.array([1.0, 2, 1])
    whole, small = np.outer(line, line), rng.integers(-3, 4, (3, 3)) * 1.0
    for weights in [
        whole,
        whole / 7,
        small,
        300 * small,
        small / 3,
        0 * small,
        1e30 * small,
        whole,
    ]:
        (result,) = assert_as_if_fresh(functools.partial(cpu.correlate, image, weights), weights)
        expected = ndimage.correlate(image.astype(float), weights)
        assert_accurate(result, expected, 255 * np.abs(weights).sum())
    with pytest.raises(ValueError, match="finite"):
        cpu.correlate(image, small * np.nan)


@needs_kernels
def test_sizes_on_both_sides_of_a_tile(rng):
    steps = gpufilt.Pipeline(["maximum:3", "minimum:5", "median:3"])
    for shape in [(90, 100), (700, 1100), (1100, 700), (5, 200_000), (90, 101), (1500, 1500)]:
        image = noise(rng, shape, "u2")
        expected = ndimage.minimum_filter(ndimage.maximum_filter(image, 3), 5)
        assert_same(steps(image)[:40], ndimage.median_filter(expected[:41], 3)[:40])
        assert_as_if_fresh(functools.partial(steps, image), shape)


def test_a_fused_function_meets_each_error_where_it_is_made(cpu):
    @gpufilt.fuse
    def forgiving(image, sigma, other):
        with contextlib.suppress(ValueError):
            image = gpufilt.gaussian(image, sigma)
        with contextlib.suppress(ValueError, OverflowError):
            image = image + other
        return image * 2

    image = np.full((8, 9), 3, "u1")
    for sigma, other, level in [
        (1.5, 7, 20),
        (-1.5, 7, 20),
        (1.5, 700, 6),
        (1.5, image, 12),
        (1.5, image.T, 6),
    ]:
        assert_same(forgiving(image, sigma, other), np.full((8, 9), level, "u1"))


@needs_kernels
def test_the_cache_is_bounded_and_drops_the_least_recently_used(monkeypatch):
    monkeypatch.setattr(plans, "MOST_BYTES", 1 << 19)
    image = np.zeros((9, 9), "u1")
    footprints = [np.arange(25).reshape(5, 5) != hole for hole in range(25)]
    gpufilt.mean(image, 3)
    for footprint in footprints:
        gpufilt.maximum(image, footprint=footprint), gpufilt.minimum(image, footprint=footprint)
        assert plans.held_bytes() <= 1 << 19
        with recordings() as found:
            gpufilt.mean(image, 3)
        assert not found
    with recordings() as found:
        gpufilt.maximum(image, footprint=footprints[-1])
        assert not found
        gpufilt.maximum(image, footprint=footprints[0])
        assert found


@pytest.mark.parametrize("dtype", ["u1", "f4"])
@pytest.mark.parametrize(
    ("draw", "count", "most"),
    [
        (lambda x, rng: gpufilt.gaussian(x, rng.uniform(0.5, 2)), 150, 10),
        (lambda x, rng: gpufilt.opening(x, 5), 150, 4),
        (lambda x, rng: gpufilt.gaussian(x, rng.uniform(0.1, 6)), 300, 30),
        (lambda x, rng: gpufilt.gaussian(x, rng.uniform(0.5, 4, 2).tolist()), 1000, 30),
    ],
    ids=["small sigmas", "opening", "any sigma", "a sigma for each axis"],
)
def test_new_sizes_and_sigmas_compile_few_kernels(simulator, rng, draw, count, most, dtype):
    cp = simulator(dry_run=True, multiprocessors=108)
    for _ in range(count):
        draw(cp.empty(rng.integers(220, 500, 2).tolist(), dtype), rng)
    assert 0 < len([name for name in cp.compile_log if name != "probe"]) <= most


@pytest.mark.parametrize("sigma", [0.75, 1.25, (0.5, 2.2), (2.8, 0)])
@pytest.mark.parametrize("mode", ["reflect", "constant", "valid"])
def test_zeros_that_fill_a_mask_pass_no_nan_on(cuda, rng, sigma, mode):
    image = rng.random((40, 150), "f4")
    image[20, 70], image[3, 2] = np.nan, np.inf
    with np.errstate(invalid="ignore"):
        expected = ndimage.gaussian_filter(
            image.astype(float), sigma, mode=mode.replace("valid", "wrap")
        )
    if mode == "valid":
        radii = [int(4 * each + 0.5) for each in np.broadcast_to(sigma, 2)]
        expected = expected[tuple(slice(radius, -radius or None) for radius in radii)]
    assert_accurate(cuda.gaussian(image, sigma, mode=mode), expected, 1)
