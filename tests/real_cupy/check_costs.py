"""Counted work stays within what docs/gpu.md states. Nothing here is timed."""

import numpy as np
import pytest

import gpufilt
from bench.gpu_costs import CARDS, bound
from bench.images import photograph
from tests import hostgpu


def counted(cp, call, image):
    resident = cp.asarray(image)
    with hostgpu.dry():
        call(resident)
    with hostgpu.counting() as work:
        call(resident)
    return work


@pytest.mark.parametrize(
    ("name", "size", "dtype", "side", "most"),
    [
        ("minimum", 3, "uint8", 512, 15),
        ("median", 3, "uint8", 512, 25),
        ("gaussian", 1.25, "uint8", 512, 40),
        ("median", 15, "float32", 96, 1000),
        ("median", 31, "float32", 96, 1500),
        ("median", 101, "float32", 96, 3000),
    ],
)
def test_instructions_for_each_pixel(cp, name, size, dtype, side, most):
    work = counted(cp, lambda x: getattr(gpufilt, name)(x, size), photograph(side, side, dtype))
    (launch,) = work.launches
    assert launch.instructions / side**2 <= most
    # Only the image and the result touch global memory.
    assert launch.bytes <= 2 * side**2 * np.dtype(dtype).itemsize + 64


@pytest.mark.parametrize(
    ("call", "dtype", "launches"),
    [
        (gpufilt.ndimage.sobel, "uint8", 1),
        (gpufilt.ndimage.sobel, "int16", 1),
        (lambda x: gpufilt.ndimage.gaussian_filter(x, 2), "uint8", 2),
        (lambda x: gpufilt.ndimage.gaussian_filter(x, 2, (0, 1)), "int16", 2),
        (lambda x: gpufilt.ndimage.uniform_filter(x, 31), "uint16", 2),
        (lambda x: gpufilt.ndimage.correlate(x, np.eye(3) / 3), "uint8", 1),
        (lambda x: gpufilt.ndimage.correlate(x, x[:3, :3]), "uint8", 2),
        (lambda x: gpufilt.convolve(x, x[:3, :3]), "float32", 2),
        (lambda x: gpufilt.gaussian(x, 40, axes=0), "float32", 1),
        (lambda x: gpufilt.local_threshold(x, 15), "uint16", 1),
        (lambda x: gpufilt.local_equalize(x, 9), "uint8", 1),
        (gpufilt.normalize, "float32", 3),
    ],
)
def test_few_launches_no_wait_and_no_float64(cp, call, dtype, launches):
    work = counted(cp, call, photograph(90, 100, dtype))
    ours = [launch for launch in work.launches if not launch.name.startswith("cupy")]
    assert (len(ours), work.waits) == (launches, 0)
    assert not any(launch.float64_instructions for launch in work.launches)


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_canny_of_integers_needs_no_float64(cp, dtype):
    work = counted(cp, lambda x: gpufilt.canny(x, 50, 150), photograph(40, 40, dtype))
    assert not any(launch.float64_instructions for launch in work.launches)


def test_a_pyramid_computes_only_what_it_keeps(cp):
    image = photograph(256, 512, "float32")
    blur = counted(cp, lambda x: gpufilt.gaussian(x, 1), image).launches[0]
    halving = counted(cp, lambda x: gpufilt.gaussian_pyramid(x, 2), image).launches[0]
    assert halving.name == "fused"
    assert halving.instructions < blur.instructions / 2


def test_no_launch_of_a_huge_median_could_trip_a_watchdog(cp):
    (one,) = counted(cp, lambda x: gpufilt.median(x, 301), photograph(64, 64, "float32")).launches
    with hostgpu.dry(), hostgpu.counting() as work:
        gpufilt.median(cp.empty((8192, 8192), "f4"), 301)
    assert (one.blocks, sum(launch.blocks for launch in work.launches)) == (1, 128**2)
    most = max(launch.blocks for launch in work.launches)
    assert max(bound(one, card) for card in CARDS) * most < 0.05
