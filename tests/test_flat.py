"""Flat stays flat: exactly, on every engine."""

import numpy as np
import pytest
from scipy import ndimage

import gpufilt
from gpufilt import masks
from gpufilt._engines import flatness
from gpufilt._graph.primitives import Dense, Window
from tests import reference
from tests.reference import assert_accurate, assert_same, noise

FLOATS = pytest.mark.parametrize("dtype", ["f4", "f8"])
SLOPES = {
    "gaussian 0.3": lambda x, a: gpufilt.gaussian(x, 0.3, order=(1 - a, a)),
    "gaussian 1.3": lambda x, a: gpufilt.gaussian(x, 1.3, order=(1 - a, a)),
    "gaussian 5, third": lambda x, a: gpufilt.gaussian(x, 5, order=(3 - 3 * a, 3 * a), mode="wrap"),
    "gaussian 25": lambda x, a: gpufilt.gaussian(x, 25, order=(1 - a, a), mode="mirror"),
    "gaussian 90": lambda x, a: gpufilt.gaussian(x, 90, order=(1 - a, a)),
    "sobel, scaled": lambda x, a: gpufilt.sobel(x, a, scale=0.3),
    "sobel 7": lambda x, a: gpufilt.sobel(x, a, size=7),
    "scharr": gpufilt.scharr,
    "gradient": lambda x, a: gpufilt.gradient(x, spacing=0.7)[a],
    "ndimage.gaussian_filter": lambda x, a: gpufilt.ndimage.gaussian_filter(x, 1, (1 - a, a)),
    "ndimage.correlate1d": lambda x, a: gpufilt.ndimage.correlate1d(x, [0.3, 0.7, -0.7, -0.3], a),
    "ndimage.prewitt": gpufilt.ndimage.prewitt,
}
BLURS = {
    "gaussian 1": lambda x, **k: gpufilt.gaussian(x, 1, **k),
    "gaussian 2.7, far": lambda x, **k: gpufilt.gaussian(x, 2.7, truncate=9, **k),
    "gaussian, masked": lambda x, **k: gpufilt.gaussian(
        x, 1.4, mask=np.indices(x.shape).sum(0) % 3 > 0, **k
    ),
    "binomial": lambda x, **k: gpufilt.binomial(x, 30, **k),
    "mean": lambda x, **k: gpufilt.mean(x, 7, **k),
    "mean, disk": lambda x, **k: gpufilt.mean(x, footprint=masks.disk(3), **k),
    "mean, large disk": lambda x, **k: gpufilt.mean(x, footprint=masks.disk(10), **k),
    "motion_blur": lambda x, **k: gpufilt.motion_blur(x, 11, 30, **k),
    "pyramid": lambda x, **k: gpufilt.gaussian_pyramid(x, 3, **k)[2],
    "bilateral": lambda x, **k: gpufilt.bilateral(x, 1, 0.3, **k),
}
OTHER_BLURS = {
    "gaussian 25": lambda x: gpufilt.gaussian(x, 25),
    "gaussian 90": lambda x: gpufilt.gaussian(x, 90),
    "fog": gpufilt.effects.fog,
    "blur_region": lambda x: gpufilt.effects.blur_region(x, 2, feather=3),
    "tilt_shift": gpufilt.effects.tilt_shift,
    "blur_transition": lambda x: gpufilt.effects.blur_transition(x, x, 4, 2),
    "geometric_mean": lambda x: gpufilt.geometric_mean(x, 5),
    "ndimage.gaussian_filter": lambda x: gpufilt.ndimage.gaussian_filter(
        x, 1, mode=["wrap", "nearest"]
    ),
    "ndimage.uniform_filter": lambda x: gpufilt.ndimage.uniform_filter(x, 7),
}


def run(gf, call, image, *args, **options):
    return gpufilt.to_numpy(call(gf.move(image), *args, **options))


@pytest.mark.parametrize("name", SLOPES)
@pytest.mark.parametrize("dtype", ["u2", "f4", "f8"])
def test_an_odd_derivative_along_a_level_axis_is_zero(gf, rng, name, dtype):
    stripes = np.tile(noise(rng, (1, 70), dtype), (60, 1))
    assert not run(gf, SLOPES[name], stripes, 0).any()
    assert not run(gf, SLOPES[name], stripes.T.copy(), 1).any()


@pytest.mark.parametrize("value", [0.3, 1234.567, 1e-7])
def test_a_constant_has_no_gradient(gf, value):
    for shape in [(20, 41), (6, 7, 20)]:
        image = np.full(shape, value, "f4")
        assert not gf.gradient_magnitude(image, size=5, spacing=0.9).any()
        assert not np.any(gf.structure_tensor_eigenvalues(image, 1, 1))
    assert not gf.compass(image[0])[0].any()


@FLOATS
def test_a_long_signal_is_flat_to_its_ends(cpu, dtype):
    signal = np.ones(30001, dtype)
    assert_same(cpu.gaussian(signal, 70), signal)
    assert not cpu.gaussian(signal * 0.7, 70, order=1).any()


def assert_keeps_the_unit_range(gf, rng, call, dtype, **options):
    ones = np.ones((60, 70), dtype)
    assert (run(gf, call, ones, **options) == 1).all()
    specked = ones - (rng.random(ones.shape) < 0.01) * np.finfo(dtype).epsneg
    specked[:9, :9] = 0
    result = run(gf, call, specked, **options)
    assert 0 <= result.min() <= result.max() <= 1


@pytest.mark.parametrize("name", BLURS)
@pytest.mark.parametrize("mode", ["reflect", "shrink"])
@FLOATS
def test_a_blur_keeps_ones_and_the_unit_range(gf, rng, name, mode, dtype):
    assert_keeps_the_unit_range(gf, rng, BLURS[name], dtype, mode=mode)


@pytest.mark.parametrize("name", OTHER_BLURS)
@FLOATS
def test_other_blurs_keep_ones_and_the_unit_range(gf, rng, name, dtype):
    assert_keeps_the_unit_range(gf, rng, OTHER_BLURS[name], dtype)


@FLOATS
def test_ones_stay_ones_at_any_sigma(cpu, rng, dtype):
    ones = np.ones((70, 80), dtype)
    for sigma, truncate in zip(
        np.exp(rng.uniform(-2, 4, 150)), rng.uniform(1, 8, 150), strict=True
    ):
        assert_same(cpu.gaussian(ones, sigma, truncate=truncate), ones)
    assert (cpu.gaussian(ones.reshape(7, 20, 40), 1.7) == 1).all()
    assert (
        cpu.gaussian(ones.reshape(7, 20, 40), gpufilt.each(rng.uniform(0, 3, 7)), axes=(1, 2)) == 1
    ).all()


@FLOATS
def test_the_grid_keeps_a_masks_zeros_and_its_symmetry(rng, dtype):
    for length in rng.integers(1, 60, 300):
        weights = rng.random(length) ** 20 * (rng.random(length) < 0.7) + np.eye(1, length)[0] / 9
        weights = weights + weights[::-1] if length % 3 else weights
        dense = Dense(Window.single(1), weights / weights.sum())
        rounded = flatness.on_grid(dense, np.dtype(dtype)).weights
        assert_same(rounded > 0, weights > 0)
        assert length % 3 == 0 or (rounded == rounded[::-1]).all()
        assert rng.permutation(rounded).astype(dtype).cumsum()[-1] == 1
        np.testing.assert_allclose(rounded, dense.weights, rtol=0, atol=4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("sigma", [0.3, 0.5, 1, 4])
def test_a_laplacian_of_gaussian_is_blind_to_a_constant(gf, rng, sigma):
    assert abs(masks.laplacian_of_gaussian(sigma).sum()) < 1e-14
    assert abs(gf.laplacian_of_gaussian(np.full((9, 9), 1000.0), sigma)).max() < 1e-11
    image = noise(rng, (9, 9), "f8")
    expected = reference.laplacian_of_gaussian(image, sigma)
    assert_accurate(gf.laplacian_of_gaussian(image, sigma), expected, 3000)


@pytest.mark.parametrize("size", [3, 5])
@pytest.mark.parametrize("shape", [(9, 40), (7, 7, 20)], ids=str)
@FLOATS
def test_a_gradient_beside_an_infinity_is_infinite(gf, size, shape, dtype):
    image, middle = np.ones(shape, dtype), tuple(n // 2 for n in shape)
    image[middle] = np.inf
    expected = np.where(ndimage.maximum_filter(image, size) > 1, np.inf, 0).astype(dtype)
    expected[middle] = np.nan  # Each mask has a zero there.
    assert_same(gf.gradient_magnitude(image, size=size), expected)
