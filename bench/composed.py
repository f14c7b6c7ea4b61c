"""Filters that are made of several steps, each with the same steps in OpenCV."""

import itertools
from collections.abc import Callable
from typing import Any

import cv2
import numpy as np

import gpufilt as gf
from bench.images import Image, with_nan
from bench.rows import (
    FLOATS,
    Case,
    Pair,
    Rng,
    between,
    blur,
    box,
    floats,
    like,
    odd,
    reductions,
    sobels,
    white,
)


def _threshold(rng: Rng) -> Pair:
    n = odd(rng, 51)
    return Pair(
        str(n),
        lambda x, **k: gf.local_threshold(x, n, mode="mirror", **k),
        lambda x: cv2.compare(floats(x), cv2.boxFilter(x, cv2.CV_32F, (n, n)), cv2.CMP_GT).view(
            bool
        ),
    )


def _stretch(rng: Rng) -> Pair:
    n = odd(rng, 31)
    element = box(n)

    def peer(x: Image) -> Any:
        low, high = cv2.erode(x, element), cv2.dilate(x, element)
        return cv2.divide(cv2.subtract(x, low), cv2.subtract(high, low), scale=white(x))

    return Pair(str(n), lambda x, **k: gf.local_stretch(x, n, **k), peer)


def _geometric(rng: Rng) -> Pair:
    n = odd(rng, 15)

    def peer(x: Image) -> Any:
        return like(cv2.exp(cv2.blur(cv2.log(floats(x)), (n, n))), x)

    return Pair(str(n), lambda x, **k: gf.geometric_mean(x, n, mode="mirror", **k), peer)


def _direction(rng: Rng) -> Pair:
    return Pair(
        "",
        lambda x, **k: gf.gradient_direction(x, mode="mirror", **k),
        lambda x: cv2.phase(*sobels(x)),
    )


def _compass(rng: Rng) -> Pair:
    ring, values = ((0, 0, 0, 1, 2, 2, 2, 1), (0, 1, 2, 2, 2, 1, 0, 0)), [-1, 0, 1, 2, 1, 0, -1, -2]
    masks = np.zeros((4, 3, 3), "f4")
    for turns, mask in enumerate(masks):
        mask[ring] = np.roll(values, turns)

    def peer(x: Image) -> tuple[Image, Image]:
        best, *others = (np.abs(cv2.filter2D(x, cv2.CV_32F, mask)) for mask in masks)
        direction = np.zeros(x.shape, np.uint8)
        for turns, response in enumerate(others, 1):
            direction = cv2.max(direction, cv2.compare(response, best, cv2.CMP_GT) & turns)
            best = cv2.max(best, response)
        return best, direction

    return Pair("", lambda x, **k: gf.compass(x, mode="mirror", **k), peer)


def _normalize(rng: Rng) -> Pair:
    return Pair(
        "", gf.normalize, lambda x: cv2.normalize(x, None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
    )


def _pad(rng: Rng) -> Pair:
    borders = {
        "reflect": cv2.BORDER_REFLECT,
        "nearest": cv2.BORDER_REPLICATE,
        "wrap": cv2.BORDER_WRAP,
        "constant": cv2.BORDER_CONSTANT,
    }
    n, mode = int(rng.integers(1, 65)), str(rng.choice(list(borders)))
    return Pair(
        f"{n} {mode}",
        lambda x, **k: gf.pad(x, n, mode=mode, **k),
        lambda x: cv2.copyMakeBorder(x, n, n, n, n, borders[mode]),
    )


def _pyramid(rng: Rng) -> Pair:
    count = int(rng.integers(3, 6))

    def peer(x: Image) -> list[Image]:
        levels = reductions(floats(x), count)
        pairs = itertools.pairwise(levels)
        return [
            *(cv2.subtract(a, cv2.pyrUp(b, dstsize=a.shape[1::-1])) for a, b in pairs),
            levels[-1],
        ]

    return Pair(str(count), lambda x, **k: gf.laplacian_pyramid(x, count, mode="mirror", **k), peer)


def _morphology(function: Callable[..., Any], operation: int) -> Case:
    def draw(rng: Rng) -> Pair:
        n = odd(rng, 31)
        element = box(n)
        return Pair(
            str(n),
            lambda x, **k: function(x, n, **k),
            lambda x: cv2.morphologyEx(x, operation, element),
        )

    return Case(function.__name__, draw, target=1.5, tolerance=0)


def _omit(rng: Rng) -> Pair:
    sigma = between(rng, 1, 4)

    def peer(x: Image) -> Any:
        is_number = x == x
        return cv2.divide(
            blur(np.where(is_number, x, 0), sigma), blur(is_number.astype("f4"), sigma)
        )

    return Pair(
        str(sigma),
        lambda x, **k: gf.gaussian(x, sigma, mode="mirror", nan_policy="omit", **k),
        peer,
    )


def _pipeline(rng: Rng) -> Pair:
    steps = gf.Pipeline(
        ["median:3:mode=nearest", "gaussian:1:mode=mirror", "gradient_magnitude:mode=mirror"]
    )
    return Pair("", steps, lambda x: cv2.magnitude(*sobels(blur(cv2.medianBlur(x, 3), 1))))


@gf.fuse
def local_contrast(image: Any, sigma: float, **shared: Any) -> Any:
    """The manual's example."""
    detail = image - gf.gaussian(image, sigma, **shared)
    return detail / (np.sqrt(gf.gaussian(detail * detail, sigma, **shared)) + 0.01)


def _contrast(rng: Rng) -> Pair:
    sigma = between(rng, 1, 4)

    def peer(x: Image) -> Any:
        detail = x - blur(x, sigma)
        return np.asarray(detail / (np.sqrt(blur(detail * detail, sigma)) + 0.01))

    return Pair(str(sigma), lambda x, **k: local_contrast(x, sigma, mode="mirror", **k), peer)


CASES = [
    Case("local_threshold", _threshold, target=1.5, outliers=0.002),
    Case("local_stretch", _stretch, target=1.5, outliers=0.002),
    # OpenCV has no logarithm of 0.
    Case("geometric_mean", _geometric, target=1.5, prepare=lambda image, _: np.maximum(image, 1)),
    Case("gradient_direction", _direction, target=1.5, outliers=0.002),
    Case("compass", _compass, target=1.5, outliers=0.002),
    Case("normalize", _normalize, target=1),
    Case("pad", _pad, target=1, tolerance=0),
    Case("laplacian_pyramid", _pyramid, target=1.5, tolerance=0.2, margin=3),
    _morphology(gf.white_tophat, cv2.MORPH_TOPHAT),
    _morphology(gf.black_tophat, cv2.MORPH_BLACKHAT),
    _morphology(gf.morphological_gradient, cv2.MORPH_GRADIENT),
    _morphology(gf.opening, cv2.MORPH_OPEN),
    Case("gaussian, omit", _omit, FLOATS, target=2, prepare=with_nan),
    Case("a pipeline of median, gaussian and gradient_magnitude", _pipeline, FLOATS, target=3),
    Case("local_contrast, fused", _contrast, FLOATS, target=3, outliers=0.002),
]
