"""The calls that bench.gpu_costs counts, in gpufilt, cupyx and cuCIM."""

import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import gpufilt as gf
from gpufilt import ndimage

Call = Callable[[Any], Any]
_SMALL = (288, 480)  # For calls that take thousands of instructions for each pixel.


class Case(NamedTuple):
    """The peers' calls give what ours does, as nearly as they can. `shape` replaces the usual one."""

    name: str
    dtypes: str
    ours: Call
    cupyx: Call | None = None
    cucim: Call | None = None
    channels: int = 1
    shape: tuple[int, ...] | None = None
    is_cucim_uneven: bool = False  # Its work for each pixel depends on the image's size.


def _lazy(module: str) -> Any:
    class Lazy:
        def __getattr__(self, name: str) -> Any:
            return getattr(importlib.import_module(module), name)

    return Lazy()


cp, nd = _lazy("cupy"), _lazy("cupyx.scipy.ndimage")
filters, morphology, feature, transform, exposure = (
    _lazy(f"cucim.skimage.{name}")
    for name in ("filters", "morphology", "feature", "transform", "exposure")
)


def _weights(side: int) -> Any:
    return (np.random.default_rng(side).random((side, side)) / side**2).astype(np.float32)


@functools.cache
def _on_device(make: Callable[[int], Any], side: int) -> Any:
    return cp.asarray(make(side))


def _gaussian(sigma: float, dtypes: str, channels: int = 1, shape: Any = None) -> Case:
    axis, sigmas = (-1, (sigma, sigma, 0)) if channels > 1 else (None, sigma)
    return Case(
        f"gaussian {sigma}",
        dtypes,
        lambda x: gf.gaussian(x, sigma, channel_axis=axis),
        lambda x: nd.gaussian_filter(x, sigmas),
        lambda x: filters.gaussian(
            x, sigma, mode="reflect", preserve_range=True, channel_axis=axis
        ),
        channels,
        shape,
    )


def _median(size: int, dtypes: str, shape: Any = None) -> Case:
    return Case(
        f"median {size}",
        dtypes,
        lambda x: gf.median(x, size),
        lambda x: nd.median_filter(x, size),
        lambda x: filters.median(x, (size,) * x.ndim, mode="reflect"),
        shape=shape,
        is_cucim_uneven=dtypes == "u1",  # It has histograms for these.
    )


def _boxes(size: int) -> Iterator[Case]:
    yield Case(
        f"mean {size}", "u1 f4", lambda x: gf.mean(x, size), lambda x: nd.uniform_filter(x, size)
    )
    yield Case(
        f"minimum {size}",
        "u1 f4",
        lambda x: gf.minimum(x, size),
        lambda x: nd.minimum_filter(x, size),
        lambda x: morphology.erosion(x, (size, size)),
    )


def _dense(side: int, dtypes: str, shape: Any = None) -> Case:
    return Case(
        f"correlate {side} x {side}",
        dtypes,
        lambda x: gf.correlate(x, _weights(side)),
        lambda x: nd.correlate(x, _on_device(_weights, side), "f4"),
        shape=shape,
    )


def _disks(radius: int) -> Iterator[Case]:
    disk = gf.masks.disk
    yield Case(
        f"erode, disk {radius}",
        "u1 f4",
        lambda x: gf.erode(x, footprint=disk(radius)),
        lambda x: nd.grey_erosion(x, footprint=_on_device(disk, radius)),
        lambda x: morphology.erosion(x, _on_device(disk, radius)),
    )
    yield Case(
        f"median, disk {radius}",
        "u2",
        lambda x: gf.median(x, footprint=disk(radius)),
        lambda x: nd.median_filter(x, footprint=_on_device(disk, radius)),
        shape=_SMALL,
    )


def _drop_in(name: str, dtypes: str, *arguments: Any) -> Case:
    def call(module: Any, x: Any) -> Any:
        return getattr(module, name)(x, *(each() if callable(each) else each for each in arguments))

    return Case(
        f"ndimage.{name}", dtypes, functools.partial(call, ndimage), functools.partial(call, nd)
    )


def _composed() -> Iterator[Case]:
    yield Case(
        "sobel",
        "u1 f4",
        lambda x: gf.sobel(x, 1),
        lambda x: nd.sobel(x, 1, "f4"),
        lambda x: filters.sobel(x, axis=1),
    )
    yield Case(
        "gradient_magnitude",
        "u1 f4",
        gf.gradient_magnitude,
        lambda x: cp.hypot(nd.sobel(x, 0, "f4"), nd.sobel(x, 1, "f4")),
        lambda x: filters.sobel(x),
    )
    yield Case(
        "laplacian",
        "u1 f4",
        gf.laplacian,
        lambda x: nd.laplace(x, "f4"),
        lambda x: filters.laplace(x),
    )
    yield Case(
        "unsharp_mask 2",
        "u1 f4",
        lambda x: gf.unsharp_mask(x, 2),
        cucim=lambda x: filters.unsharp_mask(x, 2, preserve_range=True),
    )
    yield Case(
        "difference_of_gaussians 1, 2",
        "f4",
        lambda x: gf.difference_of_gaussians(x, 1, 2),
        lambda x: nd.gaussian_filter(x, 1) - nd.gaussian_filter(x, 2),
        lambda x: filters.difference_of_gaussians(x, 1, 2),
    )
    yield Case(
        "white_tophat 15", "u1", lambda x: gf.white_tophat(x, 15), lambda x: nd.white_tophat(x, 15)
    )
    yield Case(
        "local_threshold 15",
        "u1 u2 f4",
        lambda x: gf.local_threshold(x, 15),
        lambda x: x > nd.uniform_filter(x, 15, "f4"),
        lambda x: x > filters.threshold_local(x, 15, "mean"),
    )
    yield Case(
        "normalize",
        "u2 f4",
        gf.normalize,
        cucim=lambda x: exposure.rescale_intensity(x, out_range="uint8"),
    )
    yield Case("pad 16", "u1 f4", lambda x: gf.pad(x, 16), lambda x: cp.pad(x, 16, "symmetric"))
    yield Case(
        "gaussian_pyramid 4",
        "u1 f4",
        lambda x: gf.gaussian_pyramid(x, 4),
        cucim=lambda x: list(transform.pyramid_gaussian(x, 3, sigma=1)),
    )
    yield Case(
        "canny",
        "u1 f4",
        lambda x: gf.canny(x, 50, 150),
        cucim=lambda x: feature.canny(x, 0, 50, 150),
    )


def cases() -> Iterator[Case]:
    """All of them."""
    yield from (_gaussian(1.25, "u1 f4"), _gaussian(2, "u1 u2 f4 f8"), _gaussian(2, "u1 f4", 3))
    yield from (_gaussian(4, "u1 f4"), _gaussian(8, "u1 f4"), _gaussian(40, "f4", shape=(540, 960)))
    yield _gaussian(2, "u2 f4", shape=(64, 192, 256))
    for size in (3, 21, 101):
        yield from _boxes(size)
    yield from (_median(3, "u1 u2 f4"), _median(5, "u1 f4"), _median(7, "u1 f4", _SMALL))
    yield from (_median(n, types, _SMALL) for n in (9, 15, 31, 101) for types in ("u1", "u2 f4"))
    yield from (_median(3, "u2", (16, 96, 128)), _median(5, "u2", (16, 96, 96)))
    yield from (_dense(3, "u1 f4"), _dense(5, "u1 f4"), _dense(15, "f4", (540, 960)))
    yield from (*_disks(3), *_disks(10), *_composed())
    yield from (_drop_in("sobel", "u1 i2 f4"), _drop_in("laplace", "u1"))
    yield from (_drop_in("gaussian_filter", "u1 u2 f4", 2), _drop_in("uniform_filter", "u1 i2", 9))
    yield _drop_in("gaussian_gradient_magnitude", "u1 f4", 2)
    yield _drop_in("correlate", "u1 f4", lambda: _on_device(_weights, 5))
    yield from (_drop_in("grey_dilation", "u1", 5), _drop_in("binary_erosion", "u1"))
