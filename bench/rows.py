"""What a row of the CPU benchmark is, and the steps that many of its peers share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cv2
import numpy as np

from bench.images import Image

Filter = Callable[[Image], Any]
Rng = np.random.Generator
ALL, BYTES, FLOATS = ("uint8", "uint16", "float32"), ("uint8",), ("float32",)


class Pair(NamedTuple):
    """Two ways to one result, for drawn parameters. On colour, `ours` also gets `channel_axis`."""

    parameters: str
    ours: Callable[..., Any]
    peer: Filter


class Case(NamedTuple):
    """A call of which rows are drawn. Its name starts with the filter's, if it is one filter."""

    name: str
    draw: Callable[[Rng], Pair]
    dtypes: tuple[str, ...] = ALL
    channels: tuple[int, ...] = (1, 3, 4)
    target: float | None = None  # The peer's time over ours. By default, that of everyday calls.
    peer: str = "OpenCV"
    tolerance: float = 0.005  # As a share of the largest result.
    outliers: float = 0  # The share of values that may be beyond it.
    margin: int = 0  # The peer has another border rule, so this much of the edge is not compared.
    most_pixels: float = 12e6
    shape: tuple[int, ...] | None = None  # In place of a drawn one.
    prepare: Callable[[Image, Rng], Image] | None = None
    pause: float = 0  # Seconds of idleness before each call.


def odd(rng: Rng, most: int, least: int = 3) -> int:
    """An odd size."""
    return 2 * int(rng.integers(least // 2, most // 2 + 1)) + 1


def between(rng: Rng, least: float, most: float) -> float:
    """A number with one decimal."""
    return round(float(rng.uniform(least, most)), 1)


def box(side: int) -> Image:
    """A square structuring element."""
    return np.ones((side, side), np.uint8)


def white(image: Image) -> int:
    """Full intensity."""
    return 1 if image.dtype.kind == "f" else int(np.iinfo(image.dtype).max)


def floats(image: Image) -> Image:
    """In float32."""
    return image.astype("f4", copy=False)


def like(values: Image, image: Image) -> Any:
    """Floats, rounded to an image's type."""
    depth = cv2.CV_8U if image.itemsize == 1 else cv2.CV_16U
    return values if image.dtype.kind == "f" else cv2.add(values, 0, dtype=depth)


def blur(image: Image, sigma: float, **more: Any) -> Image:
    """OpenCV's Gaussian, cut where gpufilt cuts its own."""
    side = 2 * int(4 * sigma + 0.5) + 1
    return np.asarray(cv2.GaussianBlur(image, (side, side), sigma, **more))


def sobels(image: Image) -> tuple[Image, Image]:
    """dx and dy."""
    return cv2.Sobel(image, cv2.CV_32F, 1, 0), cv2.Sobel(image, cv2.CV_32F, 0, 1)


def reductions(image: Image, count: int) -> list[Image]:
    """OpenCV's Gaussian pyramid. Its five taps are close to a Gaussian of sigma 1, but are none."""
    levels = [image]
    while len(levels) < count:
        levels.append(cv2.pyrDown(levels[-1]))
    return levels


def bound(function: Callable[..., Any], *args: Any, **options: Any) -> Callable[..., Any]:
    """A filter with all of its arguments but the image and `channel_axis`."""
    return lambda image, **channel: function(image, *args, **options, **channel)
