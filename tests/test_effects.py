import numpy as np
import pytest
from scipy import ndimage

from tests.reference import assert_accurate, assert_same, noise


@pytest.fixture
def image(rng):
    return noise(rng, (20, 24, 3), "u1")


def blur(image, sigma):
    return ndimage.gaussian_filter(image.astype(float), sigma, axes=(0, 1))


def test_fog(gf, image):
    assert_accurate(
        gf.effects.fog(image, 1.2, channel_axis=-1), 0.3 * image + 0.7 * blur(image, 1.2), 255
    )


def test_emboss_lights_the_top_left_of_a_bright_square(gf):
    relief = gf.effects.emboss(np.pad(np.full((6, 6), 100, "u1"), 4))
    assert relief[0, 0] == relief[7, 7] == 128
    assert relief[4, 7] == relief[7, 4] == 128 + 71
    assert relief[9, 7] == relief[7, 9] == 128 - 71


@pytest.mark.parametrize("outside", [False, True])
def test_blur_region(gf, image, outside):
    y, x = np.indices(image.shape[:2])
    ellipse = ((y - 8) / 5.5) ** 2 + ((x - 10) / 7.5) ** 2 <= 1
    share = ndimage.gaussian_filter((ellipse ^ outside).astype(float), 1.2, mode="nearest")[
        ..., None
    ]
    expected = share * blur(image, 2) + (1 - share) * image
    options = {"outside": outside, "feather": 1.2, "channel_axis": -1}
    assert_accurate(gf.effects.blur_region(image, 2, mask=ellipse, **options), expected, 255)
    assert_accurate(
        gf.effects.blur_region(image, 2, center=(8, 10), radii=(5.5, 7.5), **options), expected, 255
    )


def test_tilt_shift(gf, image):
    result = gf.effects.tilt_shift(image, 2, channel_axis=-1)
    assert_same(result[8:12], image[8:12])
    assert_accurate(result[:4], blur(image, 2)[:4], 255)


def test_drop_shadow(gf):
    sprite = np.zeros((12, 12, 4), "u1")
    sprite[2:6, 2:6] = 255, 0, 0, 255
    result = gf.effects.drop_shadow(sprite, 0, offset=3, opacity=0.4, channel_axis=-1)
    assert [result[i, i].tolist() for i in (0, 5, 7)] == [
        [0, 0, 0, 0],
        [255, 0, 0, 255],
        [0, 0, 0, 102],
    ]


def test_deinterlace(gf, image):
    result = gf.effects.deinterlace(image, "odd", channel_axis=-1)
    assert_same(result[1::2], image[1::2])
    assert_same(result[0], image[1])
    assert_accurate(result[2::2], (image[1:-1:2] / 2 + image[3::2] / 2), 0)


def test_blur_transition(gf, image):
    frames = gf.effects.blur_transition(image, image[::-1], 5, 2, channel_axis=-1)
    assert_same(frames[[0, -1]], np.stack([image, image[::-1]]))
    assert_accurate(frames[1], blur(0.75 * image + 0.25 * image[::-1], 1), 255)
