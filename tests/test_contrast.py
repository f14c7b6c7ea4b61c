import numpy as np
import pytest
from scipy import ndimage

from gpufilt import masks
from tests import reference
from tests.reference import assert_accurate, assert_same, noise


@pytest.mark.parametrize("mode", ["reflect", "constant", "shrink", "valid"])
@pytest.mark.parametrize("dtype", ["u1", "i2", "f4"])
def test_local_equalize(gf, rng, mode, dtype):
    image = (noise(rng, (34, 40), dtype) // 16).astype(dtype)
    white = 1 if dtype == "f4" else np.iinfo(dtype).max
    if dtype == "f4":
        image[0, 0], image[20:, 20:23] = np.nan, [0.0, -0.0, 0.0]
    for footprint in [np.ones((3, 4), bool), masks.disk(3), np.ones((31, 33), bool)]:
        options = {"mode": mode, "cval": 3, "origin": (1, 0)}
        expected = white * reference.share_up_to_pixel(image, footprint, **options)
        assert_accurate(gf.local_equalize(image, footprint=footprint, **options), expected, white)


def test_local_equalize_in_a_volume(gf, rng):
    image = noise(rng, (7, 8, 9), "f8")
    for size in [(2, 3, 3), (7, 7, 7)]:
        assert_accurate(
            gf.local_equalize(image, size),
            reference.share_up_to_pixel(image, np.ones(size, bool)),
            1,
        )


@pytest.mark.parametrize(("dtype", "white"), [("u1", 255), ("i1", 127), ("f4", 1)])
def test_local_stretch(gf, rng, dtype, white):
    image = noise(rng, (15, 17), dtype)
    image[:6, :6] = 5
    values = image.astype(float)
    low, high = ndimage.minimum_filter(values, 3), ndimage.maximum_filter(values, 3)
    assert_accurate(
        gf.local_stretch(image, 3),
        white * (values - low) / np.where(high > low, high - low, 1),
        white,
    )


def test_local_threshold(gf, rng):
    image = noise(rng, (20, 30), "u1")
    values = image.astype(float)
    for method, level in [
        ("mean", ndimage.uniform_filter(values, 5)),
        ("median", ndimage.median_filter(values, 5)),
        ("gaussian", ndimage.gaussian_filter(values, 0.5)),
    ]:
        assert_same(gf.local_threshold(image, 5, method=method, offset=3.01), values > level - 3.01)


@pytest.mark.parametrize("method", ["mean", "median", "gaussian"])
def test_a_flat_image_is_nowhere_above_its_average(gf, method):
    assert not gf.local_threshold(np.full((12, 13), 0.7), 5, method=method).any()


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i4"])
@pytest.mark.parametrize("size", [5, 63, 71])
def test_a_threshold_tells_the_closest_means_apart_at_both_ends_of_a_type(gf, rng, dtype, size):
    limits = np.iinfo(dtype)
    for base, sign in [(limits.min, 1), (limits.max, -1)]:
        steps = sign * (rng.random((40, 90)) < 1.5 / size**2)
        sums = ndimage.correlate1d(ndimage.correlate1d(steps, np.ones(size), 0), np.ones(size), 1)
        excess = size**2 * steps - sums
        for offset in (0, 1, -1, 2 / size**2):
            result = gf.local_threshold((base + steps).astype(dtype), size, offset=offset)
            assert_same(result, excess > -round(offset * size**2))
