"""The Hessian family, against SciPy's correlation and NumPy's eigenvalues in float64."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

import gpufilt
from gpufilt._filters.eigenvalues import eigenvalues
from tests.reference import PADDING, assert_accurate, noise, peak

SHAPES = pytest.mark.parametrize("shape", [(19, 23), (9, 11, 12)], ids=["2-D", "3-D"])


def mask(sigma, order):
    """A sampled Gaussian's derivative. The second gives up so much of the Gaussian that it sums to 0."""
    x = np.arange(-int(4 * sigma + 0.5), int(4 * sigma + 0.5) + 1)
    bell = np.exp(-x * x / 2 / sigma**2) / np.exp(-x * x / 2 / sigma**2).sum()
    return [bell, x / sigma**2 * bell, (x * x - (x * x * bell).sum()) / sigma**4 * bell][order]


def derivative(image, sigmas, *axes, **border):
    result = image.astype(float)
    for axis, sigma in enumerate(np.broadcast_to(sigmas, image.ndim)):
        result = ndimage.correlate1d(result, mask(sigma, axes.count(axis)), axis, **border)
    return result


def roots(entry, count):
    matrices = np.array([[entry(i, j) for j in range(count)] for i in range(count)])
    return np.moveaxis(np.linalg.eigvalsh(np.moveaxis(matrices, (0, 1), (-2, -1))), -1, 0)[::-1]


def curvatures(image, sigma, **border):
    return roots(lambda i, j: derivative(image, sigma, i, j, **border), image.ndim)


@SHAPES
@pytest.mark.parametrize("dtype", ["u1", "f8"])
def test_hessian(gf, rng, shape, dtype):
    image = noise(rng, shape, dtype)
    expected = curvatures(image, 1.1)
    assert_accurate(np.array(gf.hessian_eigenvalues(image, 1.1)), expected, peak(image))
    scaled = gf.hessian_eigenvalues(image, 1.1, scale_normalized=True)
    assert_accurate(np.array(scaled), expected * 1.21, peak(image))


@pytest.mark.parametrize("mode", PADDING[:-1])
@pytest.mark.parametrize("sigma", [0.5, 2.6, 7])
def test_hessian_at_each_border_and_scale(cpu, rng, mode, sigma):
    for image in (noise(rng, (40, 70), "f4"), noise(rng, (9, 14, 37), "f4")):
        result = np.array(cpu.hessian_eigenvalues(image, sigma, mode=mode))
        assert_accurate(result, curvatures(image, sigma, mode=mode), peak(image) / sigma**2)


@pytest.mark.parametrize("sigma", [0.3, 0.5, 1, 3])
def test_a_constant_has_no_curvature(gf, sigma):
    assert np.abs(gf.hessian_eigenvalues(np.full((9, 9), 1000, "f4"), sigma)).max() < 2e-3


@SHAPES
def test_spacing_makes_sigma_a_length_and_curvature_per_unit(gf, rng, shape):
    image, steps = noise(rng, shape, "f4"), np.array([2, 1.5, 1.25])[: len(shape)]
    expected = roots(
        lambda i, j: derivative(image, 2 / steps, i, j) / steps[i] / steps[j], len(shape)
    )
    assert_accurate(
        np.array(gf.hessian_eigenvalues(image, 2, spacing=steps)), expected, peak(image)
    )


@SHAPES
def test_structure_tensor(gf, rng, shape):
    image = noise(rng, shape, "f4")
    slopes = [derivative(image, 0.8, axis) for axis in range(len(shape))]
    expected = roots(lambda i, j: ndimage.gaussian_filter(slopes[i] * slopes[j], 1.1), len(shape))
    result = np.array(gf.structure_tensor_eigenvalues(image, 0.8, 1.1))
    assert_accurate(result, expected, expected.max())


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_roots_that_nearly_meet_keep_their_digits(gf, rng, dtype):
    gaps = 10.0 ** rng.uniform(-12, 0, (2, 600)) * rng.integers(0, 2, (2, 600))
    values = np.stack([np.ones(600), 1 + gaps[0], rng.choice([1, 0, -2, 1e3], 600) + gaps[1]], -1)
    values *= rng.choice([-1, 1, 0, 1e-25, 1e25], (600, 1))
    turns = Rotation.random(600, rng).as_matrix()
    matrices = (turns * values[:, None] @ turns.swapaxes(1, 2)).astype(dtype)
    places = [(i, j) for i in range(3) for j in range(i, 3)]
    solve = gpufilt.fuse(
        lambda *entries: tuple(eigenvalues(dict(zip(places, entries, strict=True))))
    )
    found = solve(*(gf.move(matrices[:, i, j].copy()) for i, j in places))
    result = np.stack([gpufilt.to_numpy(root) for root in found], -1)
    expected = np.linalg.eigvalsh(matrices.astype(float), "U")[:, ::-1]
    assert (
        abs(result - expected) <= 16 * np.finfo(dtype).eps * abs(values).max(1, keepdims=True)
    ).all()


def vesselness(image, sigmas, alpha=0.5, beta=0.5, gamma=None):
    """Equations 13 to 15 of Frangi et al., and where a ridge is too nearly a saddle to compare."""
    scales = [curvatures(image, sigma) * sigma**2 for sigma in sigmas]
    gamma = gamma or max(np.linalg.norm(roots, axis=0).max() for roots in scales) / 2
    best, is_saddle = 0, False
    for unordered in scales:
        a, *across = np.take_along_axis(unordered, np.argsort(abs(unordered), axis=0), axis=0)
        b, c = across[0], across[-1]
        response = np.exp(-a * a / abs(b * c) / 2 / beta**2)
        response *= 1 - np.exp(-(unordered**2).sum(axis=0) / 2 / gamma**2)
        response *= 1 - np.exp(-((b / c) ** 2) / 2 / alpha**2) if image.ndim == 3 else 1
        best = np.maximum(best, np.where((b < 0) & (c < 0), response, 0))
        is_saddle = is_saddle | (abs(a / b + 1) < 1e-3)
    return best, is_saddle


@SHAPES
@pytest.mark.parametrize(
    "options", [{}, {"alpha": 0.3, "beta": 0.8, "gamma": 9}], ids=["default", "given"]
)
def test_frangi_is_the_papers(gf, rng, shape, options):
    image = noise(rng, shape, "u1")
    expected, is_saddle = vesselness(image, (0.8, 1.2), **options)
    assert is_saddle.mean() < 0.01 < expected.mean()
    result = gf.frangi(image, (1.2, 0.8), **options)
    assert_accurate(result[~is_saddle], expected[~is_saddle], 10)
    dark = gf.frangi(255 - image, (0.8, 1.2), bright=False, **options)
    assert_accurate(dark[~is_saddle], expected[~is_saddle], 10)


def test_tubes_of_any_width_answer_alike_and_plates_and_plains_do_not():
    _, y, x = np.mgrid[:8, -24:25, -24:25]
    tubes = [np.exp(-(x * x + y * y) / 2 / width**2) for width in (1.5, 3)]
    others = [np.exp(-x * x / 8), np.full(x.shape, 7.0)]
    *along, plate, plain = (
        gpufilt.frangi(v, (1.5, 3), gamma=0.1)[4, 24, 24] for v in tubes + others
    )
    assert along == pytest.approx([1 - np.exp(-2)] * 2, abs=0.01)
    assert (plate, plain) == (pytest.approx(0, abs=1e-6), 0)
    assert not gpufilt.frangi(np.full((20, 20), 1234.5, "f4"), (0.5, 2)).any()
