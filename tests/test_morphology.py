import cv2
import numpy as np
import pytest
from scipy import ndimage
from skimage import morphology

from gpufilt import masks
from tests.reference import assert_same, noise
from tests.test_order import LOPSIDED

OPENCV = {
    "erode": cv2.MORPH_ERODE,
    "dilate": cv2.MORPH_DILATE,
    "opening": cv2.MORPH_OPEN,
    "closing": cv2.MORPH_CLOSE,
    "white_tophat": cv2.MORPH_TOPHAT,
    "black_tophat": cv2.MORPH_BLACKHAT,
    "morphological_gradient": cv2.MORPH_GRADIENT,
}


@pytest.mark.parametrize("name", OPENCV)
@pytest.mark.parametrize("iterations", [1, 3])
def test_morphology_ex(gf, photograph, name, iterations):
    image = photograph[100:140, 200:270]
    for footprint in [np.ones((3, 3), bool), masks.disk(3)]:
        expected = cv2.morphologyEx(
            image, OPENCV[name], footprint.astype("u1"), iterations=iterations
        )
        assert_same(getattr(gf, name)(image, footprint=footprint, iterations=iterations), expected)


@pytest.mark.parametrize("mode", ["reflect", "mirror", "nearest", "wrap", "constant"])
def test_lopsided_elements_match_scipy(gf, rng, mode):
    image = noise(rng, (11, 12), "u1")
    for footprint in [LOPSIDED, np.ones((2, 4), bool)]:
        for ours, theirs in [(gf.erode, ndimage.grey_erosion), (gf.dilate, ndimage.grey_dilation)]:
            options = {"footprint": footprint, "mode": mode, "cval": 90, "origin": (0, 1)}
            assert_same(
                ours(image, iterations=2, **options), theirs(theirs(image, **options), **options)
            )


@pytest.mark.parametrize("dtype", ["?", "u1", "f4"])
@pytest.mark.parametrize("footprint", [np.ones((2, 2), bool), LOPSIDED], ids=["even", "lopsided"])
def test_opening_and_closing_bracket_the_image_and_are_idempotent(gf, rng, dtype, footprint):
    image = noise(rng, (20, 23), dtype)
    opened, closed = gf.opening(image, footprint=footprint), gf.closing(image, footprint=footprint)
    assert (opened <= image).all()
    assert (image <= closed).all()
    assert (opened != closed).any()
    assert_same(gf.opening(opened, footprint=footprint), opened)
    assert_same(gf.closing(closed, footprint=footprint), closed)


def test_an_all_true_mask_survives(gf):
    mask = np.ones((6, 7), bool)
    assert_same(gf.closing(mask, 5), mask)
    assert_same(gf.erode(mask, footprint=masks.disk(2)), mask)


def test_binary_volumes(gf, rng):
    mask, ball = rng.random((8, 9, 10)) < 0.8, masks.ball(1)
    eroded, dilated = (
        ndimage.binary_erosion(mask, ball, border_value=1),
        ndimage.binary_dilation(mask, ball),
    )
    assert_same(gf.morphological_gradient(mask, footprint=ball), dilated & ~eroded)
    assert_same(gf.morphological_gradient(mask, footprint=ball, kind="outer"), dilated & ~mask)
    assert_same(gf.morphological_gradient(mask, footprint=ball, kind="inner"), mask & ~eroded)


@pytest.mark.parametrize("dtype", ["i1", "i4", "i8"])
def test_differences_saturate(gf, dtype):
    info = np.iinfo(dtype)
    image = np.array([info.min, info.min, info.max, info.max - 1], dtype)
    assert gf.morphological_gradient(image).tolist() == [0, info.max, info.max, 1]
    wide = gf.morphological_gradient(image, dtype=dtype.replace("i", "u"))
    assert wide.tolist() == [0, 2 * info.max + 1, 2 * info.max + 1, 1]


def test_valid_and_frame_count_every_step(gf, rng):
    image = noise(rng, (12, 13), "u1")
    expected = ndimage.white_tophat(image, 3)
    assert_same(gf.white_tophat(image, 3, mode="valid"), expected[2:-2, 2:-2])
    assert_same(
        gf.white_tophat(image, 3, mode="frame", cval=9),
        np.pad(expected[2:-2, 2:-2], 2, constant_values=9),
    )


def topology(mask):
    return ndimage.label(mask, np.ones((3, 3)))[1], ndimage.label(~np.pad(mask, 1))[1]


@pytest.mark.parametrize("smoothness", [0, 2])
def test_thinning_keeps_regions_and_holes(gf, rng, smoothness):
    mask = ndimage.gaussian_filter(rng.standard_normal((50, 60)), smoothness) > 0
    lines = gf.thin(mask)
    assert topology(lines) == topology(mask)
    assert_same(lines, morphology.thin(mask))
    assert_same(gf.thin(mask, max_iterations=1), morphology.thin(mask, 1))


def test_thinning_keeps_a_square_of_four_and_its_values(gf):
    image = np.zeros((4, 4, 2), "u1")
    image[1:3, 1:3, 1] = 255
    assert gf.thin(image, channel_axis=-1).sum((0, 1)).tolist() == [0, 255]
