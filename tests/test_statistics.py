"""Variance and its relatives, against one window at a time in exact or float64 arithmetic."""

import statistics

import numpy as np
import pytest
from scipy import ndimage, signal
from skimage import filters

from tests import reference
from tests.reference import MODES, TYPES, assert_accurate, assert_same, noise, peak, signed_type

BOX, RING = np.ones((3, 4), bool), np.array([[1, 1, 0, 1], [1, 0, 0, 1], [0, 1, 1, 1]], bool)


def variances(image, footprint, ddof=0, **options):
    def reduce(values, used, pixel):
        return np.var(values, ddof=ddof) if len(values) > ddof else np.nan

    return reference.by_window(reduce, image.astype(float), footprint, **options)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("dtype", "footprint"), [("u1", BOX), ("f8", RING)], ids=["u1", "f8"])
def test_variance_at_each_border(gf, rng, mode, dtype, footprint):
    image, options = noise(rng, (9, 11), dtype), {"mode": mode, "cval": 7, "origin": (1, -1)}
    result = gf.variance(image, footprint=footprint, ddof=1, **options)
    assert result.dtype == signed_type(dtype)
    assert_accurate(result, variances(image, footprint, 1, **options), peak(image) ** 2)


@pytest.mark.parametrize("dtype", TYPES, ids=str)
@pytest.mark.parametrize(
    "footprint", [BOX, RING, np.ones((13, 19), bool)], ids=["box", "ring", "large"]
)
def test_std_in_each_type(cpu, rng, dtype, footprint):
    image = noise(rng, (21, 45), dtype)
    result = cpu.std(image, footprint=footprint)
    assert result.dtype == signed_type(dtype)
    assert_accurate(result, np.sqrt(variances(image, footprint)), peak(image))


@pytest.mark.parametrize(
    ("dtype", "offset"), [("u1", 254), ("u2", 65534), ("f4", 30000), ("i4", 2**30), ("f8", 1e12)]
)
def test_a_large_offset_takes_no_digits_and_flat_is_zero(gf, rng, dtype, offset):
    image = (offset + rng.integers(-1, 2, (14, 30))).astype(dtype)
    image[:, 15:] = offset - (0.1 if image.dtype.kind == "f" else 0)
    exact = reference.by_window(
        lambda values, *_: statistics.pvariance(values.tolist()),
        image,
        np.ones((5, 5), bool),
        dtype=float,
    )
    result = gf.variance(image, 5)
    np.testing.assert_allclose(result, exact, rtol=1e-3 if dtype == "f8" else 1e-4)
    assert not result[:, 17:].any()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_bright_pixel_or_a_nan_reaches_only_its_own_windows(gf, rng, dtype):
    image = noise(rng, (12, 40), dtype)
    image[2, 3], image[8, 20] = 1e15, np.nan
    for policy in ("propagate", "omit"):
        expected = np.sqrt(variances(image, BOX, omit=policy == "omit"))
        np.testing.assert_allclose(gf.std(image, (3, 4), nan_policy=policy), expected, rtol=1e-5)


@pytest.mark.parametrize(
    "size", [(1, 9), (3, 1), (2, 2), (4, 37), (31, 15), (9, 151), (153, 5)], ids=str
)
@pytest.mark.parametrize(
    ("dtype", "scale"),
    [("u1", 1), ("f4", 1), ("f4", 1e-25), ("f4", 1e30), ("f8", 1), ("f8", 1e140)],
)
def test_std_of_any_box_and_magnitude_across_tiles(cpu, rng, size, dtype, scale):
    image = noise(rng, (45, 400, 3), dtype) * scale
    exact = image.astype(float)
    mean, square = (ndimage.uniform_filter(x, size, axes=(0, 1)) for x in (exact, exact * exact))
    cpu.set_threads(4)
    assert_accurate(
        cpu.std(image, size, channel_axis=-1), np.sqrt(square - mean * mean), peak(image)
    )


def test_wiener_is_scipys_away_from_the_border(gf, rng):
    image = noise(rng, (20, 23), "f4")
    for power in (3000, 12000):
        expected = signal.wiener(image.astype(float), (3, 5), power)
        assert_accurate(
            gf.wiener(image, (3, 5), power)[1:-1, 2:-2], expected[1:-1, 2:-2], peak(image)
        )
    # With zeros outside, the default noise is SciPy's too. Each image of a batch has its own.
    both = gf.wiener(np.stack([image, image * 9]), 3, axes=(1, 2), mode="constant")
    expected = signal.wiener(image.astype(float), 3)
    assert_accurate(both / np.float32([[[1]], [[9]]]), np.stack([expected] * 2), peak(image))
    assert_same(gf.wiener(np.full((6, 7), 3.3, "f4"), 3), np.full((6, 7), 3.3, "f4"))


@pytest.mark.parametrize(
    ("method", "dtype", "options"),
    [
        ("sauvola", "u1", {}),
        ("sauvola", "u2", {"k": 0.5}),
        ("sauvola", "f4", {"k": 0.1, "r": 90}),
        ("niblack", "u1", {}),
        ("niblack", "f8", {"k": -0.3}),
    ],
)
def test_sauvola_and_niblack_are_scikit_images(gf, photograph, method, dtype, options):
    image = photograph[100:150, 200:270].astype(dtype) * np.array(
        257 if dtype == "u2" else 1, dtype
    )
    level = getattr(filters, f"threshold_{method}")(image, 15, **options)
    result = gf.local_threshold(image, 15, method=method, mode="mirror", **options)
    is_clear = abs(image - level) > 1e-5 * peak(image)
    assert is_clear.mean() > 0.99
    assert 0.1 < result.mean() < 0.95
    assert_same(result[is_clear], (image > level)[is_clear])


@pytest.mark.parametrize("method", ["sauvola", "niblack"])
def test_a_flat_page_has_no_speckle(gf, method):
    for dtype in ("u1", "f4"):
        result = gf.local_threshold(np.full((9, 40), 201.7).astype(dtype), 7, method=method, r=128)
        assert (result == (method == "sauvola")).all()


@pytest.mark.parametrize("dtype", ["u1", "i1", "i8", "f4"])
def test_outliers(gf, rng, dtype):
    image = noise(rng, (12, 13), dtype)
    median, limit = ndimage.median_filter(image, 3), peak(image) / 4
    excess = image.astype(float) - median
    for which, is_far in [
        ("both", abs(excess) > limit),
        ("bright", excess > limit),
        ("dark", -excess > limit),
    ]:
        assert is_far.any()
        assert_same(gf.remove_outliers(image, limit, which=which), np.where(is_far, median, image))


def test_an_outlier_is_beyond_the_threshold_and_not_on_it(gf):
    assert gf.remove_outliers(np.uint8([0, 0, 5, 0, 0, 6, 0, 0]), 5).tolist() == [
        0,
        0,
        5,
        0,
        0,
        0,
        0,
        0,
    ]
