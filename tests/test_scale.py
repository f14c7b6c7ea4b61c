"""Offsets past 32 bits. Opt in with GPUFILT_TEST_SCALE=1; it needs 12 GB of memory."""

import os

import cv2
import numpy as np
import pytest
from scipy import ndimage

import gpufilt
from tests.reference import assert_accurate, assert_same, noise

pytestmark = pytest.mark.skipif(
    not os.environ.get("GPUFILT_TEST_SCALE"), reason="GPUFILT_TEST_SCALE is not set"
)
DEVICES = ["cpu"] + ["cuda"] * gpufilt.cuda_available()
DISK = gpufilt.masks.disk(2)
FILTERS = {
    "gaussian": (
        lambda x: gpufilt.gaussian(x, 1),
        lambda x: ndimage.gaussian_filter(x.astype(float), 1),
    ),
    "mean": (lambda x: gpufilt.mean(x, 9), lambda x: ndimage.uniform_filter(x.astype(float), 9)),
    "sharpen": (gpufilt.sharpen, lambda x: x - ndimage.laplace(x.astype(float))),
    "median 3": (lambda x: gpufilt.median(x, 3), lambda x: ndimage.median_filter(x, 3)),
    "median 15": (lambda x: gpufilt.median(x, 15), lambda x: ndimage.median_filter(x, 15)),
    "erosion": (
        lambda x: gpufilt.erode(x, footprint=DISK),
        lambda x: cv2.erode(x, DISK.astype("u1")),
    ),
    "canny": (
        lambda x: gpufilt.canny(x, 700, 700),
        lambda x: cv2.Canny(x, 700, 700, L2gradient=True) > 0,
    ),
}


def check_last_rows(name, image, device):
    ours, theirs = FILTERS[name]
    result = gpufilt.to_numpy(ours(gpufilt.to_device(image, device))[-10:])
    expected = theirs(np.ascontiguousarray(image[-20:]))[-10:]
    if expected.dtype.kind == "f":
        assert_accurate(result, expected, 255)
    else:
        assert_same(result, expected)


@pytest.fixture(scope="module")
def huge():
    rng = np.random.default_rng(1)
    image = np.zeros((46500, 46500), "u1")
    image[-20:] = noise(rng, (20, 46500), "u1")
    assert image[:-20].size > 2**31
    return image


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("name", FILTERS)
def test_more_than_two_billion_pixels(huge, name, device):
    check_last_rows(name, huge, device)


@pytest.mark.parametrize("name", ["gaussian", "median 3"])
def test_one_row_of_more_than_two_billion_samples(huge, name):
    ours, theirs = FILTERS[name]
    assert_accurate(
        ours(huge.ravel())[-1000:], theirs(huge.ravel()[-2000:])[-1000:].astype(float), 255
    )


@pytest.mark.parametrize("name", FILTERS)
def test_a_narrow_view_that_spans_more_than_four_gigabytes(rng, name):
    view = np.zeros((1100, 2**22), "u1")[:, -300:]
    view[-20:] = noise(rng, (20, 300), "u1")
    assert view.strides[0] * (len(view) - 20) > 2**32
    check_last_rows(name, view, "cpu")
