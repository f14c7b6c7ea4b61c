"""Richardson and Lucy's iteration, against the same in SciPy and against scikit-image."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import restoration

import gpufilt
from tests.reference import PADDING, assert_accurate


def iterated(image, psf, count, mode):
    estimate, psf = np.ones(image.shape), psf / psf.sum()
    for _ in range(count):
        estimate *= ndimage.correlate(
            image / ndimage.convolve(estimate, psf, mode=mode), psf, mode=mode
        )
    return estimate


@pytest.mark.parametrize("mode", PADDING[:-1])
def test_an_uneven_psf_at_each_border(gf, rng, mode):
    image, psf = rng.integers(1, 256, (14, 17)).astype("u1"), rng.random((3, 4))
    result = gf.richardson_lucy(image, psf, 5, mode=mode)
    assert_accurate(result, iterated(image, psf, 5, mode), 1000)


@pytest.mark.parametrize("is_separable", [False, True])
def test_a_volume_with_a_large_psf(cpu, rng, is_separable):
    bell = gpufilt.masks.gaussian(size=9)
    psf = np.einsum("i,j,k", bell, bell, bell) if is_separable else rng.random((9, 9, 9)) ** 9
    image = rng.integers(1, 256, (20, 24, 40)).astype("f4")
    assert_accurate(cpu.richardson_lucy(image, psf, 6), iterated(image, psf, 6, "reflect"), 2000)


def test_it_is_scikit_images_away_from_the_border(rng):
    image, psf = rng.random((50, 60)) + 0.1, np.arange(1, 10).reshape(3, 3) / 45
    expected = restoration.richardson_lucy(image, psf, 8, clip=False)[16:-16, 16:-16]
    np.testing.assert_allclose(
        gpufilt.richardson_lucy(image, psf, 8)[16:-16, 16:-16], expected, rtol=1e-9
    )


def test_a_flat_image_gets_no_rim_and_zeros_no_nan(gf, rng):
    psf, image = rng.random((5, 5)), np.full((12, 13), 80, "f4")
    assert_accurate(gf.richardson_lucy(image, psf, 10), image, 80)
    image[:] = 0
    assert not gf.richardson_lucy(image, psf, 10).any()
    image[6, 6] = 9
    result = gf.richardson_lucy(image, psf, 10)
    assert result.min() == 0
    assert result.sum() == pytest.approx(9, 1e-5)


def test_zeros_stay_dark_through_a_transform(cpu, rng):
    image = np.zeros((120, 130), "f4")
    image[40:44, 50:54] = 1e4
    result = cpu.richardson_lucy(image, rng.random((25, 25)), 20)
    assert result.min() >= 0
    assert result[90:].max() < 1e-3
    assert result.sum() == pytest.approx(16e4, 1e-3)
