"""Rows of a fixed size and fixed parameters, by which one release is compared with another."""

from collections.abc import Callable, Iterator
from typing import Any

import cv2
import numpy as np
from scipy import ndimage

import gpufilt as gf
from bench.images import Image
from bench.rows import ALL, BYTES, FLOATS, Case, Filter, Pair, blur, bound, box, sobels

_PLANE, _VOLUME = (2048, 2048), (128, 256, 256)


def _rows(
    name: str,
    dtypes: tuple[str, ...],
    target: float,
    ours: Callable[..., Any],
    theirs: Filter,
    shape: tuple[int, ...] = _PLANE,
    **more: Any,
) -> Iterator[Case]:
    for dtype in dtypes:
        yield Case(
            name, lambda _: Pair("", ours, theirs), (dtype,), target=target, shape=shape, **more
        )


def _dip_median(size: int) -> Filter:
    def run(image: Image) -> Image:
        import diplib

        kernel = diplib.Kernel(size, "rectangular")
        return np.asarray(diplib.MedianFilter(diplib.Image(image, None), kernel, ["zero order"]))

    return run


def dip_gaussian(image: Image, sigma: float, method: str) -> Image:
    """DIPlib's Gaussian, with the border that gpufilt calls 'nearest'."""
    import diplib

    return np.asarray(diplib.Gauss(image, [sigma], [0], method, ["zero order"], 4))


def _linear() -> Iterator[Case]:
    def gaussian(sigma: float) -> tuple[Callable[..., Any], Filter]:
        return bound(gf.gaussian, sigma, mode="mirror"), lambda x: blur(x, sigma)

    for sigma in (1, 2, 8):
        yield from _rows(f"gaussian, {sigma}", ALL, 2, *gaussian(sigma), tolerance=0.01)
    yield from _rows("gaussian, 2", BYTES, 2, *gaussian(2), (*_PLANE, 3), tolerance=0.01)
    yield from _rows(
        "mean, 15", ALL, 1.5, bound(gf.mean, 15, mode="mirror"), lambda x: cv2.blur(x, (15, 15))
    )
    for side, target in [(5, 1.5), (31, 1)]:
        weights = np.random.default_rng(side).standard_normal((side, side))
        ours, theirs = (
            bound(gf.correlate, weights, mode="mirror"),
            bound(cv2.filter2D, cv2.CV_32F, weights),
        )
        yield from _rows(f"correlate, {side}", ALL, target, ours, theirs, tolerance=1e-4)
    ours = bound(gf.gradient_magnitude, mode="mirror")
    yield from _rows("gradient_magnitude", ALL, 2, ours, lambda x: cv2.magnitude(*sobels(x)))
    yield from _rows(
        "unsharp_mask, 2",
        ALL,
        2,
        bound(gf.unsharp_mask, 2, mode="mirror"),
        lambda x: cv2.addWeighted(x, 2, blur(x, 2), -1, 0),
        tolerance=0.01,
    )
    ours, theirs = bound(gf.gaussian, 2, mode="nearest"), bound(dip_gaussian, 2, "FIR")
    yield from _rows("gaussian, 2", FLOATS, 3, ours, theirs, _VOLUME, peer="DIPlib")
    ours, theirs = bound(gf.gaussian, 1), bound(ndimage.gaussian_filter, 1)
    yield from _rows("gaussian, 1", FLOATS, 2, ours, theirs, (32, 32), peer="SciPy")


def _ordered() -> Iterator[Case]:
    for size, target in [(3, 1.2), (5, 1.5), (7, 5), (15, 2), (31, 2)]:
        ours, theirs = bound(gf.median, size, mode="nearest"), bound(cv2.medianBlur, size)
        yield from _rows(
            f"median, {size}", BYTES if size > 5 else ALL, target, ours, theirs, tolerance=0
        )
    for size, target, dtypes, shape in [
        *((n, target, ALL[1:], _PLANE) for n, target in [(7, 20), (15, 10), (31, 20)]),
        (3, 20, FLOATS, _VOLUME),
    ]:
        ours, theirs = bound(gf.median, size, mode="nearest"), _dip_median(size)
        yield from _rows(
            f"median, {size}", dtypes, target, ours, theirs, shape, peer="DIPlib", tolerance=0
        )
    for size, target in [(3, 1.5), (15, 1.2), (51, 1.2)]:
        ours, theirs = bound(gf.erode, size), bound(cv2.erode, box(size))
        yield from _rows(f"erode, {size}", ALL, target, ours, theirs, tolerance=0)
    disk = gf.masks.disk(10)
    ours, theirs = bound(gf.erode, footprint=disk), bound(cv2.erode, disk.astype("u1"))
    yield from _rows("erode, by a disk of 10", ALL, 2, ours, theirs, tolerance=0)
    ours, theirs = (
        bound(gf.canny, 50, 150, mode="nearest"),
        bound(cv2.Canny, 50, 150, L2gradient=True),
    )
    yield from _rows("canny", BYTES, 1.2, ours, theirs, tolerance=0)


def _drop_in() -> Iterator[Case]:
    for name, argument, target in [
        ("gaussian_filter", 2, 5),
        ("uniform_filter", 15, 5),
        ("minimum_filter", 15, 5),
        ("median_filter", 5, 50),
    ]:
        ours, theirs = (bound(getattr(module, name), argument) for module in (gf.ndimage, ndimage))
        tolerance = 0.004 * name.startswith(("gaussian", "uniform"))
        yield from _rows(
            f"ndimage.{name}, {argument}",
            (*BYTES, *FLOATS),
            target,
            ours,
            theirs,
            peer="SciPy",
            tolerance=tolerance,
        )


CASES = [*_linear(), *_ordered(), *_drop_in()]
