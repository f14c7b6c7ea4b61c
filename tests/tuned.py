"""The calls whose kernels count as tuned: they must not spill, and must keep their occupancy."""

from typing import NamedTuple

import numpy as np

import gpufilt
from gpufilt import masks

RANK_FAMILIES = ("network", "ordinal")


class Tuned(NamedTuple):
    name: str
    call: object
    dtype: str
    shape: tuple = (512, 512)

    def __str__(self):
        return f"{self.name}, {self.dtype}"


def _each(name, call, dtypes, shape=(512, 512)):
    return [Tuned(name, call, dtype, shape) for dtype in dtypes.split()]


# Whole tiles, as nearly all of a large image's are.
SORTED_TILES = {9: (128, 128), 31: (96, 128), 101: (152, 128)}
WEIGHTS = np.arange(25.0).reshape(5, 5) % 7 + 1
TUNED = [
    *_each("gaussian 1", lambda x: gpufilt.gaussian(x, 1), "uint8"),
    *_each("gaussian 2", lambda x: gpufilt.gaussian(x, 2), "uint8 float16 float32 float64"),
    *_each(
        "gaussian 2, RGB",
        lambda x: gpufilt.gaussian(x, 2, channel_axis=-1),
        "uint8 float64",
        (512, 512, 3),
    ),
    *_each(
        "gaussian 2, RGBA",
        lambda x: gpufilt.gaussian(x, 2, channel_axis=-1),
        "uint16",
        (512, 512, 4),
    ),
    *_each("gaussian 2, shrink", lambda x: gpufilt.gaussian(x, 2, mode="shrink"), "float32"),
    *_each("gaussian 4", lambda x: gpufilt.gaussian(x, 4), "float32 int32"),
    *_each("gaussian 8", lambda x: gpufilt.gaussian(x, 8), "uint8 float64"),
    *_each("gradient magnitude", gpufilt.gradient_magnitude, "uint8 float32"),
    *_each("unsharp mask 2", lambda x: gpufilt.unsharp_mask(x, 2), "uint8"),
    *_each(
        "difference of Gaussians 1, 2",
        lambda x: gpufilt.difference_of_gaussians(x, 1, 2),
        "float32",
    ),
    *_each("correlate 5x5", lambda x: gpufilt.correlate(x, WEIGHTS), "uint8 float64"),
    *_each("minimum 3", lambda x: gpufilt.minimum(x, 3), "float32"),
    *(
        t
        for n in (21, 101)
        for t in _each(f"mean {n}", lambda x, n=n: gpufilt.mean(x, n), "uint8", (1024, 1024))
    ),
    *(
        t
        for n in (21, 101)
        for t in _each(
            f"maximum {n}", lambda x, n=n: gpufilt.maximum(x, n), "float64", (1024, 1024)
        )
    ),
    *_each(
        "erosion, disk 10", lambda x: gpufilt.erode(x, footprint=masks.disk(10)), "uint8 float64"
    ),
    *(
        t
        for n in (3, 5)
        for t in _each(f"median {n}", lambda x, n=n: gpufilt.median(x, n), "float32")
    ),
    *_each("median 7", lambda x: gpufilt.median(x, 7), "float32 float64"),
    *_each("median 3x3x3", lambda x: gpufilt.median(x, 3), "uint16", (16, 128, 128)),
    *(
        t
        for n in (9, 31, 101)
        for t in _each(
            f"median {n}", lambda x, n=n: gpufilt.median(x, n), "uint8 float64", SORTED_TILES[n]
        )
    ),
    *_each(
        "local equalisation 101",
        lambda x: gpufilt.local_equalize(x, 101),
        "uint8",
        SORTED_TILES[101],
    ),
    *_each("normalize", gpufilt.normalize, "uint8 float32"),
    *_each("local stretch 9", lambda x: gpufilt.local_stretch(x, 9), "uint8"),
    *_each("gaussian 2, omit", lambda x: gpufilt.gaussian(x, 2, nan_policy="omit"), "float32"),
    *_each("gradient direction", gpufilt.gradient_direction, "uint8"),
    *_each("canny", lambda x: gpufilt.canny(x, 50, 150), "uint8"),
    *_each("thinning", lambda x: gpufilt.thin(x > 128, max_iterations=1), "uint8"),
]


def launches(tuned):
    """The distinct kernels that a call launches, without running them."""
    from tests.cudasim import simulated_cupy

    with simulated_cupy(dry_run=True) as cp:
        tuned.call(cp.zeros(tuned.shape, tuned.dtype))
        return list({launch.code: launch for launch in cp.launch_log}.values())
