import cv2
import numpy as np
import pytest
from scipy import ndimage, stats

from gpufilt import masks
from tests import reference
from tests.reference import MODES, PADDING, TYPES, assert_accurate, assert_same, noise, peak


@pytest.mark.parametrize("dtype", TYPES, ids=str)
@pytest.mark.usefixtures("_without_fixed_point")
def test_every_type(gf, rng, dtype):
    image = noise(rng, (45, 60), dtype)
    result = gf.gaussian(image, 1.2)
    assert result.dtype == ("f4" if dtype == "?" else dtype)
    assert_accurate(result, ndimage.gaussian_filter(image.astype(float), 1.2), peak(image))
    assert_accurate(gf.mean(image, 3), ndimage.uniform_filter(image.astype(float), 3), peak(image))


@pytest.mark.parametrize("mode", PADDING)
@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 300), (70, 1), (3, 4), (65, 225), (64, 224)], ids=str
)
def test_borders_at_awkward_sizes(gf, rng, shape, mode):
    image, options = noise(rng, shape, "f4"), {"mode": mode, "cval": -50}
    expected = ndimage.gaussian_filter(image.astype(float), 2, **options)
    assert_accurate(gf.gaussian(image, 2, **options), expected, peak(image, 50))
    expected = ndimage.uniform_filter(image.astype(float), (18, 21), origin=(-3, 2), **options)
    assert_accurate(gf.mean(image, (18, 21), origin=(-3, 2), **options), expected, peak(image, 50))


@pytest.mark.parametrize(
    ("shape", "sigma"),
    [
        ((500,), 3),
        ((9, 10, 11), (1, 0, 2)),
        ((5, 6, 7, 8), 1.2),
        ((40, 50), 9),
        ((30, 20, 70), (2, 1, 0)),
        ((2, 900), (0, 70)),
    ],
    ids=str,
)
def test_gaussian_in_n_dimensions(gf, rng, shape, sigma):
    image = noise(rng, shape, "u2")
    assert_accurate(
        gf.gaussian(image, sigma), ndimage.gaussian_filter(image.astype(float), sigma), 65535
    )


@pytest.mark.parametrize(
    ("shape", "channel_axis"),
    [((30, 90, 3), -1), ((3, 30, 40), 0), ((20, 4, 30), 1), ((9, 80, 4), 2), ((9, 12, 7), 2)],
)
@pytest.mark.usefixtures("_without_fixed_point")
def test_channels_are_independent(gf, rng, shape, channel_axis):
    image, axes = noise(rng, shape, "u1"), [a for a in range(3) if a != channel_axis % 3]
    expected = ndimage.gaussian_filter(image.astype(float), 2, axes=axes)
    assert_accurate(gf.gaussian(image, 2, channel_axis=channel_axis), expected, 255)
    expected = ndimage.uniform_filter(image.astype(float), 17, axes=axes)
    assert_accurate(gf.mean(image, 17, channel_axis=channel_axis), expected, 255)


def test_gaussian_derivatives(gf, rng):
    image = noise(rng, (30, 40), "u1")
    for order in [(0, 1), (2, 1), (3, 0)]:
        expected = ndimage.gaussian_filter(
            image.astype(float), (1.5, 2), order=order, radius=(5, 8)
        )
        result = gf.gaussian(image, (1.5, 2), order=order, radius=(5, 8), scale_normalized=True)
        assert result.dtype == "f4"
        assert_accurate(result, expected * 1.5 ** order[0] * 2 ** order[1], 255)


def test_gaussian_blur_of_opencv(gf, photograph):
    image = photograph[:80, 200:300].astype("f4")
    assert_accurate(
        gf.gaussian(image, 2, mode="mirror"),
        cv2.GaussianBlur(image.astype(float), (17, 17), 2),
        255,
    )


@pytest.mark.parametrize("mode", [*PADDING, "shrink"])
def test_windows_far_larger_than_the_image(gf, rng, mode):
    image, options = noise(rng, (3, 5), "f8"), {"mode": mode, "cval": 9}
    weights = np.outer(masks.gaussian(12), masks.gaussian(20))
    assert_accurate(
        gf.gaussian(image, (12, 20), **options),
        reference.correlate(image, weights, **options),
        peak(image),
    )
    expected = reference.correlate(image, np.full((100, 77), 1 / 7700), origin=(40, -7), **options)
    assert_accurate(gf.mean(image, (100, 77), origin=(40, -7), **options), expected, peak(image))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("omit", [False, True])
def test_modes_with_nan(gf, rng, mode, omit):
    image = noise(rng, (19, 23), "f4")
    image[2:9, 3:10], image[15, 22] = np.nan, np.nan
    options = {"mode": mode, "cval": 11}
    policy = "omit" if omit else "propagate"
    bell, disk = masks.gaussian(0.7), masks.disk(2)
    for result, weights in [
        (gf.gaussian(image, 0.7, nan_policy=policy, **options), np.outer(bell, bell)),
        (gf.mean(image, (4, 3), nan_policy=policy, **options), np.full((4, 3), 1 / 12)),
        (gf.mean(image, (16, 17), nan_policy=policy, **options), np.full((16, 17), 1 / 272)),
        (gf.mean(image, footprint=disk, nan_policy=policy, **options), disk / 13),
    ]:
        assert_accurate(
            result, reference.correlate(image, weights, omit=omit, **options), peak(image)
        )


@pytest.mark.parametrize(
    ("dtype", "value"),
    [
        ("u1", 255),
        ("u2", 65535),
        ("i2", -32768),
        ("u4", 2**32 - 1),
        ("i8", 2**62 + 1),
        ("i8", -(2**63)),
        ("u8", 2**64 - 1),
    ],
)
def test_a_constant_image_stays_constant(gf, dtype, value):
    image = np.full((20, 300), value, dtype)
    for result in [
        gf.gaussian(image, 1.2),
        gf.gaussian(image, (1, 30), mode="shrink"),
        gf.mean(image, (40, 251)),
        gf.mean(image[:, :40], footprint=masks.disk(9)),
        gf.unsharp_mask(image, 1.2, 30),
    ]:
        assert_same(result, image[:, : result.shape[1]])


@pytest.mark.parametrize(
    "window",
    [{"size": 3}, {"size": (7, 21)}, {"footprint": masks.disk(6)}],
    ids=["small", "large", "disk"],
)
def test_a_mean_does_not_drift(gf, window):
    image = np.zeros((70, 90), "f4")
    image[5, 5], image[6, 7], image[3, 9] = 1e30, np.inf, 3.3
    result = gf.mean(image, **window)
    assert np.isinf(result[6, 7])
    assert not result[13:].any()
    assert not result[:, 20:].any()


def test_worked_means(gf):
    assert gf.mean(
        np.array([[92, 78, 82], [45, 80, 130], [39, 115, 154]], float), 2, mode="valid"
    ).tolist() == [[73.75, 92.5], [69.75, 119.75]]
    image = np.array([[9, 4, 8], [7, 8, 4], [3, 2, 2]], float)
    assert gf.mean(image, 2, mode="frame").tolist() == [[0, 0, 0], [0, 7, 6], [0, 5, 4]]
    assert gf.mean(image, 2, mode="constant").tolist() == [[2.25, 3.25, 3], [4, 7, 6], [2.5, 5, 4]]
    assert gf.mean(image, 2, mode="shrink").tolist() == [[9, 6.5, 6], [8, 7, 6], [5, 5, 4]]


def test_a_mean_of_seven_removes_a_ripple_of_period_seven(gf):
    ripple = np.tile(np.array([0, 3, 9, 2, 7, 1, 6], "f4"), (3, 10))
    assert_same(gf.mean(ripple, (1, 7), mode="wrap"), np.full_like(ripple, 4))


def test_binomial_and_motion_blur(gf, rng):
    image = noise(rng, (20, 30), "f4")
    expected = ndimage.correlate(image.astype(float), np.outer([1, 2, 1], [1, 4, 6, 4, 1]) / 64)
    assert_accurate(gf.binomial(image, (3, 5)), expected, peak(image))
    for length, angle, line in [
        (5, 0, np.ones((1, 5))),
        (5, 90, np.ones((5, 1))),
        (7, 45, np.eye(5)[::-1]),
    ]:
        assert_accurate(
            gf.motion_blur(image, length, angle),
            ndimage.correlate(image.astype(float), line / 5),
            peak(image),
        )


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_geometric_mean(gf, rng, dtype):
    image = np.abs(noise(rng, (12, 14), dtype))
    image[4, 4] = 0
    with np.errstate(divide="ignore"):
        expected = ndimage.generic_filter(
            image.astype(float), stats.gmean, 3, mode="constant", cval=5
        )
    assert_accurate(gf.geometric_mean(image, 3, mode="constant", cval=5), expected, peak(image))


@pytest.mark.parametrize("size", [3, 45])
def test_a_geometric_mean_of_extreme_or_flat_values(gf, rng, size):
    for scale in (1e-30, 1, 1e30):
        image = (scale * rng.uniform(1, 9, (6, 50))).astype("f4")
        expected = np.exp(ndimage.uniform_filter(np.log(image.astype(float)), size))
        assert_accurate(gf.geometric_mean(image, size), expected, 9 * scale)
    for dtype in ("u2", "f4"):
        flat = np.repeat(rng.integers(0, 2**16, (300, 1, 1)), 4, 2).astype(dtype)
        flat[0] = 2**16 - 1
        assert_same(gf.geometric_mean(flat, size, axes=(1, 2)), flat)


def test_a_geometric_mean_of_negative_values(gf):
    assert np.isnan(gf.geometric_mean(np.array([1.0, -1, 1, 1]), 3)).tolist() == [
        True,
        True,
        True,
        False,
    ]
    with pytest.raises(ValueError, match="negative"):
        gf.geometric_mean(np.array([1, -1, 1], "i2"), 3)


def test_shrink_serves_blurs_that_are_subtracted(gf, rng):
    image = noise(rng, (9, 40), "f4")
    narrow, wide = (
        reference.correlate(image, np.outer(bell, bell), "shrink")
        for bell in map(masks.gaussian, (1.2, 5))
    )
    assert_accurate(gf.unsharp_mask(image, 1.2, mode="shrink"), 2 * image - narrow, 3 * peak(image))
    assert_accurate(
        gf.difference_of_gaussians(image, 1.2, 5, mode="shrink"), narrow - wide, 2 * peak(image)
    )


def test_sharpening(gf, rng):
    image = noise(rng, (20, 30), "u1")
    values = image.astype(float)
    assert_accurate(gf.sharpen(image, 0.5), values - 0.5 * ndimage.laplace(values), 255 * 5)
    mask = [[-1, -1, -1], [-1, 9, -1], [-1, -1, -1]]
    assert_accurate(gf.sharpen(image, 1, diagonals=True), ndimage.correlate(values, mask), 0)
    for sigma in (1.2, 5):
        expected = values + 1.5 * (values - ndimage.gaussian_filter(values, sigma))
        assert_accurate(gf.unsharp_mask(image, sigma, 1.5), expected, 255 * 4)
    expected = 2 * values - ndimage.gaussian_filter(values, 1.2)
    assert_accurate(
        gf.unsharp_mask(image, 1.2, mode="valid", dtype="f4"), expected[5:-5, 5:-5], 255 * 3
    )


@pytest.mark.parametrize("channels", [1, 2, 3, 4, 5, 8, 9, 16, 17])
@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_means_from_running_sums_for_any_number_of_channels(cpu, rng, channels, dtype):
    image = noise(rng, (23, 150, channels), dtype)
    for size, result in [((4, 9), "f4"), ((181, 181), "f8"), ((183, 181), "f8")]:
        expected = ndimage.uniform_filter(image.astype(float), (*size, 1))
        assert_accurate(cpu.mean(image, size, channel_axis=-1, dtype=result), expected, peak(image))
