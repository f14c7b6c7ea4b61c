import cv2
import numpy as np
import pytest
from scipy import ndimage, signal

from gpufilt import masks
from tests import reference
from tests.reference import PADDING, TYPES, assert_accurate, assert_same, noise, peak, signed_type


@pytest.mark.parametrize("mode", PADDING)
@pytest.mark.parametrize("name", ["correlate", "convolve"])
def test_dense_matches_scipy(gf, rng, name, mode):
    image = noise(rng, (37, 70), "f4")
    for shape, origin in [((5, 5), 0), ((4, 3), (-2, 1)), ((2, 6), (0, 2))]:
        weights = rng.standard_normal(shape)
        options = {"mode": mode, "cval": 7.5, "origin": origin}
        expected = getattr(ndimage, name)(image.astype(float), weights, **options)
        assert_accurate(
            getattr(gf, name)(image, weights, **options), expected, peak(image) * abs(weights).sum()
        )


@pytest.mark.parametrize("dtype", TYPES, ids=str)
def test_dense_result_types_scale_and_offset(gf, rng, dtype):
    image, weights = noise(rng, (9, 11), dtype), rng.standard_normal((3, 3))
    result = gf.correlate(image, weights, scale=-2, offset=3)
    assert result.dtype == signed_type(dtype)
    expected = 3 - 2 * ndimage.correlate(image.astype(float), weights)
    assert_accurate(result, expected, 2 * peak(image) * abs(weights).sum() + 3)


@pytest.mark.parametrize(
    ("shape", "window"), [((6, 7, 9), (3, 2, 3)), ((4, 3, 5, 6), (2, 3, 2, 3)), ((90,), (8,))]
)
def test_dense_in_n_dimensions(gf, rng, shape, window):
    image, weights = noise(rng, shape, "f4"), rng.standard_normal(window)
    expected = ndimage.convolve(image.astype(float), weights, mode="wrap")
    assert_accurate(
        gf.convolve(image, weights, mode="wrap"), expected, peak(image) * abs(weights).sum()
    )


def test_weights_follow_the_order_of_axes(gf, rng):
    image, weights = noise(rng, (8, 5, 9), "f4"), rng.standard_normal((2, 3))
    expected = ndimage.correlate(image.astype(float), weights.T[:, None, :])
    assert_accurate(
        gf.correlate(image, weights, axes=(2, 0)), expected, peak(image) * abs(weights).sum()
    )


@pytest.mark.parametrize(("dtype", "channels"), [("u1", 1), ("f4", 3), ("f8", 1)])
def test_large_masks(gf, rng, dtype, channels):
    side = 45 if gf.name.startswith("cuda") else 150
    image, weights = noise(rng, (side, side + 71, channels), dtype), rng.standard_normal((31, 35))
    expected = ndimage.correlate(image.astype(float), weights[..., None], mode="mirror")
    result = gf.correlate(image, weights, channel_axis=-1, mode="mirror")
    assert_accurate(result, expected, peak(image) * abs(weights).sum())


def test_a_nan_stays_local_under_a_large_mask(cpu, rng):
    image, weights = noise(rng, (300, 400), "f4"), rng.random((21, 21))
    image[40, 50], image[250, 300] = np.nan, np.inf
    expected = ndimage.correlate(image.astype(float), weights)
    assert_accurate(cpu.correlate(image, weights), expected, peak(image) * weights.sum())


def test_zero_weights_pass_no_nan_on(gf):
    image = np.ones((7, 7), "f4")
    image[3, 3] = np.nan
    for weights in [masks.cross(1).astype(float), np.outer([1, 2, 1], [-1, 0, 1])]:
        assert_same(gf.correlate(image, weights), ndimage.correlate(image, weights))


def test_filter2d(gf, photograph, rng):
    image, weights = photograph[100:160, 200:290], rng.standard_normal((5, 4))
    expected = cv2.filter2D(image, cv2.CV_64F, weights * 0.5, anchor=(0, 3), delta=9)
    result = gf.correlate(image, weights, scale=0.5, offset=9, origin=(1, -2), mode="mirror")
    assert_accurate(result, expected, 255 * abs(weights).sum())


@pytest.mark.parametrize("mode", ["full", "valid"])
def test_full_and_valid_match_scipy_signal(gf, rng, mode):
    image, weights = noise(rng, (9, 12), "f4"), rng.standard_normal((4, 3))
    scale = peak(image) * abs(weights).sum()
    assert_accurate(
        gf.convolve(image, weights, mode=mode),
        signal.convolve2d(image.astype(float), weights, mode),
        scale,
    )
    expected = signal.correlate(image.astype(float), weights, mode, "direct")
    assert_accurate(gf.correlate(image, weights, mode=mode), expected, scale)
    assert gf.correlate(image[:0], weights, mode=mode).shape == (0, expected.shape[1])


@pytest.mark.parametrize("mode", reference.MODES)
def test_separable_equals_dense(gf, rng, mode):
    image, factors = noise(rng, (5, 9, 13), "f4"), [rng.random(n) + 0.1 for n in (2, 3, 4)]
    dense = np.einsum("i,j,k", *factors)
    expected = reference.correlate(image, dense, mode, 30, (-1, 0, 1))
    options = {"mode": mode, "cval": 30, "origin": (-1, 0, 1)}
    assert_accurate(
        gf.correlate_separable(image, factors, **options), expected, peak(image) * dense.sum()
    )
    assert_accurate(gf.correlate(image, dense, **options), expected, peak(image) * dense.sum())
    dense[0, 0, 0] += 1
    expected = reference.correlate(image, dense, mode, 30, (-1, 0, 1))
    assert_accurate(gf.correlate(image, dense, **options), expected, peak(image) * dense.sum())


def test_convolve_separable_matches_scipy(gf, rng):
    image, (a, b) = noise(rng, (20, 30), "f4"), (rng.standard_normal(4), rng.standard_normal(3))
    expected = ndimage.convolve1d(
        ndimage.convolve1d(image.astype(float), a, 0, origin=1), b, 1, origin=1
    )
    assert_accurate(
        gf.convolve_separable(image, [a, b], origin=1),
        expected,
        peak(image) * abs(np.outer(a, b)).sum(),
    )


def test_two_masks_equal_their_composition(gf, rng):
    image, a, b = (
        noise(rng, (15, 17), "f8"),
        rng.standard_normal((3, 3)),
        rng.standard_normal((2, 5)),
    )
    twice = gf.convolve(gf.convolve(image, a, mode="full"), b, mode="full")
    once = gf.convolve(image, masks.compose(a, b), mode="full")
    assert_accurate(once, twice, peak(image) * abs(a).sum() * abs(b).sum())


def test_integer_results_saturate(gf):
    image = np.array([0, 10, 200, 255], "u1")
    assert gf.correlate(image, [2.0], offset=-30, dtype="u1").tolist() == [0, 0, 255, 255]
    assert gf.correlate(image, [-1.0], dtype="i1").tolist() == [0, -10, -128, -128]
    assert gf.correlate(np.array([1e30, -1e30, np.nan]), [1], dtype="i8").tolist() == [
        2**63 - 1,
        -(2**63),
        0,
    ]
    assert gf.correlate(np.array([1e30, -1e30, np.nan]), [1], dtype="u8").tolist() == [
        2**64 - 1,
        0,
        0,
    ]
