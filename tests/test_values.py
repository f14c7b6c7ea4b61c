"""The values at the ends of each type."""

import numpy as np
import pytest
from scipy import ndimage

import gpufilt
from gpufilt._calls.entry import CATALOGUE
from gpufilt._calls.samples import sample_call
from tests.reference import TYPES, assert_accurate, assert_same

LARGEST = float(np.finfo("f4").max)
NOT_LOCAL = {
    *(
        "blur_region",
        "clahe",
        "distance",
        "fill_holes",
        "frangi",
        "reconstruct",
        "threshold",
        "wiener",
        "tilt_shift",
        "drop_shadow",
        "deinterlace",
        "blur_transition",
        "pad",
        "mosaic",
    ),
    *("gaussian_pyramid", "laplacian_pyramid", "collapse_pyramid", "normalize", "canny", "thin"),
}


def test_the_largest_float32_does_not_overflow_on_the_way(gf):
    image = np.full((20, 40), LARGEST, "f4")
    for result in [
        gf.gaussian(image, 1.2),
        gf.gaussian(image, 9),
        gf.mean(image, 3),
        gf.mean(image, 17),
    ]:
        np.testing.assert_allclose(result, image, rtol=1e-5)


@pytest.mark.parametrize("shape", [(9, 12), (5, 6, 8)], ids=str)
def test_huge_values_cancel_before_they_overflow(gf, shape):
    flat = np.full(shape, 3e38, "f4")
    for result in [gf.sharpen(flat), gf.unsharp_mask(flat, 1), gf.unsharp_mask(flat, 7, amount=3)]:
        np.testing.assert_allclose(result, flat, rtol=1e-4)
    for result in [gf.laplacian(flat), gf.sobel(flat, -1), gf.gradient_magnitude(flat)]:
        assert_accurate(result, np.zeros(shape), 32 * 3e38)


@pytest.mark.parametrize("scale", [1e30, 1e-30])
def test_a_magnitude_neither_overflows_nor_underflows(gf, rng, scale):
    image = (rng.random((9, 11)) * scale).astype("f4")
    expected = ndimage.generic_gradient_magnitude(image.astype(float), ndimage.sobel)
    assert_accurate(gf.gradient_magnitude(image), expected, 8 * scale)


def test_subnormals_are_smoothed_on_the_cpu(cpu):
    image = np.full((9, 11), 1e-42, "f4")
    assert_same(cpu.gaussian(image, 2), image)


def test_every_float16_survives_arithmetic(gf):
    image = np.arange(2**16, dtype="u2").view("f2")
    assert_same(gf.correlate(image, [1], dtype="f4"), image.astype("f4"))
    assert_same(gf.correlate(image, [1], dtype="f2"), image)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_float16_results_round_to_nearest(gf, rng, dtype):
    values = (rng.standard_normal(3000) * 10.0 ** rng.integers(-9, 6, 3000)).astype("f4")
    values = np.append(values, [65519, 65520, 2**-25, 3 * 2**-25, 2049, 2051]).astype(dtype)
    with np.errstate(over="ignore"):
        assert_same(gf.correlate(values, [1], dtype="f2"), values.astype("f2"))


def test_negative_zero_is_kept_by_ranks(gf):
    image = np.full((5, 6), -0.0, "f4")
    assert all(
        np.signbit(result).all()
        for result in [gf.median(image, 3), gf.median(image, 9), gf.maximum(image, 3)]
    )


@pytest.mark.parametrize("name", [name for name in CATALOGUE if name not in NOT_LOCAL])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_nan_or_infinity_stays_near(gf, rng, name, value):
    image = rng.integers(1, 256, (8, 90)).astype("f4")
    spoilt = image.copy()
    spoilt[4, 45] = value
    clean, result = (
        gf.back(sample_call(name, x, (0, 1)), x) for x in map(gf.move, (image, spoilt))
    )
    far = np.abs(np.arange(90) - 45) > 20
    np.testing.assert_array_equal(np.asarray(result)[..., far], np.asarray(clean)[..., far])


@pytest.mark.parametrize(
    ("dtype", "cval"),
    [("u1", -1), ("u1", 256), ("i2", 0.5), ("i4", np.nan), ("?", 2), ("f2", 1e6), ("f4", 1e39)],
)
def test_a_cval_that_the_type_cannot_hold_is_refused_where_it_would_be_a_result(dtype, cval):
    image = np.ones((4, 5), dtype)
    for function, mode in [
        (gpufilt.median, "constant"),
        (gpufilt.erode, "constant"),
        (gpufilt.pad, "constant"),
        (gpufilt.median, "frame"),
    ]:
        with pytest.raises(ValueError, match=f"cval=.* cannot be held by {np.dtype(dtype)}"):
            function(image, 3, mode=mode, cval=cval)


def test_any_cval_takes_part_in_arithmetic(gf):
    image = np.full(5, 90, "u1")
    assert gf.mean(image, 3, mode="constant", cval=-30).tolist() == [50, 90, 90, 90, 50]
    assert gf.mean(image, 3, mode="constant", cval=1e300).tolist() == [255, 90, 90, 90, 255]
    assert np.isnan(gf.sobel(image, 0, mode="constant", cval=np.nan)).tolist() == [
        True,
        False,
        False,
        False,
        True,
    ]


def test_a_long_integer_cval_is_exact(gf):
    assert gf.maximum(np.zeros(3, "u8"), 3, mode="constant", cval=2**64 - 2).tolist() == [
        2**64 - 2,
        0,
        2**64 - 2,
    ]


@pytest.mark.parametrize("source", [t for t in TYPES if t.kind in "iu"], ids=str)
def test_dtype_saturates_between_all_integer_types(source):
    info = np.iinfo(source)
    values = [info.min, 0, 1, 100, info.max - 1, info.max]
    for target in (np.iinfo(t) for t in TYPES if t.kind in "iu"):
        expected = [min(max(value, target.min), target.max) for value in values]
        assert gpufilt.median(np.array(values, source), 1, dtype=target.dtype).tolist() == expected
