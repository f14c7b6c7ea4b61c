import itertools

import cv2
import numpy as np
import pytest
from scipy import ndimage, signal, stats
from skimage import morphology

from gpufilt import masks
from gpufilt._engines.compiled import networks
from tests import reference


def test_worked_values():
    assert len(masks.gaussian(1, truncate=3)) == 7
    assert masks.gaussian(1, truncate=3).sum() == pytest.approx(1, abs=1e-15)
    assert (masks.binomial(5) * 16).tolist() == [1, 4, 6, 4, 1]
    composed = masks.compose([[1, -1]], [[1, 2, 1], [2, 4, 2], [1, 2, 1]])
    assert composed.tolist() == [[1, 1, -1, -1], [2, 2, -2, -2], [1, 1, -1, -1]]


@pytest.mark.parametrize("order", range(5))
def test_gaussian_has_scipys_values(order):
    expected = ndimage.gaussian_filter1d(
        signal.unit_impulse(15, "mid"), 1.7, order=order, mode="constant"
    )
    np.testing.assert_allclose(masks.gaussian(1.7, order=order), expected, atol=1e-15)
    np.testing.assert_allclose(
        masks.gaussian(1.7, order=order, scale_normalized=True), expected * 1.7**order, atol=1e-14
    )


def test_size_implies_sigma():
    np.testing.assert_array_equal(masks.gaussian(size=17), masks.gaussian(2))


def test_a_mask_may_be_changed_without_harm():
    masks.gaussian(2)[:] = 0
    assert masks.gaussian(2).sum() == pytest.approx(1)


@pytest.mark.parametrize("size", [1, 2, 40, 1500, 1501])
def test_binomial(size):
    np.testing.assert_allclose(
        masks.binomial(size), stats.binom.pmf(range(size), size - 1, 0.5), atol=1e-15
    )


@pytest.mark.parametrize(
    ("order", "size"), [(o, s) for s in (1, 3, 5, 9, 31) for o in range(4) if o < max(s, 3)]
)
def test_derivatives_are_opencvs(order, size):
    expected = cv2.getDerivKernels(order, 1, size, ktype=cv2.CV_64F)
    for ours, theirs in zip(masks.derivative((order, 1), size), expected, strict=True):
        assert ours.tolist() == theirs.ravel().tolist()


def test_scharr_is_opencvs():
    expected = [mask.ravel().tolist() for mask in cv2.getDerivKernels(1, 0, cv2.FILTER_SCHARR)]
    assert [mask.tolist() for mask in masks.derivative((1, 0), 3, "scharr")] == expected


def test_laplacian_of_gaussian():
    expected = reference.laplacian_of_gaussian(
        signal.unit_impulse((13, 13), "mid"), 1.5, "constant"
    )
    np.testing.assert_allclose(masks.laplacian_of_gaussian(1.5), expected, atol=1e-15)


@pytest.mark.parametrize("radius", [0, 1, 5, 13, 25])
def test_round_footprints(radius):
    np.testing.assert_array_equal(masks.disk(radius), morphology.disk(radius))
    np.testing.assert_array_equal(masks.ball(radius), morphology.ball(radius))
    np.testing.assert_array_equal(masks.cross(1, ndim=3), ndimage.generate_binary_structure(3, 1))


@pytest.mark.parametrize(
    ("length", "angle"), list(itertools.product([1, 2, 9, 20], [0, 10, 45, 60, 90, 150, -30]))
)
def test_lines_are_connected_and_about_as_long_and_steep_as_asked(length, angle):
    line = masks.line(length, angle)
    assert ndimage.label(line, np.ones((3, 3)))[1] == 1
    assert line[line.shape[0] // 2, line.shape[1] // 2] or length % 2 == 0
    extent = (length - 1) * np.abs([np.sin(np.radians(angle)), np.cos(np.radians(angle))])
    assert np.abs(np.subtract(line.shape, 1) - extent).max() <= 2
    if angle % 90 == 0:
        assert line.sum() == length


def test_separate(rng):
    weights = np.einsum("i,j,k", *(rng.standard_normal(n) for n in (3, 4, 2)))
    np.testing.assert_allclose(np.einsum("i,j,k", *masks.separate(weights)), weights)
    weights[0, 0, 0] += 1e-9
    assert masks.separate(weights) is None


def run_network(network, values):
    values = list(values)
    for larger, a, b in network.steps:
        values.append((np.maximum if larger else np.minimum)(values[a], values[b]))
    return [values[output] for output in network.outputs]


@pytest.mark.parametrize(("count", "length"), [(3, 3), (5, 5), (3, 9), (4, 3), (12, 1), (2, 7)])
def test_networks_select_from_every_sorted_pattern_of_bits(count, length):
    # By the 0-1 principle this proves them for all values.
    zeros = np.indices((length + 1,) * count).reshape(count, -1)
    bits = np.array([i >= line for line in zeros for i in range(length)])
    for rank in {0, 1, count * length // 2, count * length - 2}:
        (selected,) = run_network(networks.selection(count, length, rank), bits)
        np.testing.assert_array_equal(selected, np.sort(bits, axis=0)[rank])
