"""Filters that are made of several steps, each with the same steps in OpenCV."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import cv2
import numpy as np

import gpufilt as gf
from bench.images import Image

Filter = Callable[[Image], Any]
ALL = ("uint8", "uint16", "float32")


class Pair(NamedTuple):
    """Two ways to one result, for drawn parameters. `ours` also takes `channel_axis`."""

    parameters: str
    ours: Callable[..., Any]
    peer: Filter


class Case(NamedTuple):
    """`tolerance` is a share of the largest result, and `outliers` the share of values beyond it."""

    name: str
    target: float
    draw: Callable[[np.random.Generator], Pair]
    dtypes: tuple[str, ...] = ALL
    tolerance: float = 0.005
    outliers: float = 0
    margin: int = 0  # The peer has another border rule, so this much of the edge is not compared.


def _odd(rng: np.random.Generator, most: int) -> int:
    return 2 * int(rng.integers(1, most // 2 + 1)) + 1


def _white(image: Image) -> int:
    return 1 if image.dtype.kind == "f" else int(np.iinfo(image.dtype).max)


def _blur(image: Image, sigma: float) -> Image:
    side = 2 * int(4 * sigma + 0.5) + 1
    return np.asarray(cv2.GaussianBlur(image, (side, side), sigma))


def _sobels(image: Image) -> tuple[Image, Image]:
    return cv2.Sobel(image, cv2.CV_32F, 1, 0), cv2.Sobel(image, cv2.CV_32F, 0, 1)


def _threshold(rng: np.random.Generator) -> Pair:
    n = _odd(rng, 51)
    return Pair(
        str(n),
        lambda x, **k: gf.local_threshold(x, n, mode="mirror", **k),
        lambda x: cv2.compare(
            x.astype("f4", copy=False), cv2.boxFilter(x, cv2.CV_32F, (n, n)), cv2.CMP_GT
        ).view(bool),
    )


def _stretch(rng: np.random.Generator) -> Pair:
    n = _odd(rng, 31)
    box = np.ones((n, n), np.uint8)

    def peer(x: Image) -> Any:
        low, high = cv2.erode(x, box), cv2.dilate(x, box)
        return cv2.divide(cv2.subtract(x, low), cv2.subtract(high, low), scale=_white(x))

    return Pair(str(n), lambda x, **k: gf.local_stretch(x, n, **k), peer)


def _geometric(rng: np.random.Generator) -> Pair:
    n = _odd(rng, 15)

    def peer(x: Image) -> Any:
        result = cv2.exp(cv2.blur(cv2.log(x.astype("f4", copy=False)), (n, n)))
        return (
            result
            if x.dtype.kind == "f"
            else cv2.add(result, 0, dtype=cv2.CV_8U if x.itemsize == 1 else cv2.CV_16U)
        )

    return Pair(str(n), lambda x, **k: gf.geometric_mean(x, n, mode="mirror", **k), peer)


def _direction(rng: np.random.Generator) -> Pair:
    return Pair(
        "",
        lambda x, **k: gf.gradient_direction(x, mode="mirror", **k),
        lambda x: cv2.phase(*_sobels(x)),
    )


def _compass(rng: np.random.Generator) -> Pair:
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


def _normalize(rng: np.random.Generator) -> Pair:
    return Pair(
        "", gf.normalize, lambda x: cv2.normalize(x, None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
    )


def _pad(rng: np.random.Generator) -> Pair:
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


def _pyramid(rng: np.random.Generator) -> Pair:
    count = int(rng.integers(3, 6))

    def peer(x: Image) -> list[Image]:
        levels = [x.astype("f4", copy=False)]
        while len(levels) < count:
            levels.append(cv2.pyrDown(levels[-1]))
        pairs = itertools.pairwise(levels)
        return [
            *(cv2.subtract(a, cv2.pyrUp(b, dstsize=a.shape[1::-1])) for a, b in pairs),
            levels[-1],
        ]

    return Pair(str(count), lambda x, **k: gf.laplacian_pyramid(x, count, mode="mirror", **k), peer)


def _morphology(function: Callable[..., Any], operation: int) -> Case:
    def draw(rng: np.random.Generator) -> Pair:
        n = _odd(rng, 31)
        box = np.ones((n, n), np.uint8)
        return Pair(
            str(n),
            lambda x, **k: function(x, n, **k),
            lambda x: cv2.morphologyEx(x, operation, box),
        )

    return Case(function.__name__, 1.5, draw, tolerance=0)


def _omit(rng: np.random.Generator) -> Pair:
    sigma = round(rng.uniform(1, 4), 1)

    def peer(x: Image) -> Any:
        is_number = x == x
        return cv2.divide(
            _blur(np.where(is_number, x, 0), sigma), _blur(is_number.astype("f4"), sigma)
        )

    return Pair(
        str(sigma),
        lambda x, **k: gf.gaussian(x, sigma, mode="mirror", nan_policy="omit", **k),
        peer,
    )


def _pipeline(rng: np.random.Generator) -> Pair:
    steps = gf.Pipeline(
        ["median:3:mode=nearest", "gaussian:1:mode=mirror", "gradient_magnitude:mode=mirror"]
    )
    return Pair("", steps, lambda x: cv2.magnitude(*_sobels(_blur(cv2.medianBlur(x, 3), 1))))


@gf.fuse
def local_contrast(image: Any, sigma: float, **shared: Any) -> Any:
    """The manual's example."""
    detail = image - gf.gaussian(image, sigma, **shared)
    return detail / (np.sqrt(gf.gaussian(detail * detail, sigma, **shared)) + 0.01)


def _contrast(rng: np.random.Generator) -> Pair:
    sigma = round(rng.uniform(1, 4), 1)

    def peer(x: Image) -> Any:
        detail = x - _blur(x, sigma)
        return np.asarray(detail / (np.sqrt(_blur(detail * detail, sigma)) + 0.01))

    return Pair(str(sigma), lambda x, **k: local_contrast(x, sigma, mode="mirror", **k), peer)


CASES = [
    Case("local_threshold", 1.5, _threshold, outliers=0.002),
    Case("local_stretch", 1.5, _stretch, outliers=0.002),
    Case("geometric_mean", 1.5, _geometric),
    Case("gradient_direction", 1.5, _direction, outliers=0.002),
    Case("compass", 1.5, _compass, outliers=0.002),
    Case("normalize", 1, _normalize),
    Case("pad", 1, _pad, tolerance=0),
    # OpenCV's five taps are close to a Gaussian of sigma 1, but are none.
    Case("laplacian_pyramid", 1.5, _pyramid, tolerance=0.2, margin=3),
    _morphology(gf.white_tophat, cv2.MORPH_TOPHAT),
    _morphology(gf.black_tophat, cv2.MORPH_BLACKHAT),
    _morphology(gf.morphological_gradient, cv2.MORPH_GRADIENT),
    _morphology(gf.opening, cv2.MORPH_OPEN),
    Case("gaussian, omit", 2, _omit, ("float32",)),
    Case("median, gaussian, gradient", 3, _pipeline, ("float32",)),
    Case("local_contrast, fused", 3, _contrast, ("float32",), outliers=0.002),
]
