"""`fuse` and `explain`, and what plans promise: few tasks, few launches and little memory."""

import functools
import gc
import pickle
import sys
from unittest import mock

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import gpufilt
from gpufilt._calls import plans
from gpufilt._calls.entry import CATALOGUE
from gpufilt._calls.samples import sample_arguments, sample_call
from gpufilt._cli.agreement import disagreement
from gpufilt._graph import nodes
from tests.cudasim import array
from tests.processes import python
from tests.reference import assert_accurate, assert_same, noise


@gpufilt.fuse
def local_contrast(image, sigma):
    detail = image - gpufilt.gaussian(image, sigma)
    return detail / (np.sqrt(gpufilt.gaussian(detail * detail, sigma)) + 0.01)


def residue(image, channel_axis=None):
    return image - gpufilt.median(image, 3, channel_axis=channel_axis)


def contrast_by_scipy(image, sigma):
    detail = image - ndimage.gaussian_filter(image.astype(float), sigma)
    return detail / (np.sqrt(ndimage.gaussian_filter(detail * detail, sigma)) + 0.01)


def test_local_contrast(gf, rng):
    image = rng.random((50, 70), np.float32)
    result = gpufilt.to_numpy(local_contrast(gf.move(image), 2))
    assert result.dtype == np.float32
    assert_accurate(result, contrast_by_scipy(image, 2), 4)


def test_integers_wrap_round_as_in_numpy(gf, rng):
    image = noise(rng, (9, 11), "u1")
    result = gpufilt.fuse(residue)(gf.move(image))
    assert_same(gpufilt.to_numpy(result), image - ndimage.median_filter(image, 3))


@pytest.mark.parametrize("name", CATALOGUE)
def test_every_filter_can_be_fused(rng, name):
    image = noise(rng, (14, 17), "u1")
    expected = sample_call(name, image, (0, 1))
    entry = CATALOGUE[name]

    def call(image, flipped):
        options = {"axes": (0, 1), "channel_axis": None, **sample_arguments(name, (0, 1))}
        images = [image, flipped][: entry.images] or [gpufilt.laplacian_pyramid(image, 3)]
        return entry.function(*images, **options)

    assert disagreement(gpufilt.fuse(call)(image, image[::-1]), expected, image) is None


def test_ndimage_and_pipelines_can_be_fused(rng):
    image = noise(rng, (14, 17), "u1")

    def call(library, chain, x):
        return library.binary_dilation(chain(x) > 200, iterations=0, mask=library.sobel(x) > 90)

    expected = call(ndimage, lambda x: ndimage.median_filter(x, 3), image)
    assert_same(
        gpufilt.fuse(call)(gpufilt.ndimage, gpufilt.Pipeline(["median:3"]), image), expected
    )


def test_arrays_are_traced_and_the_rest_is_read_afresh(rng):
    image, weights, settings = rng.random((5, 6)), np.ones((2, 2)), {"gain": 2}
    background = np.zeros(6)

    @gpufilt.fuse
    def call(image, weights, *, bias):
        assert (image.shape, image.ndim, image.dtype) == ((5, 6), 2, np.float64)
        image += bias
        return gpufilt.correlate(image, weights) * settings["gain"] - background, image.ndim

    for _ in range(2):
        before = image.copy()
        result, constant = call(image, weights, bias=np.arange(5.0)[:, None])
        expected = ndimage.correlate(image + np.arange(5.0)[:, None], weights) * settings["gain"]
        assert_accurate(result, expected - background, 200)
        assert_same(image, before)
        assert constant == 2
        weights[0], background[1], settings["gain"] = 3, 7, 5


def test_a_fused_function_may_give_another_its_arrays_in_any_container():
    inner = gpufilt.fuse(lambda parts: parts["a"] + parts["b"][0][0])
    outer = gpufilt.fuse(lambda image: inner({"a": image, "b": [[gpufilt.maximum(image, 3)]]}))
    assert outer(np.array([1, 5, 2])).tolist() == [6, 10, 7]


def test_each_result_has_memory_of_its_own(gf):
    image = gf.move(np.arange(6.0))
    results = gpufilt.fuse(lambda x: (x, x + 1, x + 1))(image)
    for result in results[:2]:
        result[...] = 0
    assert gpufilt.to_numpy(results[2]).tolist() == [1, 2, 3, 4, 5, 6]
    assert gpufilt.to_numpy(image).tolist() == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize("shape", [(), (0,), (3, 0)])
def test_scalars_and_empty_arrays(gf, shape):
    image = np.full(shape, 3, "f4")
    result = gpufilt.fuse(lambda x: gpufilt.mean(x, 3) * 2 + x)(gf.move(image))
    assert_same(gpufilt.to_numpy(result), np.full(shape, 9, "f4"))


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda x: x if x > 0 else -x, "branching"),
        (lambda x: max(x, 0), "branching"),
        (lambda x: x[1:], "slicing"),
        (lambda x: x.sum(), "sum"),
        (lambda x: x.T, r"\.T"),
        (np.median, "median"),
        (np.add.reduce, "add.reduce"),
        (lambda x: x @ x, "matmul"),
        (lambda x: np.add(x, 1, where=True), "where="),
        (lambda x: x * 1j, "complex"),
        (lambda x: ndimage.median_filter(x, 3), "asarray"),
        (lambda x: gpufilt.mean(x, 3, out=x), "out="),
        (lambda x: gpufilt.correlate(x, x + 1), "asarray"),
        (float, "float"),
    ],
)
def test_anything_else_is_refused_by_name(function, named):
    with pytest.raises(TypeError, match=named):
        gpufilt.fuse(function)(np.ones((3, 3)))


@pytest.mark.parametrize(
    "use",
    [
        np.add,
        lambda old, _: old,
        lambda old, x: gpufilt.mean(old, 3),
        lambda old, _: old.astype("f4"),
    ],
)
def test_a_traced_array_that_was_kept_is_not_taken_for_a_later_input(use):
    kept = []
    gpufilt.fuse(lambda x: kept.append(x) or gpufilt.mean(x, 3))(np.zeros(3))
    with pytest.raises(TypeError, match="outside the call"):
        gpufilt.fuse(lambda x: use(kept[0], x))(np.ones(3))


def test_numpys_own_errors_stay():
    with pytest.raises(OverflowError, match="300"):
        gpufilt.fuse(lambda x: x + 300)(np.ones(3, "u1"))
    with pytest.raises(ValueError, match="negative integer powers"):
        gpufilt.fuse(lambda x: x ** (x - 2))(np.ones(3, "i4"))
    with pytest.raises(ValueError, match="broadcast"):
        gpufilt.fuse(np.add)(np.ones(3), np.ones(4))


def test_it_pickles_and_is_a_step(rng):
    image = noise(rng, (9, 11, 3), "u1")
    steps = ["maximum:3", gpufilt.fuse(residue), "minimum:3"]
    pickled = pickle.dumps(gpufilt.Pipeline(steps))
    assert b"gpufilt._" not in pickled
    grown = ndimage.maximum_filter(image, (3, 3, 1))
    expected = ndimage.minimum_filter(grown - ndimage.median_filter(grown, (3, 3, 1)), (3, 3, 1))
    assert_same(pickle.loads(pickled)(image, channel_axis=-1), expected)
    assert "halo: 3, 3, 0" in gpufilt.explain(gpufilt.Pipeline(steps), image, channel_axis=-1)

    decorated = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(local_contrast))))
    plane = rng.random((9, 11))
    step = functools.partial(decorated, sigma=1)
    assert_accurate(gpufilt.Pipeline([step])(plane), contrast_by_scipy(plane, 1), 1e3)


def test_a_plain_step_gets_pixels_and_may_move_them(simulator, rng):
    cp, image = simulator(), noise(rng, (9, 11), "u1")
    steps = ["maximum:3", gpufilt.to_numpy, np.fliplr, "minimum:2"]
    expected = ndimage.minimum_filter(np.fliplr(ndimage.maximum_filter(image, 3)), 2)
    assert_same(gpufilt.Pipeline(steps)(cp.asarray(image)), expected)


def test_explain(cpu):
    image = np.broadcast_to(np.float32(0), (30_000, 40_000))
    lines = gpufilt.explain(local_contrast, image, 2).splitlines()
    assert lines[2:4] == ["halo: 16, 16", "engine: cpu"]
    assert lines[4].startswith("pass 1: rows streamed, in strips of")
    wide = gpufilt.explain(local_contrast, image, 12).splitlines()
    assert wide[4].startswith("pass 1: tiles of")
    assert "B of scratch" in wide[4]
    assert [line.split()[0] for line in lines[5:]] == [
        "separable",
        "subtract,",
        "separable",
        "sqrt,",
    ]
    assert "pass 2" in gpufilt.explain(gpufilt.normalize, image)
    assert "1 before and 0 after" in gpufilt.explain(gpufilt.mean, image, 2)
    assert "each of 16 chunks" in gpufilt.explain(local_contrast, da.ones((99, 99), chunks=25), 2)
    assert "not fused" in gpufilt.explain(gpufilt.Pipeline(["mean:3", np.flip, "mean:3"]), [1, 2])


def test_a_new_sigma_or_size_keeps_the_plan(cpu, monkeypatch, rng):
    local_contrast(rng.random((35, 45)), 1.5)
    image = rng.random((30, 40))
    monkeypatch.setattr(plans, "_recorded", lambda *_: pytest.fail("planned again"))
    assert_accurate(local_contrast(image, 2.05), contrast_by_scipy(image, 2.05), 1e3)


def test_a_new_scalar_or_shape_compiles_nothing(simulator):
    cp, call = simulator(dry_run=True), gpufilt.fuse(lambda x, k: gpufilt.pad(x * k, k) + 1)
    call(cp.empty((9, 11), "f4"), 3)
    call(cp.empty((19, 31), "f4"), 5)
    assert [name for name in cp.compile_log if name != "probe"] == ["pointwise"]


@pytest.mark.parametrize(
    ("call", "launches"),
    [
        (lambda x: local_contrast(x, 2), 2),
        (lambda x: gpufilt.local_stretch(x, 9), 2),
        (lambda x: gpufilt.local_threshold(x, 9), 1),
        (lambda x: gpufilt.geometric_mean(x, 9), 2),
        (lambda x: gpufilt.gaussian(x, 2, nan_policy="omit"), 2),
        (lambda x: gpufilt.gaussian(x, 2, mode="frame"), 2),
        (lambda x: gpufilt.median(x, 3, dtype="u1"), 1),
        (lambda x: gpufilt.white_tophat(x, 5), 2),
        (gpufilt.gradient_direction, 2),
        (gpufilt.compass, 4),
        (gpufilt.normalize, 3),
        (lambda x: gpufilt.pad(x, 3, dtype="i2"), 1),
        (lambda x: gpufilt.ndimage.sobel(x, output="u1"), 2),
    ],
)
def test_arithmetic_is_inside_the_kernels(simulator, call, launches):
    cp = simulator(dry_run=True)
    image = cp.empty((400, 500), "f4")
    with mock.patch("tests.cudasim.array._unwrapped", wraps=array._unwrapped) as operands:
        call(image)
    assert len(cp.launch_log) == launches
    assert operands.call_count <= 4  # CuPy itself only looks whether the image is contiguous.


@pytest.mark.parametrize("mode", ["reflect", "wrap", "valid"])
def test_one_task_for_each_chunk(mode):
    lazy = da.ones((64, 64), chunks=16)
    steps = ["median:3", "gaussian:1", "local_stretch:5", "opening:3", "gradient_magnitude"]
    assert len(gpufilt.Pipeline(steps)(lazy, mode=mode).dask) <= 2 * 16
    assert len(local_contrast(lazy, 2).dask) == 2 * 16


def test_a_chain_longer_than_pythons_stack():
    @gpufilt.fuse
    def spread(image):
        for _ in range(600):
            image = gpufilt.maximum(image, 3) + 1
        return image

    assert spread(np.eye(1, 700, dtype="i2")).tolist() == [[601] * 601 + [600] * 99]


MEMORY = """
import resource, numpy as np, gpufilt as gf
image = np.ones({shape}, "{dtype}")
call = lambda x: {call}
call(image[:40, :40])
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
result = call(image)
print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * 1024 - result.nbytes)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="ru_maxrss is counted otherwise")
@pytest.mark.parametrize(
    ("call", "shape", "dtype"),
    [
        ("gf.local_stretch(x.T, 15, mode='frame')", (7000, 7000), "u1"),
        ("gf.gaussian(x, 3, nan_policy='omit', mode='wrap')", (4000, 4000), "f4"),
        (
            "gf.Pipeline(['median:3', 'gaussian:2'])(gf.io.Image(x, -1, alpha=True)).array",
            (3000, 3000, 4),
            "u1",
        ),
        ("gf.gradient_magnitude(x)", (250, 400, 400), "f4"),
    ],
)
def test_no_full_size_temporary(call, shape, dtype):
    script = MEMORY.format(call=call, shape=shape, dtype=dtype)
    assert int(python(script, GPUFILT_THREADS="4")) < 32e6


@pytest.mark.parametrize("make", [np.empty, lambda length: [0] * length])
def test_an_array_counts_as_it_was_when_it_was_used(make):
    def weighted(image):
        gains, total = make(4), 0
        for gain in (1, 2, 2, 3):
            gains[:] = [gain] * 4
            total = total + image * gains
        gains[:] = [0] * 4
        return total

    assert_same(gpufilt.fuse(weighted)(np.ones((4, 4))), np.full((4, 4), 8.0))


@pytest.mark.parametrize(
    "bounds", [(300, 400.5), (-1.5, 300), (np.int16(-3), 300), (None, 0.5), (2, 999)]
)
def test_clip_promotes_its_bounds_together(bounds):
    image = np.array([1, 200], "u1")
    assert_same(gpufilt.fuse(lambda x: np.clip(x, *bounds))(image), np.clip(image, *bounds))


def test_no_cache_keeps_a_large_mask_alive():
    image = np.zeros((8, 8), "f4")
    gpufilt.motion_blur(image, 500, 45)
    gpufilt.fuse(lambda x: gpufilt.motion_blur(x, 501, 45) + 1)(image)
    gc.collect()
    assert not [node for node in nodes._nodes.values() if node.is_heavy]
