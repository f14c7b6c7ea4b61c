"""The rows of the CPU table. Each gives every library the same window, border and result type."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cv2
import diplib
import numpy as np
from scipy import ndimage

import gpufilt as gf
from bench.images import Image, photograph

Filter = Callable[[Image], Any]
ALL = ("uint8", "uint16", "float32")
WIDE = ALL[1:]


class Case(NamedTuple):
    """One filter in gpufilt and its peers. The target is the first peer's time over ours."""

    name: str
    dtypes: tuple[str, ...]
    target: float | None
    ours: Filter
    peers: dict[str, Filter]
    tolerance: float = 0  # As a share of the largest output; peers round differently.
    image: Callable[[int, int, str], Image] = photograph


def _color(height: int, width: int, dtype: str) -> Image:
    return photograph(height, width, dtype, color=True)


def _reshaped(*shape: int, color: bool = False) -> Callable[[int, int, str], Image]:
    rows = int(np.prod(shape[: -2 if color else -1]))
    return lambda _, __, dtype: photograph(rows, shape[-2 if color else -1], dtype, color).reshape(
        shape
    )


def _blur(image: Image, sigma: float) -> Image:
    side = 2 * int(4 * sigma + 0.5) + 1
    return np.asarray(cv2.GaussianBlur(image, (side, side), sigma))


def _gaussian(
    sigma: float,
    name: str = "",
    dtypes: tuple[str, ...] = ALL,
    target: float | None = 2,
    **more: Any,
) -> Case:
    return Case(
        name or f"Gaussian sigma {sigma}",
        dtypes,
        target,
        lambda x: gf.gaussian(x, sigma, mode="mirror", axes=(0, 1)),
        {
            "OpenCV": lambda x: _blur(x, sigma),
            "SciPy": lambda x: ndimage.gaussian_filter(x, sigma, mode="mirror", axes=(0, 1)),
        },
        0.01,
        **more,
    )


def _dense(side: int, target: float) -> Case:
    weights = np.random.default_rng(side).standard_normal((side, side))
    peers: dict[str, Filter] = {"OpenCV": lambda x: cv2.filter2D(x, cv2.CV_32F, weights)}
    if side < 10:
        peers["SciPy"] = lambda x: ndimage.correlate(x, weights, np.float32, mode="mirror")
    return Case(
        f"dense {side}x{side}",
        ALL,
        target,
        lambda x: gf.correlate(x, weights, mode="mirror"),
        peers,
        1e-4,
    )


def _dip_median(image: Image, size: int) -> Image:
    return np.asarray(
        diplib.MedianFilter(
            diplib.Image(image, None), diplib.Kernel(size, "rectangular"), ["zero order"]
        )
    )


def _median(size: int, dtypes: tuple[str, ...], target: float) -> Case:
    peers: dict[str, Filter] = {"OpenCV": lambda x: cv2.medianBlur(x, size)}
    if dtypes == WIDE:
        peers = {"DIPlib": lambda x: _dip_median(x, size)}
    if size <= 5:
        peers["SciPy"] = lambda x: ndimage.median_filter(x, size, mode="nearest")
    return Case(
        f"median {size}", dtypes, target, lambda x: gf.median(x, size, mode="nearest"), peers
    )


def _erosion(name: str, target: float, **window: Any) -> Case:
    footprint = window.get("footprint", np.ones((window.get("size", 1),) * 2)).astype("u1")
    peers: dict[str, Filter] = {"OpenCV": lambda x: cv2.erode(x, footprint)}
    if "size" in window:
        peers["SciPy"] = lambda x: ndimage.grey_erosion(x, **window)
    return Case(f"erosion, {name}", ALL, target, lambda x: gf.erode(x, **window), peers)


def _magnitude(image: Image) -> Any:
    return cv2.magnitude(cv2.Sobel(image, cv2.CV_32F, 1, 0), cv2.Sobel(image, cv2.CV_32F, 0, 1))


def targets() -> Iterator[Case]:
    """The rows that have a target."""
    yield from map(_gaussian, (1, 2, 8))
    yield _gaussian(2, "Gaussian sigma 2, RGB", ("uint8",), image=_color)
    peers: dict[str, Filter] = {
        "OpenCV": lambda x: cv2.blur(x, (15, 15)),
        "SciPy": lambda x: ndimage.uniform_filter(x, 15, mode="mirror"),
    }
    yield Case("mean 15", ALL, 1.5, lambda x: gf.mean(x, 15, mode="mirror"), peers, 0.01)
    yield from (_dense(5, 1.5), _dense(31, 1), _median(3, ALL, 1.2), _median(5, ALL, 1.5))
    yield from (_median(size, ("uint8",), target) for size, target in [(7, 5), (15, 2), (31, 2)])
    yield from (_median(size, WIDE, target) for size, target in [(7, 20), (15, 10), (31, 20)])
    yield from (
        _erosion(f"box {size}", target, size=size)
        for size, target in [(3, 1.5), (15, 1.2), (51, 1.2)]
    )
    yield _erosion("disk 10", 2, footprint=gf.masks.disk(10))
    peers = {"OpenCV": lambda x: cv2.Canny(x, 50, 150, L2gradient=True)}
    yield Case("Canny", ("uint8",), 1.2, lambda x: gf.canny(x, 50, 150, mode="nearest"), peers)
    yield Case(
        "Sobel magnitude",
        ALL,
        2,
        lambda x: gf.gradient_magnitude(x, mode="mirror"),
        {"OpenCV": _magnitude},
        1e-4,
    )
    peers = {"OpenCV": lambda x: cv2.addWeighted(x, 2, _blur(x, 2), -1, 0)}
    yield Case(
        "unsharp mask sigma 2", ALL, 2, lambda x: gf.unsharp_mask(x, 2, mode="mirror"), peers, 0.01
    )

    volume, single = _reshaped(128, 256, 256), ("float32",)
    peers = {
        "DIPlib": lambda x: np.asarray(
            diplib.GaussFIR(x, [2.0], truncation=4, boundaryCondition=["zero order"])
        ),
        "SciPy": lambda x: ndimage.gaussian_filter(x, 2, mode="nearest"),
    }
    yield Case(
        "Gaussian sigma 2, volume",
        single,
        3,
        lambda x: gf.gaussian(x, 2, mode="nearest"),
        peers,
        1e-4,
        volume,
    )
    peers = {"DIPlib": lambda x: _dip_median(x, 3)}
    yield Case(
        "median 3, volume", single, 20, lambda x: gf.median(x, 3, mode="nearest"), peers, 0, volume
    )
    peers = {"SciPy": lambda x: ndimage.gaussian_filter(x, 1)}
    yield Case(
        "Gaussian sigma 1, 32x32",
        single,
        2,
        lambda x: gf.gaussian(x, 1),
        peers,
        1e-4,
        _reshaped(32, 32),
    )


def drop_in() -> Iterator[Case]:
    """gpufilt.ndimage beside scipy.ndimage, with the same arguments."""
    for name, argument, target in [
        ("gaussian", 2, 5),
        ("uniform", 15, 5),
        ("minimum", 15, 5),
        ("median", 5, 50),
    ]:
        ours, theirs = (getattr(module, f"{name}_filter") for module in (gf.ndimage, ndimage))
        yield Case(
            f"ndimage.{name}_filter {argument}",
            ("uint8", "float32"),
            target,
            lambda x, f=ours, a=argument: f(x, a),  # type: ignore[misc]
            {"SciPy": lambda x, f=theirs, a=argument: f(x, a)},  # type: ignore[misc]
            0.004 if name in ("gaussian", "uniform") else 0,
        )


def others() -> Iterator[Case]:
    """Rows without a target."""
    bytes_only, box = ("uint8",), np.ones((5, 5), "u1")
    yield _gaussian(
        2,
        "Gaussian sigma 2, 1080p RGB",
        bytes_only,
        None,
        image=_reshaped(1080, 1920, 3, color=True),
    )
    peers: dict[str, Filter] = {"OpenCV": lambda x: [_blur(image, 2) for image in x]}
    batch = _reshaped(256, 224, 224, 3, color=True)
    yield Case(
        "Gaussian sigma 2, 256 of 224x224x3",
        bytes_only,
        None,
        lambda x: gf.gaussian(x, 2, axes=(1, 2), mode="mirror"),
        peers,
        0.01,
        batch,
    )
    peers = {
        "OpenCV": lambda x: cv2.GaussianBlur(x[None], (17, 1), 2)[0],
        "SciPy": lambda x: ndimage.gaussian_filter(x, 2, mode="mirror"),
    }
    yield Case(
        "Gaussian sigma 2, 10M samples",
        ("float32",),
        None,
        lambda x: gf.gaussian(x, 2, mode="mirror"),
        peers,
        1e-4,
        lambda _, __, dtype: photograph(2500, 4000, dtype).ravel(),
    )
    peers = {"OpenCV": lambda x: cv2.morphologyEx(x, cv2.MORPH_OPEN, box)}
    yield Case("opening 5", ALL, None, lambda x: gf.opening(x, 5), peers)
    peers = {"OpenCV": lambda x: cv2.morphologyEx(x, cv2.MORPH_GRADIENT, box)}
    yield Case(
        "morphological gradient 5", ALL, None, lambda x: gf.morphological_gradient(x, 5), peers
    )
    peers = {"OpenCV": lambda x: np.ascontiguousarray(_blur(x, 1)[::2, ::2])}
    yield Case(
        "pyramid reduction",
        ALL,
        None,
        lambda x: gf.gaussian_pyramid(x, 2, mode="mirror")[1],
        peers,
        0.01,
    )
