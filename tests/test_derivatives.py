import cv2
import numpy as np
import pytest
from scipy import ndimage

from tests import reference
from tests.reference import PADDING, assert_accurate, assert_same, noise, peak


@pytest.fixture
def image(photograph):
    return photograph[120:160, 230:300]


def test_the_worked_masks(gf):
    impulse = np.zeros((3, 3), "u1")
    impulse[1, 1] = 1

    def mask(function, *args, **options):
        return function(impulse, *args, mode="constant", **options)[::-1, ::-1].tolist()

    assert mask(gf.sobel, 1) == [[-1, 0, 1], [-2, 0, 2], [-1, 0, 1]]
    assert mask(gf.scharr, 1) == [[-3, 0, 3], [-10, 0, 10], [-3, 0, 3]]
    assert mask(gf.prewitt, 0) == [[-1, -1, -1], [0, 0, 0], [1, 1, 1]]
    assert mask(gf.laplacian) == [[0, 1, 0], [1, -4, 1], [0, 1, 0]]
    assert mask(gf.laplacian, diagonals=True) == [[1, 1, 1], [1, -8, 1], [1, 1, 1]]
    assert gf.sobel(np.array([[200, 200, 0, 0]] * 3, "u1"), 1)[1].tolist() == [0, -800, -800, 0]


@pytest.mark.parametrize(
    ("dy", "dx", "size"), [(0, 1, 1), (1, 0, 3), (1, 1, 3), (0, 2, 5), (3, 2, 7)]
)
def test_sobel_of_opencv(gf, image, dy, dx, size):
    expected = cv2.Sobel(image, cv2.CV_32F, dx, dy, ksize=size, scale=0.5, delta=3)
    assert_same(
        gf.derivative(image, (dy, dx), size=size, scale=0.5, offset=3, mode="mirror"), expected
    )


def test_scharr_and_laplacian_of_opencv(gf, image):
    assert_same(gf.scharr(image, 0, mode="mirror"), cv2.Scharr(image, cv2.CV_32F, 0, 1))
    for size in (1, 3, 5):
        expected = cv2.Laplacian(image, cv2.CV_32F, ksize=size, scale=2, delta=1)
        assert_same(gf.laplacian(image, size=size, scale=2, offset=1, mode="mirror"), expected)


@pytest.mark.parametrize("shape", [(40,), (20, 30), (7, 8, 9)], ids=str)
@pytest.mark.parametrize("mode", PADDING)
def test_n_dimensions_match_scipy(gf, rng, shape, mode):
    image = noise(rng, shape, "f4")
    values, scale = image.astype(float), peak(image)
    for result, expected, gain in [
        (gf.sobel(image, 0, mode=mode), ndimage.sobel(values, 0, mode=mode), 32),
        (gf.prewitt(image, -1, mode=mode), ndimage.prewitt(values, -1, mode=mode), 18),
        (gf.laplacian(image, mode=mode), ndimage.laplace(values, mode=mode), 12),
        (
            gf.laplacian_of_gaussian(image, 1.2, scale_normalized=True, mode=mode),
            1.44 * reference.laplacian_of_gaussian(values, 1.2, mode),
            2,
        ),
        (
            gf.gradient_magnitude(image, mode=mode),
            ndimage.generic_gradient_magnitude(values, ndimage.sobel, mode=mode),
            32,
        ),
        (
            gf.difference_of_gaussians(image, 0.8, 1.6, mode=mode),
            ndimage.gaussian_filter(values, 0.8, mode=mode)
            - ndimage.gaussian_filter(values, 1.6, mode=mode),
            2,
        ),
    ]:
        assert_accurate(result, expected, scale * gain)


@pytest.mark.parametrize(
    ("operator", "masks"),
    [
        ("scharr", [np.outer([-1, 0, 1], [3, 10, 3]), np.outer([3, 10, 3], [-1, 0, 1])]),
        ("difference", [[[-1], [1]], [[-1, 1]]]),
        ("roberts", [[[-1, 0], [0, 1]], [[0, -1], [1, 0]]]),
    ],
)
def test_gradients(gf, image, operator, masks):
    expected = [ndimage.correlate(image.astype("f4"), mask) for mask in masks]
    for result, wanted in zip(gf.gradient(image, operator=operator), expected, strict=True):
        assert_same(result, wanted)
    assert_accurate(
        gf.gradient_magnitude(image, operator=operator), np.hypot(*expected, dtype=float), 255 * 32
    )


@pytest.mark.parametrize("operator", ["sobel", "scharr", "prewitt", "roberts", "difference"])
def test_the_direction_of_a_ramp(gf, operator):
    y, x = np.indices((6, 7), "f4")
    for dy, dx in [(1, 2), (-3, 1), (0, -1), (0, 0)]:
        result = gf.gradient_direction(dy * y + dx * x + 0.25, operator=operator, mode="valid")
        np.testing.assert_allclose(result, np.arctan2(dy, dx), atol=1e-6)


@pytest.mark.parametrize("combine", ["mean", "max"])
def test_combine_merges_channels(gf, rng, combine):
    image = noise(rng, (9, 10, 3), "u1")
    for function in (gf.gradient_magnitude, gf.laplacian):
        planes = np.stack([function(image[..., c]) for c in range(3)]).astype(float)
        assert_accurate(
            function(image, combine=combine, channel_axis=-1), getattr(planes, combine)(0), 2040
        )


def test_compass(gf, image):
    masks = [
        [[-1, 0, 1], [-2, 0, 2], [-1, 0, 1]],
        [[-2, -1, 0], [-1, 0, 1], [0, 1, 2]],
        [[-1, -2, -1], [0, 0, 0], [1, 2, 1]],
        [[0, -1, -2], [1, 0, -1], [2, 1, 0]],
    ]
    responses = np.abs([ndimage.correlate(image.astype("f4"), mask) for mask in masks])
    response, direction = gf.compass(image)
    assert_same(response, responses.max(0))
    assert_same(direction, responses.argmax(0).astype("u1"))


@pytest.mark.parametrize(
    ("norm", "size", "low", "high"), [("l2", 3, 50, 150), ("l1", 3, 60, 200), ("l2", 5, 700, 2000)]
)
def test_canny_of_opencv(gf, photograph, norm, size, low, high):
    image = photograph if gf.name.startswith("cpu") else photograph[60:200, 150:300]
    expected = cv2.Canny(image, low, high, apertureSize=size, L2gradient=norm == "l2") > 0
    assert expected.sum() > 1000
    assert_same(gf.canny(image, low, high, size=size, norm=norm, mode="nearest"), expected)


def test_canny_across_bands_and_strips(cpu, photograph):
    image = cv2.resize(photograph, (3100, 700))
    assert_same(
        cpu.canny(image, 5, 60, mode="nearest"), cv2.Canny(image, 5, 60, L2gradient=True) > 0
    )


@pytest.mark.parametrize("sigma", [0, 1.2])
def test_canny_gives_the_same_edges_in_any_type(gf, image, sigma):
    expected = gf.canny(image, 30, 90, sigma=sigma)
    assert expected.sum() > 100
    for dtype in ("u2", "i8", "f4", "f8"):
        assert_same(gf.canny(image.astype(dtype), 30, 90, sigma=sigma), expected)


def test_canny_breaks_a_symmetric_tie_the_same_way_everywhere(gf):
    step = np.repeat([[0.1] * 10 + [100.3] * 10], 12, axis=0)
    assert np.unique(np.nonzero(gf.canny(step, 5, 20, sigma=1.2))[1]).tolist() == [9]


def test_canny_follows_a_long_weak_edge(gf):
    image = np.zeros((40, 200), "u1")
    image[20:] = np.maximum(200 - 4 * np.arange(200), 20)
    assert gf.canny(image, 40, 300)[19:21].any(axis=0).all()
    assert not gf.canny(image[:, 50:], 40, 300).any()


def test_canny_on_channels(gf, photograph):
    planes = [photograph[100:140, x : x + 50] for x in (150, 200, 250)]
    expected = np.stack([cv2.Canny(plane, 50, 150, L2gradient=True) > 0 for plane in planes], -1)
    assert_same(gf.canny(np.stack(planes, -1), 50, 150, channel_axis=-1), expected)
