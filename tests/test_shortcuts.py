"""A repeated call goes straight to the kernels, and is never mistaken for another."""

import threading
from unittest import mock

import numpy as np
import pytest
from scipy import ndimage

import gpufilt
from gpufilt._calls import formula
from gpufilt._engines.cpu import extension
from tests.reference import assert_same, noise

pytestmark = pytest.mark.skipif(bool(extension.obstacle()), reason="there is no cpu engine")


def repeated(call):
    call()
    with mock.patch.object(formula.Formula, "__call__", side_effect=AssertionError("no shortcut")):
        return call()


def test_filters_pipelines_and_ndimage_have_shortcuts(cpu, rng):
    image, steps = noise(rng, (20, 90), "u2"), gpufilt.Pipeline(["maximum:3", "minimum:5"])
    out, expected = np.zeros_like(image), ndimage.maximum_filter(image, 3)
    assert_same(repeated(lambda: gpufilt.maximum(image, (3, 3), dtype=np.uint16)), expected)
    assert_same(repeated(lambda: gpufilt.maximum(image, footprint=np.ones((3, 3)))), expected)
    assert_same(repeated(lambda: steps(image)), ndimage.minimum_filter(expected, 5))
    assert repeated(lambda: gpufilt.maximum(image, np.int64(3), out=out)) is out
    assert_same(out, expected)
    assert repeated(lambda: gpufilt.ndimage.minimum_filter(image, 3, None, out)) is out
    assert_same(out, ndimage.minimum_filter(image, 3))
    dy, _ = repeated(lambda: gpufilt.gradient(image))
    assert_same(dy, ndimage.sobel(image.astype("f4"), 0))


@pytest.mark.parametrize("output", [None, complex, np.zeros(9, complex)])
def test_complex_results_of_real_images_are_repeated(cpu, output):
    image, weights = np.arange(9.0), np.array([1, 2j, 3])
    for _ in range(4):
        result = gpufilt.ndimage.correlate1d(image, weights, output=output)
        np.testing.assert_allclose(result, ndimage.correlate1d(image, weights))


@pytest.mark.parametrize("size", [3.0, True, (3, 3.0), np.float32(3), "3", 2**64 + 3])
def test_an_equal_argument_of_another_type_is_checked(cpu, size):
    image = np.zeros((5, 5))
    for known in (3, 1, (3, 3), np.int32(3)):
        repeated(lambda: gpufilt.maximum(image, known))  # noqa: B023
    with pytest.raises((TypeError, ValueError), match="size"):
        gpufilt.maximum(image, size)


def test_the_sign_of_zero_and_changed_weights_are_seen(cpu):
    image, weights = np.ones(4), np.array([1.0, 2, 3])
    repeated(lambda: gpufilt.pad(image, 1, mode="constant", cval=0.0))
    assert np.signbit(gpufilt.pad(image, 1, mode="constant", cval=-0.0)[0])
    repeated(lambda: gpufilt.correlate(image, weights))
    weights[0] = 5
    assert gpufilt.correlate(image, weights)[0] == 10


def test_other_memory_of_the_same_shape_and_type(cpu, rng):
    image, out = noise(rng, (40, 40), "i2"), np.zeros((40, 40), "i2")
    repeated(lambda: gpufilt.median(image, 3))
    repeated(lambda: gpufilt.median(image, 3, out=out))
    shifted = np.frombuffer(b"\0" + image.tobytes(), "i2", offset=1).reshape(40, 40)
    for other in (image.T, image[::-1], image.view("u2"), image.astype(">i2"), shifted):
        assert_same(gpufilt.median(other, 3), ndimage.median_filter(other + 0, 3))
    both = noise(rng, (41, 40), "i2")
    expected = ndimage.median_filter(both[:40], 3)
    assert_same(gpufilt.median(both[:40], 3, out=both[1:]), expected)
    out.flags.writeable = False
    with pytest.raises(ValueError, match="read-only"):
        gpufilt.median(image, 3, out=out)
    assert gpufilt.median(np.ma.array(image, mask=True), 3).mask.all()


def test_calls_on_several_arrays_are_planned_once(gf, rng):
    def collapsed(band, coarse):
        return gf.collapse_pyramid([band, np.full(4, coarse)])

    for coarse in (1.0, 2.0, 3.0):
        band = rng.random(8)
        np.testing.assert_allclose(collapsed(band, coarse), band + coarse)
    # One array in two roles is another graph than two arrays.
    ones, fives = np.ones(9), np.full(9, 5.0)
    for far, near in [(ones, ones), (ones, ones), (ones, fives), (fives, ones), (fives, fives)]:
        np.testing.assert_allclose(gf.hybrid_image(far, near, 1, 1, gain=3), far / 2 + near)


def test_several_arrays_have_a_shortcut_that_tells_them_apart(cpu, rng):
    image, other = rng.random((2, 9, 11))
    masks = rng.random((2, 9, 11)) < 0.7
    repeated(lambda: gpufilt.maximum(image, 3, mask=masks[0]))
    for mask in (masks[1], masks[1, :1], masks[1, 0]):
        hidden = ndimage.maximum_filter(np.where(mask, image, -np.inf), 3)
        assert_same(gpufilt.maximum(image, 3, mask=mask), np.where(mask, hidden, image))
    with pytest.raises(ValueError, match="mask must broadcast"):
        gpufilt.maximum(image, 3, mask=masks[1, 1:])
    expected = repeated(lambda: gpufilt.hybrid_image(image, other, 1, 1, out=np.empty((9, 11))))
    assert_same(gpufilt.hybrid_image(image, other, 1, 1, out=other), expected)


def test_a_repeated_call_on_a_pyramid_is_not_traced(rng):
    pyramid = gpufilt.laplacian_pyramid(rng.random((9, 9)), 3)
    expected = gpufilt.mosaic(pyramid)
    with mock.patch.object(formula.Formula, "built", side_effect=AssertionError):
        assert_same(gpufilt.mosaic([2 * level for level in pyramid]), 2 * expected)


def test_settings_end_a_shortcut(monkeypatch):
    image = np.zeros((5, 5))

    def is_short():
        with mock.patch.object(formula.Formula, "__call__") as slow:
            gpufilt.mean(image, 3)
        return not slow.called

    repeated(lambda: gpufilt.mean(image, 3))
    assert is_short()
    with gpufilt.use_engine("portable"):
        assert not is_short()
    gpufilt.set_threads(3)
    assert not is_short()
    gpufilt.set_threads(None)
    monkeypatch.setenv("GPUFILT_THREADS", "many")
    with pytest.raises(ValueError, match="GPUFILT_THREADS"):
        gpufilt.mean(image, 3)


def test_threads_share_a_shortcut(rng):
    images, wrong = [noise(rng, (30, 200), "u1") for _ in range(4)], []

    def work(image):
        expected = ndimage.median_filter(image, 3)
        wrong.extend(i for i in range(200) if (gpufilt.median(image, 3) != expected).any())

    workers = [threading.Thread(target=work, args=(image,)) for image in images]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert not wrong
