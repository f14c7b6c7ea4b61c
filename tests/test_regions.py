"""Distance, reconstruction and backgrounds, against SciPy, scikit-image and brute force."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage import morphology

import gpufilt
from tests.reference import TYPES, assert_accurate, assert_same, noise, peak

SEEDS = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize(
    ("shape", "spacing"),
    [((70,), 2), ((23, 45), 1), ((45, 23), (0.3, 2)), ((7, 9, 20), (3, 1, 0.5))],
    ids=str,
)
def test_distance_is_scipys(gf, rng, shape, spacing):
    for share in (0.3, 0.03):
        image = rng.random(shape) > share
        result = gf.distance(image, spacing=spacing)
        assert result.dtype == "f4"
        np.testing.assert_allclose(
            result, ndimage.distance_transform_edt(image, spacing), rtol=1e-6
        )


@pytest.mark.parametrize("shape", [(700, 530), (3, 9000), (9000, 5), (40, 300, 70)], ids=str)
@pytest.mark.parametrize("zeros", [1, 7, 3000])
def test_long_distances(cpu, rng, shape, zeros):
    image = np.ones(shape, "u1")
    image.flat[rng.integers(0, image.size, zeros)] = 0
    np.testing.assert_allclose(
        cpu.distance(image), ndimage.distance_transform_edt(image), rtol=3e-7
    )


def test_distance_without_a_zero_and_past_hidden_ones(gf):
    images = np.array([[1, 0, -3, np.nan, 0], [1, 1, 1, 1, 1]], "f4")
    assert gf.distance(images, axes=1).tolist() == [[1, 0, 1, 1, 0], [np.inf] * 5]
    assert gf.distance(images[0], mask=gf.move(np.arange(5) < 4)).tolist() == [1, 0, 1, 2, 0]


def repeated_dilation(marker, image, footprint):
    """On ranks, which is exact for every type."""
    values, ranks = np.unique([marker, image], return_inverse=True)
    current, bound = ranks.reshape(2, *image.shape)
    current, before = np.minimum(current, bound), None
    while not np.array_equal(current, before):
        spread = ndimage.grey_dilation(current, footprint=footprint, mode="constant", cval=0)
        current, before = np.minimum(np.maximum(spread, current), bound), current
    return values[current]


@pytest.mark.parametrize("dtype", TYPES, ids=str)
def test_reconstruction_in_each_type(cpu, rng, dtype):
    image, marker = noise(rng, (30, 70), dtype), noise(rng, (30, 70), dtype)
    marker[rng.random(image.shape) < 0.98] = image.min()
    assert_same(cpu.reconstruct(marker, image), repeated_dilation(marker, image, np.ones((3, 3))))


@pytest.mark.parametrize("method", ["dilation", "erosion"])
@pytest.mark.parametrize("shape", [(40, 45), (6, 7, 20)], ids=str)
def test_reconstruction_is_scikit_images(gf, rng, method, shape):
    image = ndimage.gaussian_filter(noise(rng, shape, "f4"), 1)
    marker = image + np.float32(-30 if method == "dilation" else 30)
    assert_same(
        gf.reconstruct(marker, image, method=method),
        morphology.reconstruction(marker, image, method),
    )


@given(
    SEEDS,
    st.lists(st.integers(1, 45), min_size=1, max_size=2),
    st.sampled_from(["?", "u1", "i2", "f4"]),
)
def test_reconstruction_by_any_footprint(seed, shape, dtype):
    rng = np.random.default_rng(seed)
    image, marker = noise(rng, shape, dtype), noise(rng, shape, dtype)
    footprint = rng.random(rng.choice([1, 3, 5], len(shape))) < 0.5
    footprint.flat[rng.integers(footprint.size)] = True
    assert_same(
        gpufilt.reconstruct(marker, image, footprint=footprint),
        repeated_dilation(marker, image, footprint),
    )


def test_reconstruction_follows_a_winding_path(gf):
    path = np.zeros((41, 41), bool)
    path[:, ::2] = path[-1, 1::4] = path[0, 3::4] = True
    marker = np.zeros_like(path)
    marker[0, 0] = True
    assert_same(gf.reconstruct(marker, path), path)


@pytest.mark.parametrize("shape", [(30,), (40, 75), (9, 10, 21)], ids=str)
def test_binary_holes_are_scipys(gf, rng, shape):
    image, box = rng.random(shape) < 0.2 + 0.2 * len(shape), np.ones((3,) * len(shape), bool)
    assert_same(gf.fill_holes(image), ndimage.binary_fill_holes(image))
    assert_same(gf.fill_holes(image, footprint=box), ndimage.binary_fill_holes(image, box))


@pytest.mark.parametrize("share", [0.05, 0.41, 0.6])
def test_binary_holes_in_a_larger_image(cpu, rng, share):
    image = rng.random((300, 517)) < share
    assert_same(cpu.fill_holes(image), ndimage.binary_fill_holes(image))


def test_grey_holes_are_those_of_each_level(gf, rng):
    image = rng.integers(-3, 4, (20, 31)).astype("i2")
    expected = sum(ndimage.binary_fill_holes(image > level) for level in range(-3, 3)) - 3
    assert_same(gf.fill_holes(image), expected.astype("i2"))


def test_a_nan_is_a_wall_to_a_marker_and_a_drain_to_a_hollow(gf):
    image = np.float32([5, 5, np.nan, 5, 1, 5, 0, 2, np.nan, 5])
    assert_same(
        gf.reconstruct(np.float32([4] + [0] * 9), image),
        np.float32([4, 4, np.nan, 0, 0, 0, 0, 0, np.nan, 0]),
    )
    assert_same(gf.fill_holes(image), np.float32([5, 5, np.nan, 5, 5, 5, 2, 2, np.nan, 5]))


def opening(image, heights_at, counted=True):
    """Over every pair of pixels."""
    places = np.indices(image.shape).reshape(image.ndim, -1, 1)
    heights, counted = (
        heights_at(((places - places.swapaxes(1, 2)) ** 2).sum(axis=0)),
        np.ravel(counted),
    )
    centres = np.where(counted, image.ravel() - heights, np.inf).min(axis=1)
    with np.errstate(invalid="ignore"):
        surface = np.where(counted, centres + heights, -np.inf).max(axis=1)
    return np.where(counted, surface, image.ravel()).reshape(image.shape)


def element(shape, radius):
    if shape == "paraboloid":
        return lambda squares: -squares / 2 / radius
    return lambda squares: np.where(
        squares <= radius**2, np.sqrt(abs(radius**2 - squares)), -np.inf
    )


@pytest.mark.parametrize("shape", ["ball", "paraboloid"])
@pytest.mark.parametrize(
    ("size", "dtype", "radius"),
    [((17, 21), "u1", 4), ((17, 21), "f4", 30.5), ((5, 6, 9), "f8", 2.3)],
    ids=str,
)
def test_a_background_is_the_exact_opening(gf, rng, shape, size, dtype, radius):
    image, counted = rng.integers(0, 30, size).astype(dtype), rng.random(size) < 0.8
    result = gf.rolling_ball(image, radius, shape=shape)
    assert_accurate(result, opening(image, element(shape, radius)), 30)
    assert (result <= image).all()
    result = gf.rolling_ball(image, radius, shape=shape, mask=gf.move(counted))
    assert_accurate(result, opening(image, element(shape, radius), counted), 30)


@pytest.mark.parametrize("shape", ["ball", "paraboloid"])
@pytest.mark.parametrize("size", [(900,), (3, 500), (500, 3), (37, 41)], ids=str)
@pytest.mark.parametrize("radius", [0.5, 9, 400])
def test_backgrounds_of_long_images_with_a_wide_range(cpu, rng, shape, size, radius):
    smooth = ndimage.gaussian_filter(noise(rng, size, "f4"), 9) * 100
    for image in (smooth, noise(rng, size, "u2")):
        expected = opening(image, element(shape, radius))
        assert_accurate(cpu.rolling_ball(image, radius, shape=shape), expected, peak(image))


@pytest.mark.parametrize("dtype", ["?", "f4"])
@pytest.mark.parametrize("is_turned", [False, True])
def test_reconstruction_follows_a_long_path_from_its_middle(cpu, dtype, is_turned):
    path = np.zeros((5, 40_001), dtype)
    path[:, ::2] = path[0, 1::4] = path[-1, 3::4] = 1
    path[:, 30_000] = 0
    seed = np.zeros_like(path)
    seed[2, 10_000] = 1
    expected = np.where(np.arange(path.shape[1]) < 30_000, path, seed)
    turn = (lambda x: x.T.copy()) if is_turned else (lambda x: x)
    assert_same(cpu.reconstruct(turn(seed), turn(path), axes=(0, 1)), turn(expected))
