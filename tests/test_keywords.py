"""`mask`, masked arrays, `spacing` and `each`."""

import inspect
import pickle

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import gpufilt
from gpufilt._calls.entry import CATALOGUE
from gpufilt._calls.samples import sample_arguments, sample_call
from gpufilt._cli.agreement import disagreement
from tests import reference
from tests.reference import assert_accurate, assert_same, noise, peak

MASKABLE = [name for name, entry in CATALOGUE.items() if entry.takes_mask]
BOX, WEIGHTS = np.ones((3, 3), bool), np.array([[1.0, 0, 2], [3, 4, 1], [0, 2, 5]])


def positive_weights(name):
    if "weights" not in inspect.signature(CATALOGUE[name].function).parameters:
        return {}
    return {"weights": WEIGHTS[:2] if "separable" in name else WEIGHTS}


def among_counted(reduce, image, counted, mode="reflect", hidden=None):
    """reduce(the window's values that count, pixel)."""
    gapped = np.where(counted, image, np.nan)
    result = reference.by_window(
        lambda v, _, pixel: reduce(v, pixel), gapped, BOX, mode, 7, omit=True
    )
    return np.where(counted, result, image if hidden is None else hidden)


DEFINITIONS = {
    "mean": lambda v, _: v.mean(),
    "geometric_mean": lambda v, _: np.exp(np.log(v).mean()),
    "median": lambda v, _: np.sort(v)[len(v) // 2],
    "minimum": lambda v, _: v.min(),
    "dilate": lambda v, _: v.max(),
    "morphological_gradient": lambda v, _: np.ptp(v),
    "std": lambda v, _: v.std(),
    "local_equalize": lambda v, pixel: 255 * np.mean(v <= pixel),
    "local_stretch": lambda v, pixel: 255 * (pixel - v.min()) / (np.ptp(v) or 1),
}


@pytest.mark.parametrize("name", DEFINITIONS)
@pytest.mark.parametrize("mode", ["reflect", "constant", "shrink"])
def test_hidden_pixels_are_left_out_and_kept(gf, rng, name, mode):
    image, counted = rng.integers(1, 256, (11, 13)).astype("u1"), rng.random((11, 13)) < 0.6
    result = getattr(gf, name)(image, 3, mask=gf.move(counted), mode=mode, cval=7)
    assert_accurate(result, among_counted(DEFINITIONS[name], image, counted, mode), 255)


def test_weights_are_rescaled_for_a_mask_and_for_omitted_nan(gf, rng):
    image, counted = noise(rng, (11, 13), "f4"), rng.random((11, 13)) < 0.6
    gapped, scale = np.where(counted, image, np.nan), peak(image) * WEIGHTS.sum()
    expected = reference.correlate(gapped, WEIGHTS, omit=True)
    assert_accurate(gf.correlate(gapped, WEIGHTS, nan_policy="omit"), expected, scale)
    result = gf.convolve(image, WEIGHTS[::-1, ::-1], mask=gf.move(counted))
    assert_accurate(result, np.where(counted, expected, image), scale)
    blurred = ndimage.gaussian_filter(image * counted * 1.0, 1.2) / ndimage.gaussian_filter(
        counted * 1.0, 1.2
    )
    assert_accurate(
        gf.gaussian(image, 1.2, mask=gf.move(counted)),
        np.where(counted, blurred, image),
        peak(image),
    )


def test_each_step_of_an_opening_leaves_hidden_pixels_out(gf, rng):
    image, counted = noise(rng, (11, 13), "i2"), rng.random((11, 13)) < 0.7
    eroded = among_counted(DEFINITIONS["minimum"], image, counted, "shrink")
    expected = among_counted(DEFINITIONS["dilate"], eroded, counted, "shrink")
    assert_same(gf.opening(image, mask=gf.move(counted)), expected.astype("i2"))


@pytest.mark.parametrize("name", MASKABLE)
@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_no_result_depends_on_a_hidden_pixel_and_a_full_mask_changes_nothing(rng, name, dtype):
    image, counted = rng.integers(1, 256, (12, 14, 3)).astype(dtype), rng.random((12, 14)) < 0.8
    counted &= counted[::-1]  # A second image is the first, upside down.
    options = {"channel_axis": -1, **positive_weights(name)}
    other = np.where(counted[..., None], image, np.nan if dtype == "f4" else 0)
    results = [sample_call(name, x, (0, 1), mask=counted, **options) for x in (image, other)]
    assert_same(results[0][counted], results[1][counted])
    with gpufilt.use_engine("portable"):
        assert (
            disagreement(
                results[0], sample_call(name, image, (0, 1), mask=counted, **options), image
            )
            is None
        )
    whole = sample_call(name, image, (0, 1), mask=np.ones((12, 14), bool), **options)
    assert disagreement(whole, sample_call(name, image, (0, 1), **options), image) is None


def test_a_mask_broadcasts_and_may_be_lazy(rng):
    images, counted = noise(rng, (2, 9, 10), "f4"), rng.random((9, 10)) < 0.7
    expected = np.stack([among_counted(DEFINITIONS["median"], x, counted) for x in images])
    assert_same(gpufilt.median(images, 3, axes=(1, 2), mask=counted.astype("u1") * 255), expected)
    lazy = gpufilt.median(da.from_array(images, 4), 3, axes=(1, 2), mask=da.from_array(counted, 4))
    assert_same(lazy.compute(), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, m: gpufilt.mean(x, 3, mask=m[:4]), "mask must broadcast"),
        (lambda x, m: gpufilt.mean(x, 3, mask=m * 0.5), "mask must hold booleans"),
        (lambda x, m: gpufilt.correlate(x, -WEIGHTS, mask=m), "negative"),
        (lambda x, m: gpufilt.correlate(x, -WEIGHTS, nan_policy="omit"), "negative"),
        (lambda x, m: gpufilt.gaussian(x, 1, order=1, mask=m), "order"),
        (lambda x, m: gpufilt.guided(x, 3, 1, mask=m), "mask"),
    ],
)
def test_a_mask_that_means_nothing_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(np.ones((5, 6)), np.eye(5, 6) > 0)


def test_a_masked_array_brings_its_mask_and_comes_back_masked(rng):
    image, counted, more = noise(rng, (9, 10), "f4"), *(rng.random((2, 9, 10)) < 0.7)
    masked = np.ma.MaskedArray(image, ~counted, fill_value=-9)
    result = gpufilt.mean(masked, 3)
    assert_same(result.mask, ~counted)
    assert result.fill_value == -9
    assert not np.shares_memory(result.mask, masked.mask)
    assert_accurate(result.data, among_counted(DEFINITIONS["mean"], image, counted), peak(image))
    both = gpufilt.median(masked, 3, mask=more, mode="valid")
    assert_same(both.mask, ~counted[1:-1, 1:-1])
    assert_same(both.data, among_counted(DEFINITIONS["median"], image, counted & more)[1:-1, 1:-1])
    with pytest.raises(TypeError, match="out must be a masked array"):
        gpufilt.mean(masked, 3, out=image)
    assert gpufilt.mean(masked, 3, out=masked) is masked
    assert_same(masked.data, result.data)


def test_spacing_makes_sigmas_lengths_and_derivatives_per_unit(gf, rng):
    image, steps = noise(rng, (15, 17), "f8"), (2, 0.5)
    scale, sigmas = 16 * peak(image), (0.75, 3)
    expected = ndimage.gaussian_filter(image, sigmas, (1, 2)) / (2 * 0.25)
    assert_accurate(gf.gaussian(image, 1.5, order=(1, 2), spacing=steps), expected, scale)
    slopes = [ndimage.sobel(image, axis) / steps[axis] for axis in range(2)]
    assert_accurate(np.array(gf.gradient(image, spacing=steps)), np.array(slopes), scale)
    assert_accurate(gf.gradient_magnitude(image, spacing=steps), np.hypot(*slopes), scale)
    y, x = np.mgrid[-9:10, -30:31] * np.reshape(steps, (2, 1, 1))
    result = gf.laplacian_of_gaussian(3 * y * y + x * x, 2.5, spacing=steps, truncate=6)
    assert result[9, 30] == pytest.approx(8, 1e-4)


def test_each_is_a_loop_over_scipy(gf, rng):
    images, sigmas = noise(rng, (5, 3, 20, 23), "f4"), [0.5, 2.2, 0, 1.1, 1.1]
    blurred = np.stack(
        [
            ndimage.gaussian_filter(x * 1.0, s, axes=(1, 2))
            for x, s in zip(images, sigmas, strict=True)
        ]
    )
    assert_accurate(gf.gaussian(images, gpufilt.each(sigmas), axes=(2, 3)), blurred, peak(images))
    amounts = np.float32([1, 0.5, 2, 3, 0])
    result = gf.unsharp_mask(
        images, gpufilt.each(sigmas), gpufilt.each(gf.move(amounts)), axes=(2, 3)
    )
    assert_accurate(
        result, images + amounts.reshape(5, 1, 1, 1) * (images - blurred), 7 * peak(images)
    )


@pytest.mark.parametrize("mode", ["wrap", "constant", "shrink", "frame"])
def test_each_keeps_every_images_own_border_and_reach(gf, rng, mode):
    images, sigmas = noise(rng, (17, 14, 37, 3), "f4"), rng.uniform(0, 1.5, (17, 2))
    images[:, 7, 9] = np.nan
    options = {"mode": mode, "cval": 5, "channel_axis": -1}
    expected = [
        gpufilt.gaussian(x.astype(float), s, **options) for x, s in zip(images, sigmas, strict=True)
    ]
    result = gf.gaussian(images, gpufilt.each(sigmas), axes=(1, 2), **options)
    assert_accurate(result, np.array(expected), peak(images))


def test_each_gaussian_is_one_pass_among_other_steps_and_in_chunks(rng):
    images, sigmas = noise(rng, (5, 300, 700), "u2"), [1, 3, 0.5, 2, 1]

    def detail(x):
        return gpufilt.median(
            gpufilt.gaussian(x * 1.0, gpufilt.each(sigmas), axes=(1, 2), mode="wrap"), (1, 1, 3)
        )

    blurred = [
        ndimage.gaussian_filter(x * 1.0, s, mode="wrap")
        for x, s in zip(images, sigmas, strict=True)
    ]
    expected, fused = ndimage.median_filter(blurred, (1, 1, 3)), gpufilt.fuse(detail)
    assert_accurate(fused(images), expected, 65535)
    assert_accurate(fused(da.from_array(images, (2, 200, 400))).compute(), expected, 65535)
    assert gpufilt.explain(fused, images).count("per image 25 x 25") == 1


@pytest.mark.parametrize("name", ["gaussian", "unsharp_mask"])
def test_each_is_one_launch_and_new_sigmas_compile_nothing(simulator, name):
    cp = simulator(dry_run=True)
    for sigmas in ([0.5, 2, 1], [2.1, 0, 1.3]):
        cp.launch_log.clear(), cp.compile_log.clear()
        getattr(gpufilt, name)(cp.empty((3, 3, 224, 224), "f4"), gpufilt.each(sigmas), axes=(2, 3))
        assert len(cp.launch_log) == 1
    assert not cp.compile_log


def numeric_parameter(name):
    arguments = sample_arguments(name, (1, 2)).items()
    return next(
        (
            k
            for k, v in arguments
            if type(v) in (int, float) and k not in ("axis", "levels", "width")
        ),
        None,
    )


@pytest.mark.parametrize("name", [name for name in CATALOGUE if numeric_parameter(name)])
def test_each_serves_any_filter(rng, name):
    images, key = rng.integers(1, 256, (3, 12, 14)).astype("f4"), numeric_parameter(name)
    first = sample_arguments(name, (1, 2))[key]
    values = [first, first + (1 if key == "order" else 2) if key != "low_sigma" else 1, first]
    together = sample_call(name, images, (1, 2), **{key: gpufilt.each(values)})
    for index, value in enumerate(values):
        alone = sample_call(name, images[index], (0, 1), **{key: value})
        assert disagreement(np.array(together)[..., index, :, :], np.array(alone), images) is None


def test_each_with_masks_chunks_and_pickles(rng):
    images, counted = noise(rng, (2, 9, 10), "f4"), rng.random((2, 9, 10)) < 0.7
    sizes = pickle.loads(pickle.dumps(gpufilt.each([(1, 1), (3, 3)])))
    expected = np.stack([images[0], among_counted(DEFINITIONS["median"], images[1], counted[1])])
    assert_same(gpufilt.median(images, sizes, axes=(1, 2), mask=counted), expected)
    lazy = gpufilt.median(
        da.from_array(images, 4), sizes, axes=(1, 2), mask=da.from_array(counted, 4)
    )
    assert_same(lazy.compute(), expected)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1, 2, 3], {"axes": (1, 2)}, "each of the 2 images"),
        ([1, 2], {}, "axis 0 must be a batch"),
        ([1, 2], {"channel_axis": 0}, "axis 0 must be a batch"),
        ([1, -2], {"axes": (1, 2)}, "sigma"),
        ([0.5, 1], {"axes": (1, 2), "mode": "valid"}, "must be alike"),
    ],
)
def test_an_each_that_does_not_fit_is_refused(values, options, message):
    with pytest.raises(ValueError, match=message):
        gpufilt.gaussian(np.ones((2, 19, 19)), gpufilt.each(values), **options)
