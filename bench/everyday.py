"""The calls that people make most, each beside the same call in OpenCV or, failing that, another peer."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import cv2
import numpy as np
from scipy import ndimage

import gpufilt as gf
from bench.images import Image
from bench.rows import (
    BYTES,
    Case,
    Pair,
    Rng,
    between,
    blur,
    bound,
    box,
    floats,
    odd,
    reductions,
    sobels,
)

MIRROR = {"mode": "mirror"}  # OpenCV's default.


def _gaussian(rng: Rng) -> Pair:
    sigma = between(rng, 0.6, 6)
    return Pair(str(sigma), bound(gf.gaussian, sigma, **MIRROR), lambda x: blur(x, sigma))


def _small_gaussian(side: int) -> Case:
    def draw(rng: Rng) -> Pair:
        sigma = between(rng, side / 5, side / 3)
        return Pair(
            str(sigma),
            bound(gf.gaussian, sigma, radius=side // 2, **MIRROR),
            lambda x: cv2.GaussianBlur(x, (side, side), sigma),
        )

    return Case(f"gaussian, {side} x {side}", draw, BYTES, (3,), tolerance=0.01)


def _cut_gaussian(rng: Rng) -> Pair:
    sigma = between(rng, 0.8, 5)
    radius = (round(6 * sigma + 1) | 1) // 2
    return Pair(
        str(sigma),
        bound(gf.gaussian, sigma, radius=radius, **MIRROR),
        lambda x: cv2.GaussianBlur(x, (0, 0), sigma),
    )


def _new_sigmas(rng: Rng) -> Pair:
    ours, theirs = map(itertools.cycle, [rng.uniform(0.5, 2, 5000).tolist()] * 2)
    return Pair(
        "0.5 to 2",
        lambda x, **k: gf.gaussian(x, next(ours), mode="mirror", **k),
        lambda x: blur(x, next(theirs)),
    )


def _into_a_buffer(rng: Rng) -> Pair:
    n, buffer = odd(rng, 7), functools.cache(lambda _, shape: np.empty(shape, np.uint8))
    element = box(n)
    return Pair(
        str(n),
        lambda x, **k: gf.erode(x, n, out=buffer("ours", x.shape), **k),
        lambda x: cv2.erode(x, element, buffer("theirs", x.shape)),
    )


def _sized(
    function: Callable[..., Any], peer: Callable[[Image, int], Any], sizes: range, **options: Any
) -> Callable[[Rng], Pair]:
    def draw(rng: Rng) -> Pair:
        n = int(rng.choice(sizes))
        return Pair(str(n), bound(function, n, **options), lambda x: peer(x, n))

    return draw


def _of_box(function: Callable[..., Any], operation: int, most: int = 31, note: str = "") -> Case:
    def peer(x: Image, n: int) -> Any:
        return cv2.morphologyEx(x, operation, box(n))

    return Case(
        function.__name__ + note, _sized(function, peer, range(3, most + 1, 2)), tolerance=0
    )


def _disk(rng: Rng) -> Pair:
    radius = int(rng.integers(2, 13))
    disk = gf.masks.disk(radius)
    element = disk.astype("u1")
    return Pair(str(radius), bound(gf.dilate, footprint=disk), lambda x: cv2.dilate(x, element))


def _median(sizes: range, **more: Any) -> Case:
    name = (
        f"median, {sizes[0]}" + f" to {sizes[-1]}" * (len(sizes) > 1) + ", idle" * ("pause" in more)
    )
    draw = _sized(gf.median, cv2.medianBlur, sizes, mode="nearest")
    return Case(name, draw, tolerance=0, **more)


def _rank(function: Callable[..., Any], peer: Callable[..., Any], most: int) -> Case:
    def draw(rng: Rng) -> Pair:
        n, place = odd(rng, 11), int(rng.integers(1, most))
        return Pair(f"{place} of {n}", bound(function, place, n), lambda x: peer(x, place, n))

    return Case(function.__name__, draw, channels=(1,), peer="SciPy", tolerance=0, most_pixels=3e5)


def _equalize(rng: Rng) -> Pair:
    from skimage.filters import rank

    n = odd(rng, 41, 9)
    return Pair(
        str(n), bound(gf.local_equalize, n, mode="shrink"), lambda x: rank.equalize(x, box(n))
    )


def _thin(rng: Rng) -> Pair:
    from skimage import morphology

    return Pair("", bound(gf.thin, max_iterations=8), lambda x: morphology.thin(x, 8))


def _dense(function: Callable[..., Any], sizes: range) -> Case:
    def draw(rng: Rng) -> Pair:
        n = int(rng.choice(sizes))
        weights = rng.standard_normal((n, n))
        turned = np.flip(weights).copy() if function is gf.convolve else weights
        return Pair(
            str(n),
            bound(function, weights, **MIRROR),
            lambda x: cv2.filter2D(x, cv2.CV_32F, turned),
        )

    return Case(f"{function.__name__}, {sizes[0]} to {sizes[-1]}", draw, tolerance=1e-4)


def _separable(function: Callable[..., Any]) -> Case:
    def draw(rng: Rng) -> Pair:
        n = odd(rng, 21)
        masks = rng.standard_normal((2, n))
        down, across = masks[:, ::-1].copy() if function is gf.convolve_separable else masks
        return Pair(
            str(n),
            bound(function, masks, **MIRROR),
            lambda x: cv2.sepFilter2D(x, cv2.CV_32F, across, down),
        )

    return Case(function.__name__, draw, tolerance=1e-4)


def _first_derivative(function: Callable[..., Any], dtype: str) -> Case:
    depth = cv2.CV_16S if dtype == "int16" else cv2.CV_32F

    def draw(rng: Rng) -> Pair:
        axis = int(rng.integers(2))
        across, down = (np.array([-1, 0, 1] if a == axis else [1, 1, 1], "f4") for a in (1, 0))
        peers: dict[Any, Callable[[Image], Any]] = {
            gf.sobel: lambda x: cv2.Sobel(x, depth, axis, 1 - axis),
            gf.scharr: lambda x: cv2.Scharr(x, depth, axis, 1 - axis),
            gf.prewitt: lambda x: cv2.sepFilter2D(x, depth, across, down),
        }
        return Pair(f"axis {axis}", bound(function, axis, dtype=dtype, **MIRROR), peers[function])

    case = Case(f"{function.__name__}, to {dtype}", draw, tolerance=1e-4)
    return case._replace(dtypes=BYTES) if dtype == "int16" else case


def _derivative(rng: Rng) -> Pair:
    n, (dy, dx) = odd(rng, 7), [(1, 1), (0, 2), (2, 0)][rng.integers(3)]
    return Pair(
        f"({dy}, {dx}) of {n}",
        bound(gf.derivative, (dy, dx), size=n, **MIRROR),
        lambda x: cv2.Sobel(x, cv2.CV_32F, dx, dy, ksize=n),
    )


def _laplacian(rng: Rng) -> Pair:
    n = odd(rng, 5, 1)
    return Pair(
        str(n),
        bound(gf.laplacian, size=n, **MIRROR),
        lambda x: cv2.Laplacian(x, cv2.CV_32F, ksize=n),
    )


def _log(rng: Rng) -> Pair:
    sigma = between(rng, 1, 4)
    offsets = np.arange(-int(4 * sigma + 0.5), int(4 * sigma + 0.5) + 1)
    bell = cv2.getGaussianKernel(len(offsets), sigma).ravel()
    curve = bell * (offsets**2 - sigma**2) / sigma**4
    return Pair(
        str(sigma),
        bound(gf.laplacian_of_gaussian, sigma, **MIRROR),
        lambda x: cv2.add(
            cv2.sepFilter2D(x, cv2.CV_32F, bell, curve), cv2.sepFilter2D(x, cv2.CV_32F, curve, bell)
        ),
    )


def _dog(rng: Rng) -> Pair:
    sigma = between(rng, 1, 3)

    def peer(x: Image) -> Any:
        values = floats(x)
        return cv2.subtract(blur(values, sigma), blur(values, 1.6 * sigma))

    return Pair(str(sigma), bound(gf.difference_of_gaussians, sigma, 1.6 * sigma, **MIRROR), peer)


def _canny(rng: Rng) -> Pair:
    low = int(rng.integers(30, 100))
    return Pair(
        f"{low} {3 * low}",
        bound(gf.canny, low, 3 * low, mode="nearest"),
        lambda x: cv2.Canny(x, low, 3 * low, L2gradient=True),
    )


def _motion(rng: Rng) -> Pair:
    length, angle = odd(rng, 31, 5), int(rng.integers(180))
    line = gf.masks.line(length, angle)
    weights = line / line.sum()
    return Pair(
        f"{length} at {angle}",
        bound(gf.motion_blur, length, angle, **MIRROR),
        lambda x: cv2.filter2D(x, -1, weights),
    )


def _sharpen(rng: Rng) -> Pair:
    mask = np.array([[0, -1, 0], [-1, 5, -1], [0, -1, 0]], "f4")
    return Pair("", bound(gf.sharpen, **MIRROR), lambda x: cv2.filter2D(x, -1, mask))


def _unsharp(rng: Rng) -> Pair:
    sigma, amount = between(rng, 0.8, 4), between(rng, 0.5, 1.5)
    return Pair(
        f"{sigma} {amount}",
        bound(gf.unsharp_mask, sigma, amount, **MIRROR),
        lambda x: cv2.addWeighted(x, 1 + amount, blur(x, sigma), -amount, 0),
    )


def _of_pyramid(function: Callable[..., Any], peer: Callable[..., Any]) -> Callable[[Rng], Pair]:
    def draw(rng: Rng) -> Pair:
        count, made = int(rng.integers(3, 6)), list[Image]()

        def pyramid(x: Image) -> list[Image]:
            made[:] = made or gf.laplacian_pyramid(x, count, axes=(0, 1))
            return made

        return Pair(
            str(count), lambda x, **k: function(pyramid(x), **k), lambda x: peer(pyramid(x))
        )

    return draw


def _collapsed(levels: list[Image]) -> Any:
    return functools.reduce(
        lambda coarse, band: cv2.add(band, cv2.pyrUp(coarse, dstsize=band.shape[1::-1])),
        reversed(levels),
    )


def _laid_out(levels: list[Image]) -> Any:
    first, *rest = levels
    width, height = rest[0].shape[1], max(len(first), sum(map(len, rest)))

    def grown(part: Image, rows: int, columns: int) -> Any:
        more = 0, rows - len(part), 0, columns - part.shape[1]
        return cv2.copyMakeBorder(part, *more, cv2.BORDER_CONSTANT)

    column = cv2.vconcat([grown(level, len(level), width) for level in rest])
    return cv2.hconcat([grown(part, height, part.shape[1]) for part in (first, column)])


def _hybrid(rng: Rng) -> Pair:
    far, near = between(rng, 2, 6), between(rng, 1, 3)

    def peer(x: Image) -> Any:
        values = floats(x)
        return cv2.addWeighted(blur(values, far), 0.5, values - blur(values, near), 0.5, 0)

    return Pair(
        f"{far} {near}", lambda x, **k: gf.hybrid_image(x, x, far, near, mode="mirror", **k), peer
    )


KINDS = {
    "blurs": [
        Case("gaussian", _gaussian, tolerance=0.01),
        *map(_small_gaussian, (3, 5, 7)),
        Case("gaussian, cut as in OpenCV", _cut_gaussian, BYTES, tolerance=0.01),
        Case("gaussian, a new sigma", _new_sigmas, BYTES, tolerance=0.01, shape=(224, 224, 3)),
        Case("mean", _sized(gf.mean, lambda x, n: cv2.blur(x, (n, n)), range(3, 33, 2), **MIRROR)),
        Case(
            "binomial",
            _sized(
                gf.binomial, lambda x, n: cv2.GaussianBlur(x, (n, n), 0), range(3, 7, 2), **MIRROR
            ),
        ),
        Case("motion_blur", _motion),
    ],
    "sharpening": [Case("sharpen", _sharpen), Case("unsharp_mask", _unsharp, tolerance=0.02)],
    "convolution": [
        _dense(gf.correlate, range(3, 11, 2)),
        _dense(gf.convolve, range(11, 33, 2)),
        *map(_separable, (gf.correlate_separable, gf.convolve_separable)),
    ],
    "edges": [
        _first_derivative(gf.sobel, "int16"),
        _first_derivative(gf.scharr, "int16"),
        _first_derivative(gf.sobel, "float32"),
        _first_derivative(gf.prewitt, "float32"),
        Case("derivative", _derivative),
        Case("laplacian", _laplacian),
        Case("laplacian_of_gaussian", _log),
        Case("difference_of_gaussians", _dog),
        Case(
            "gradient", lambda _: Pair("", bound(gf.gradient, **MIRROR), lambda x: sobels(x)[::-1])
        ),
        Case(
            "gradient_magnitude",
            lambda _: Pair(
                "", bound(gf.gradient_magnitude, **MIRROR), lambda x: cv2.magnitude(*sobels(x))
            ),
        ),
        Case("canny", _canny, BYTES, (1,), tolerance=0),
    ],
    "medians and ranks": [
        _median(range(3, 4)),
        _median(range(3, 4), pause=0.01, dtypes=BYTES, most_pixels=3e6),
        _median(range(5, 6)),
        _median(range(7, 33, 2), dtypes=BYTES, most_pixels=3e6),
        _rank(gf.rank, ndimage.rank_filter, 8),
        _rank(gf.percentile, ndimage.percentile_filter, 99),
        Case("local_equalize", _equalize, BYTES, (1,), peer="scikit-image", most_pixels=5e5),
    ],
    "morphology": [
        _of_box(gf.erode, cv2.MORPH_ERODE, 3, ", 3"),
        Case("erode, into a buffer", _into_a_buffer, BYTES, tolerance=0),
        Case("dilate, by a disk", _disk, tolerance=0),
        _of_box(gf.closing, cv2.MORPH_CLOSE),
        _of_box(gf.minimum, cv2.MORPH_ERODE),
        _of_box(gf.maximum, cv2.MORPH_DILATE),
        Case(
            "thin",
            _thin,
            BYTES,
            (1,),
            peer="scikit-image",
            most_pixels=5e5,
            prepare=lambda image, _: image > 128,
        ),
    ],
    "pyramids": [
        Case(
            "gaussian_pyramid",
            _sized(gf.gaussian_pyramid, reductions, range(3, 6), **MIRROR),
            BYTES,
            tolerance=0.1,
        ),
        Case(
            "collapse_pyramid",
            _of_pyramid(gf.collapse_pyramid, _collapsed),
            tolerance=0.2,
            margin=16,
        ),
        Case("mosaic", _of_pyramid(gf.mosaic, _laid_out), tolerance=0),
        Case("hybrid_image", _hybrid),
    ],
}
