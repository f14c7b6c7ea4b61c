"""Filters that few libraries have, each beside the fastest one that does."""

import importlib
from collections.abc import Callable
from typing import Any

import cv2
import numpy as np
from skimage import exposure, restoration

import gpufilt as gf
from bench.images import Image
from bench.rows import BYTES, FLOATS, Case, Pair, Rng, between, bound, floats, like, odd, white

GREY, VOLUME = (1,), (96, 160, 200)


def _library(name: str) -> Any:
    """Only `make bench` installs these peers."""
    return importlib.import_module(name)


def _local_moments(x: Image, n: int) -> tuple[Image, Image]:
    mean = cv2.boxFilter(x, cv2.CV_32F, (n, n))
    squares = cv2.sqrBoxFilter(x, cv2.CV_32F, (n, n))
    return mean, cv2.max(cv2.subtract(squares, cv2.multiply(mean, mean)), 0)


def _spread(function: Callable[..., Any], root: bool) -> Callable[[Rng], Pair]:
    def draw(rng: Rng) -> Pair:
        n = odd(rng, 31, 7)

        def peer(x: Image) -> Any:
            return cv2.sqrt(_local_moments(x, n)[1]) if root else _local_moments(x, n)[1]

        return Pair(str(n), bound(function, n, mode="mirror"), peer)

    return draw


def _wiener(rng: Rng) -> Pair:
    n = odd(rng, 15)

    def peer(x: Image) -> Any:
        mean, variance = _local_moments(x, n)
        gain = cv2.divide(cv2.max(variance - 30, 0), cv2.max(variance, 30))
        return like(mean + gain * (x - mean), x)

    return Pair(str(n), bound(gf.wiener, n, 30, mode="mirror"), peer)


def _outliers(rng: Rng) -> Pair:
    n = odd(rng, 5)

    def peer(x: Image) -> Any:
        median = cv2.medianBlur(x, n)
        return cv2.copyTo(
            median, cv2.compare(cv2.absdiff(x, median), np.full_like(x, 9), cv2.CMP_GT), x.copy()
        )

    return Pair(str(n), bound(gf.remove_outliers, 9, n, mode="nearest"), peer)


def _sauvola(rng: Rng) -> Pair:
    n, method = odd(rng, 51, 15), cv2.ximgproc.BINARIZATION_SAUVOLA
    return Pair(
        str(n),
        bound(gf.local_threshold, n, method="sauvola", r=128, mode="nearest"),
        lambda x: cv2.ximgproc.niBlackThreshold(x, 1, cv2.THRESH_BINARY, n, 0.2, None, method),
    )


def _bilateral(rng: Rng) -> Pair:
    radius, like_value = int(rng.integers(3, 7)), between(rng, 15, 40)
    return Pair(
        f"radius {radius}",
        bound(gf.bilateral, radius / 2, like_value, mode="mirror"),
        # For colours, OpenCV sums the channels' absolute differences.
        lambda x: cv2.bilateralFilter(
            x, 2 * radius + 1, like_value * (1.5 if x.ndim == 3 else 1), radius / 2
        ),
    )


def _guided(rng: Rng) -> Pair:
    n = odd(rng, 31, 7)
    return Pair(
        str(n),
        lambda x, **k: gf.guided(x, n, 400, guide=x if k else None, **k),
        lambda x: cv2.ximgproc.guidedFilter(x, x, n // 2, 400),
    )


def _divisible_by_8(image: Image, _: Rng) -> Image:
    return np.ascontiguousarray(image[: len(image) // 8 * 8, : image.shape[1] // 8 * 8])


def _clahe(rng: Rng) -> Pair:
    limit = between(rng, 1.5, 4)
    return Pair(str(limit), bound(gf.clahe, 8, limit), cv2.createCLAHE(limit).apply)


def _clahe_of_a_volume(_: Rng) -> Pair:
    def peer(x: Image) -> Any:
        return exposure.equalize_adapthist(x / white(x), clip_limit=2 / 256).astype("f4")

    return Pair(
        "",
        lambda x: gf.clahe(x, dtype="f4", value_range=(0, white(x))),
        lambda x: peer(x) * white(x),
    )


def _hessian(rng: Rng) -> Pair:
    sigma = between(rng, 1.5, 3)

    def peer(x: Image) -> Any:
        found = _library("bioimage_cpp").filters.hessian_of_gaussian_eigenvalues(x, sigma)
        return list(np.moveaxis(found, -1, 0))

    return Pair(str(sigma), bound(gf.hessian_eigenvalues, sigma, mode="mirror"), peer)


def _structure(rng: Rng) -> Pair:
    sigmas = between(rng, 1, 2), between(rng, 1.5, 3)

    def peer(x: Image) -> Any:
        found = _library("bioimage_cpp").filters.structure_tensor_eigenvalues(x, *sigmas)
        return list(np.moveaxis(found, -1, 0))

    return Pair(str(sigmas), bound(gf.structure_tensor_eigenvalues, *sigmas, mode="mirror"), peer)


def _frangi(rng: Rng) -> Pair:
    sigmas = [between(rng, 1, 1.5), between(rng, 1.6, 2.5), between(rng, 2.6, 3.5)]

    def peer(x: Image) -> Any:
        shape, measure = [0.5] * (x.ndim - 1), _library("diplib").FrangiVesselness
        return np.maximum.reduce([np.asarray(measure(x, [s], [*shape, 15 / s**2])) for s in sigmas])

    return Pair(str(sigmas), bound(gf.frangi, sigmas, gamma=15), peer)


def _ball(rng: Rng) -> Pair:
    radius = int(rng.integers(15, 36))

    def peer(x: Image) -> Any:  # scikit-image stops after the erosion, so it runs twice.
        return -restoration.rolling_ball(-restoration.rolling_ball(x, radius=radius), radius=radius)

    return Pair(str(radius), bound(gf.rolling_ball, radius), peer)


def _paraboloid(rng: Rng) -> Pair:
    radius = int(rng.integers(15, 100))

    def peer(x: Image) -> Any:
        dip = _library("diplib")
        return np.asarray(dip.Opening(x, dip.SE((2 * radius) ** 0.5, "parabolic")))

    return Pair(str(radius), bound(gf.rolling_ball, radius, shape="paraboloid"), peer)


def _objects(image: Image, rng: Rng) -> Image:
    """A segmentation, whose outlines are as ragged as the noise makes them."""
    return np.asarray(image > np.quantile(image[::4], rng.uniform(0.3, 0.7)))


def _distance(_: Rng) -> Pair:
    def peer(x: Image) -> Any:
        if x.ndim > 2:
            return _library("edt").edt(x, parallel=gf.get_threads())
        return cv2.distanceTransform(x.view("u1"), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)

    return Pair("", gf.distance, peer)


def _holes(_: Rng) -> Pair:
    return Pair("", gf.fill_holes, lambda x: np.asarray(_library("diplib").FillHoles(x)))


def _reconstruct(rng: Rng) -> Pair:
    depth = between(rng, 0.05, 0.2)

    def lowered(x: Image) -> Any:
        return cv2.subtract(x, depth * (255 if x.dtype.kind == "f" else white(x)))

    return Pair(
        f"from {depth} below",
        lambda x: gf.reconstruct(lowered(x), x),
        lambda x: np.asarray(_library("diplib").MorphologicalReconstruction(lowered(x), x)),
    )


def _deconvolution(rng: Rng) -> Pair:
    side = odd(rng, 21, 9)
    squares = ((np.indices((side,) * 3) - side // 2) ** 2).sum(axis=0)
    psf = floats(1 / (1 + squares) ** 2)  # Not separable, like a microscope's.
    psf /= psf.sum()
    return Pair(
        f"{side}^3, 10 times",
        bound(gf.richardson_lucy, psf, 10, mode="constant"),
        lambda x: restoration.richardson_lucy(x, psf, 10, clip=False),
    )


def _dark_rim(image: Image, _: Rng) -> Image:
    """So that the border rule does not matter."""
    return np.pad(image[10:-10, 10:-10, 10:-10], 10)


def _gray(_: Rng) -> Pair:
    return Pair("", gf.to_gray, lambda x: cv2.cvtColor(x, cv2.COLOR_RGB2GRAY))


def _otsu(_: Rng) -> Pair:
    return Pair("", gf.threshold, lambda x: cv2.threshold(x, 0, 1, cv2.THRESH_OTSU)[1])


def _each(rng: Rng) -> Pair:
    def sigmas(x: Image) -> Any:
        return rng.uniform(0.5, 2, len(x))

    def peer(x: Image) -> Any:
        return np.stack(
            [cv2.GaussianBlur(image, (0, 0), s) for image, s in zip(x, sigmas(x), strict=True)]
        )

    return Pair("", lambda x: gf.gaussian(x, gf.each(sigmas(x)), axes=(1, 2), mode="mirror"), peer)


_BIOIMAGE: dict[str, Any] = {
    "target": 3,
    "peer": "bioimage-cpp",
    "tolerance": 0.03,
    "outliers": 0.005,
}
_DIPLIB: dict[str, Any] = {"channels": GREY, "peer": "DIPlib", "most_pixels": 5e6}
_SKIMAGE: dict[str, Any] = {"channels": GREY, "peer": "scikit-image"}
_FRANGI: dict[str, Any] = {"target": 15, "tolerance": 0.1, "outliers": 0.01, **_DIPLIB}
CASES = [
    Case("variance", _spread(gf.variance, root=False), target=1.5),
    Case("std", _spread(gf.std, root=True), target=1.5),
    Case("wiener", _wiener, ("uint8", "float32"), GREY, 1.5),
    Case("remove_outliers", _outliers, BYTES, GREY),
    # OpenCV rounds its thresholds to whole levels.
    Case("local_threshold, Sauvola", _sauvola, BYTES, GREY, 4, outliers=0.02),
    Case("bilateral", _bilateral, BYTES, GREY, 1.5, most_pixels=5e6),
    Case(
        "bilateral, RGB",
        _bilateral,
        BYTES,
        (3,),
        1.5,
        tolerance=0.03,
        outliers=0.001,
        most_pixels=5e6,
    ),
    Case("bilateral, floats", _bilateral, FLOATS, GREY, 1.5, most_pixels=5e6),
    Case("guided", _guided, ("uint8", "float32"), GREY, 4),
    Case("guided, by its colours", _guided, BYTES, (3,), 4, most_pixels=5e6),
    Case("clahe", _clahe, BYTES, GREY, 1.5, prepare=_divisible_by_8),
    Case(
        "clahe, 3-D",
        _clahe_of_a_volume,
        ("uint8", "uint16"),
        target=10,
        tolerance=0.1,
        outliers=0.02,
        shape=VOLUME,
        **_SKIMAGE,
    ),
    Case("hessian_eigenvalues", _hessian, FLOATS, GREY, **_BIOIMAGE),
    Case("hessian_eigenvalues, 3-D", _hessian, FLOATS, shape=VOLUME, **_BIOIMAGE),
    Case("structure_tensor_eigenvalues", _structure, FLOATS, GREY, **_BIOIMAGE),
    Case("structure_tensor_eigenvalues, 3-D", _structure, FLOATS, shape=VOLUME, **_BIOIMAGE),
    Case("frangi", _frangi, FLOATS, **_FRANGI),
    Case("frangi, 3-D", _frangi, FLOATS, shape=VOLUME, **_FRANGI),
    Case(
        "rolling_ball",
        _ball,
        FLOATS,
        target=20,
        most_pixels=5e5,
        **_SKIMAGE,
    ),
    Case("rolling_ball, paraboloid", _paraboloid, FLOATS, target=3, **_DIPLIB),
    Case("distance", _distance, BYTES, GREY, 2, prepare=_objects),
    Case("distance, 3-D", _distance, BYTES, GREY, 2, "edt", shape=VOLUME, prepare=_objects),
    Case("fill_holes", _holes, BYTES, target=2, prepare=_objects, **_DIPLIB),
    Case("fill_holes, 3-D", _holes, BYTES, target=2, shape=VOLUME, prepare=_objects, **_DIPLIB),
    Case("reconstruct", _reconstruct, target=2, **_DIPLIB),
    Case(
        "richardson_lucy, 3-D",
        _deconvolution,
        FLOATS,
        target=3,
        shape=VOLUME,
        prepare=_dark_rim,
        **_SKIMAGE,
    ),
    Case("to_gray", _gray, channels=(3,)),
    Case("threshold", _otsu, ("uint8", "uint16"), GREY),
    Case(
        "gaussian, each with a new sigma",
        _each,
        FLOATS,
        target=1,
        tolerance=1,
        shape=(96, 224, 224),
    ),
]
