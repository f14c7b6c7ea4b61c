"""The calls whose kernels count as tuned: they must not spill, and must keep their occupancy."""

from typing import NamedTuple

import numpy as np

import gpufilt
from gpufilt import masks

RANK_FAMILIES = ("network", "box_rank", "sliding_rank")


class Tuned(NamedTuple):
    name: str
    call: object
    dtype: str
    shape: tuple = (1080, 1920)

    def __str__(self):
        return f"{self.name}, {self.dtype}"


def _each(name, call, dtypes, *shape):
    return [Tuned(name, call, dtype, *shape) for dtype in dtypes.split()]


WEIGHTS = np.arange(25.0).reshape(5, 5) % 7 + 1
RGB, RGBA = (1080, 1920, 3), (1080, 1920, 4)
TUNED = [
    *_each("gaussian 1", lambda x: gpufilt.gaussian(x, 1), "uint8"),
    *_each("gaussian 2", lambda x: gpufilt.gaussian(x, 2), "uint8 float16 float32 float64"),
    *_each(
        "gaussian 2, RGB", lambda x: gpufilt.gaussian(x, 2, channel_axis=-1), "uint8 float64", RGB
    ),
    *_each("gaussian 2, RGBA", lambda x: gpufilt.gaussian(x, 2, channel_axis=-1), "uint16", RGBA),
    *_each("gaussian 2, shrink", lambda x: gpufilt.gaussian(x, 2, mode="shrink"), "float32"),
    *_each("gaussian 4", lambda x: gpufilt.gaussian(x, 4), "float32 int32"),
    *_each("gaussian 8", lambda x: gpufilt.gaussian(x, 8), "uint8 float64"),
    *_each("gaussian pyramid", lambda x: gpufilt.gaussian_pyramid(x, 2), "uint8"),
    *_each("ndimage's gaussian 2", lambda x: gpufilt.ndimage.gaussian_filter(x, 2), "uint8"),
    *_each("gradient magnitude", gpufilt.gradient_magnitude, "uint8 float32"),
    *_each("unsharp mask 2", lambda x: gpufilt.unsharp_mask(x, 2), "uint8"),
    *_each(
        "difference of Gaussians 1, 2",
        lambda x: gpufilt.difference_of_gaussians(x, 1, 2),
        "float32",
    ),
    *_each("correlate 5x5", lambda x: gpufilt.correlate(x, WEIGHTS), "uint8 float64"),
    *_each("minimum 3", lambda x: gpufilt.minimum(x, 3), "uint8 float32"),
    *_each("mean 21", lambda x: gpufilt.mean(x, 21), "uint8"),
    *_each("mean 101", lambda x: gpufilt.mean(x, 101), "uint8"),
    *_each("mean 301", lambda x: gpufilt.mean(x, 301), "float32"),
    *_each("maximum 21", lambda x: gpufilt.maximum(x, 21), "float64"),
    *_each("maximum 101", lambda x: gpufilt.maximum(x, 101), "float64"),
    *_each(
        "erosion, disk 10", lambda x: gpufilt.erode(x, footprint=masks.disk(10)), "uint8 float64"
    ),
    *_each("median 3", lambda x: gpufilt.median(x, 3), "uint8 float32"),
    *_each("median 5", lambda x: gpufilt.median(x, 5), "float32"),
    *_each("median 7", lambda x: gpufilt.median(x, 7), "float32 float64"),
    *_each("median 3x3x3", lambda x: gpufilt.median(x, 3), "uint16", (16, 128, 128)),
    *_each("median 9", lambda x: gpufilt.median(x, 9), "uint8"),
    *_each("median 31", lambda x: gpufilt.median(x, 31), "float64"),
    *_each("median 101", lambda x: gpufilt.median(x, 101), "float32"),
    *_each("median 301", lambda x: gpufilt.median(x, 301), "float32"),
    *_each("median, disk 10", lambda x: gpufilt.median(x, footprint=masks.disk(10)), "float32"),
    *_each("local equalisation 31", lambda x: gpufilt.local_equalize(x, 31), "uint8"),
    *_each("normalize", gpufilt.normalize, "uint8 float32"),
    *_each("local stretch 9", lambda x: gpufilt.local_stretch(x, 9), "uint8"),
    *_each("gaussian 2, omit", lambda x: gpufilt.gaussian(x, 2, nan_policy="omit"), "float32"),
    *_each("gradient direction", gpufilt.gradient_direction, "uint8"),
    *_each("canny", lambda x: gpufilt.canny(x, 50, 150), "uint8"),
    *_each("thinning", lambda x: gpufilt.thin(x > 128, max_iterations=1), "uint8"),
]

# These must compile without spills, but have not been tuned for occupancy or wide loads.
UNTUNED = [
    *_each(
        "gaussian, each",
        lambda x: gpufilt.gaussian(x, gpufilt.each([2, 1]), axes=(1, 2)),
        "float32",
        (2, 720, 1280),
    ),
    *_each(
        "bilateral 2, RGB", lambda x: gpufilt.bilateral(x, 2, 25, channel_axis=-1), "uint8", RGB
    ),
    *_each("rolling ball 9", lambda x: gpufilt.rolling_ball(x, 9), "float32"),
    *_each("distance", gpufilt.distance, "bool"),
    *_each("holes", gpufilt.fill_holes, "uint16"),
    *_each("clahe", gpufilt.clahe, "uint8"),
    *_each("deinterlace", gpufilt.effects.deinterlace, "uint8"),
    *_each("laplacian pyramid", lambda x: gpufilt.laplacian_pyramid(x, 2), "float64"),
]


def launches(tuned, capability=80):
    """The distinct kernels that a call launches on a large card, without running them."""
    from tests.cudasim import simulated_cupy

    shared_limit = {75: 64, 80: 163, 90: 227, 120: 99}[capability] << 10
    card = {"capability": capability, "multiprocessors": 108, "shared_limit": shared_limit}
    with simulated_cupy(dry_run=True, **card) as cp:
        tuned.call(cp.zeros(tuned.shape, tuned.dtype))
        return list({launch.code: launch for launch in cp.launch_log}.values())
