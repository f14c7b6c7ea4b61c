import numpy as np
import pytest
from scipy import ndimage

from tests.reference import _NUMPY_MODES, assert_accurate, assert_same, noise


@pytest.mark.parametrize(
    ("shape", "axes"), [((31, 27, 3), (0, 1)), ((40, 300), (0, 1)), ((9, 10, 11), (0, 1, 2))]
)
def test_gaussian_pyramid(gf, rng, shape, axes):
    image = noise(rng, shape, "u1")
    pyramid, expected = gf.gaussian_pyramid(image, 4, axes=axes), image.astype(float)
    assert len(pyramid) == 4
    for level in pyramid:
        assert level.dtype == "u1"
        assert_accurate(level, expected, 255)
        expected = ndimage.gaussian_filter(expected, 1, axes=axes)[
            (slice(None, None, 2),) * len(axes)
        ]


@pytest.mark.parametrize("sigma", [1, 0])
def test_an_image_is_rebuilt_from_its_laplacian_pyramid(gf, rng, sigma):
    image = noise(rng, (31, 27, 3), "u1")
    pyramid = gf.laplacian_pyramid(image, 7, sigma=sigma, channel_axis=-1)
    assert [level.shape[:2] for level in pyramid] == [
        (31, 27),
        (16, 14),
        (8, 7),
        (4, 4),
        (2, 2),
        (1, 1),
        (1, 1),
    ]
    assert_same(gf.collapse_pyramid(pyramid, dtype="u1"), image)


def test_a_laplacian_pyramid_has_no_detail_on_a_ramp(gf):
    ramp = np.add.outer(np.arange(40.0), 2 * np.arange(41.0))
    np.testing.assert_allclose(gf.laplacian_pyramid(ramp, 2)[0][8:-8, 8:-8], 0, atol=1e-12)


def test_hybrid_image(gf, rng):
    far, near = noise(rng, (2, 20, 30), "u1")
    blur = ndimage.gaussian_filter
    expected = 0.3 * blur(far.astype(float), 2) + 0.7 * (1.5 * near - blur(near.astype(float), 1.2))
    assert_accurate(gf.hybrid_image(far, near, 2, 1.2, gain=1.5, weight=0.3), expected, 255 * 2)


@pytest.mark.parametrize("mode", _NUMPY_MODES)
def test_pad(gf, rng, mode):
    image = noise(rng, (3, 4, 3), "u1")
    expected = np.pad(image, [(7, 7), (0, 9), (0, 0)], _NUMPY_MODES[mode])
    assert_same(gf.pad(image, [7, (0, 9)], mode=mode, channel_axis=-1), expected)
    assert_same(
        gf.pad(image[0], 1, mode="constant", cval=5), np.pad(image[0], 1, constant_values=5)
    )


def test_normalize(gf):
    assert gf.normalize(np.array([2, 4, 7, np.nan, np.inf])).tolist() == [0, 102, 255, 0, 255]
    assert gf.normalize(np.array([-8, 0, 4], "i1"), signed=True).tolist() == [0, 128, 191]
    assert gf.normalize(np.array([1, 3], "u1"), dtype="u2").tolist() == [0, 65535]
    assert gf.normalize(np.array([[0.0, 1], [5, 9]]), axes=1, dtype="f4").tolist() == [
        [0, 1],
        [0, 1],
    ]
    assert gf.normalize(np.zeros(2), signed=True).tolist() == [128, 128]


def test_mosaic(gf):
    levels = [np.full((n, n, 3), value, "u1") for value, n in [(1, 3), (2, 2), (3, 1), (4, 1)]]
    expected = [[1, 1, 1, 2, 2], [1, 1, 1, 2, 2], [1, 1, 1, 3, 0], [0, 0, 0, 4, 0]]
    assert gf.mosaic(levels)[..., 1].tolist() == expected
