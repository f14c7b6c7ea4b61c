"""Passes whose stages take turns by bands of rows, against SciPy and the same steps one by one."""

import numpy as np
import pytest
from scipy import ndimage

import gpufilt as gf
from gpufilt._base import caches
from gpufilt._engines.cpu import streaming
from tests.reference import noise

pytestmark = pytest.mark.usefixtures("cpu", "narrow_strips")

_CROSS = gf.masks.disk(1)
_WEIGHTS = np.arange(1.0, 16).reshape(3, 5) / 120
# One for each kernel that can stream.
STENCILS = {
    "separable": (lambda x: gf.gaussian(x, 2), lambda x: ndimage.gaussian_filter(x, 2)),
    "3 x 3": (lambda x: gf.sobel(x, 0), lambda x: ndimage.sobel(x, 0)),
    "length": (gf.gradient_magnitude, lambda x: np.hypot(ndimage.sobel(x, 0), ndimage.sobel(x))),
    "dense": (lambda x: gf.correlate(x, _WEIGHTS), lambda x: ndimage.correlate(x, _WEIGHTS)),
    "small mean": (lambda x: gf.mean(x, 3), lambda x: ndimage.uniform_filter(x, 3)),
    "tall mean": (lambda x: gf.mean(x, (27, 6)), lambda x: ndimage.uniform_filter(x, (27, 6))),
    "std": (lambda x: gf.std(x, 5), lambda x: ndimage.vectorized_filter(x, np.std, size=5)),
    "small box": (lambda x: gf.minimum(x, 3), lambda x: ndimage.minimum_filter(x, 3)),
    "tall box": (lambda x: gf.maximum(x, (25, 2)), lambda x: ndimage.maximum_filter(x, (25, 2))),
    "runs": (
        lambda x: gf.minimum(x, footprint=_CROSS),
        lambda x: ndimage.minimum_filter(x, footprint=_CROSS),
    ),
    "median 3": (lambda x: gf.median(x, 3), lambda x: ndimage.median_filter(x, 3)),
    "median 5": (lambda x: gf.median(x, 5), lambda x: ndimage.median_filter(x, 5)),
}


def between_two_steps(stencil):
    return lambda image: np.minimum(stencil(np.maximum(image, 1)), np.inf)


def streamed(function, image):
    assert "rows streamed" in gf.explain(function, image)
    return gf.fuse(function)(image)


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4", "f8"])
@pytest.mark.parametrize("name", STENCILS)
def test_each_kernel_between_two_steps(rng, name, dtype):
    ours, theirs = map(between_two_steps, STENCILS[name])
    image = noise(rng, (int(rng.integers(30, 50)), int(rng.integers(130, 150))), dtype)
    expected = theirs(image.astype("f8"))
    tolerance = 1e-5 * np.abs(expected).max() + (0.6 if image.dtype.kind == "u" else 0)
    np.testing.assert_allclose(streamed(ours, image), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("odd", [np.nan, np.inf, 3e38])
@pytest.mark.parametrize("name", STENCILS)
def test_a_band_with_an_odd_value_is_redone_whatever_the_threads(rng, name, odd):
    function = between_two_steps(STENCILS[name][0])
    image = rng.uniform(1, 9, (700, 200)).astype("f4")
    for row in (0, 7, 8, 175, 176, 351, 352, 353, 699):
        image[row, rng.integers(198) + np.arange(2)] = odd
    with gf.use_engine("portable"), np.errstate(all="ignore"):
        expected = function(image)
    results = []
    for threads in (1, 2, 4):
        gf.set_threads(threads)
        results.append(streamed(function, image))
        np.testing.assert_array_equal(results[-1], results[0])
    np.testing.assert_array_equal(np.isfinite(results[0]), np.isfinite(expected))
    is_ordinary = gf.maximum(np.where(image < 10, 0, 1), 27) == 0
    np.testing.assert_allclose(results[0][is_ordinary], expected[is_ordinary], atol=1e-4)


def test_a_result_that_a_later_stage_reads_too(rng):
    def both(image):
        eroded = gf.minimum(image, 5)
        return eroded, gf.maximum(eroded, (19, 3))

    image = noise(rng, (300, 260), "u2")
    gf.set_threads(3)
    eroded, opened = streamed(both, image)
    np.testing.assert_array_equal(eroded, ndimage.minimum_filter(image, 5))
    np.testing.assert_array_equal(opened, ndimage.maximum_filter(eroded, (19, 3)))


@pytest.mark.parametrize("mode", ["reflect", "mirror", "nearest", "constant"])
def test_a_border_that_reads_many_rows_again(rng, mode):
    image = noise(rng, (45, 140), "i2")
    padded = streamed(lambda x: gf.pad(x + 1, 30, mode=mode), image)
    named = {"reflect": "symmetric", "mirror": "reflect", "nearest": "edge"}.get(mode, mode)
    np.testing.assert_array_equal(padded, np.pad(image + 1, 30, named))


@pytest.mark.parametrize("row", [53, 54])
def test_an_overflow_below_the_last_row_does_not_depend_on_the_threads(rng, monkeypatch, row):
    monkeypatch.setattr(streaming, "_strip", lambda values: 2000)  # So threads share the rows.
    image = rng.uniform(1, 9, (66, 2000)).astype("f4")
    image[row, 50::100] = 3e38  # The rows that fill the last band up may see it twice.
    function = between_two_steps(lambda x: gf.mean(x, 22))
    gf.set_threads(1)
    alone = streamed(function, image)
    gf.set_threads(3)
    np.testing.assert_array_equal(streamed(function, image), alone)


@pytest.mark.parametrize("shape", [(200, 300), (200, 300, 3)], ids=str)
def test_a_transposed_view_goes_in_tiles(rng, monkeypatch, shape):
    image, choose, chosen = noise(rng, shape, "u1"), streaming.tiling, []

    def noting(*arguments):
        chosen.append(choose(*arguments))
        return chosen[-1]

    monkeypatch.setattr(streaming, "tiling", noting)
    views = [image[:, ::-1], image.swapaxes(0, 1), np.asfortranarray(image)]
    for view, streams in zip(views, [True, False, False], strict=True):
        caches.clear_all()
        expected = ndimage.minimum_filter(view, 3, axes=(0, 1))
        np.testing.assert_array_equal(gf.minimum(view, 3, axes=(0, 1)), expected)
        assert (chosen[-1] is not None) == streams
