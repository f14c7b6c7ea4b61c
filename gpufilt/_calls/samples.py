"""Ordinary arguments for any filter, found by their names, so that every filter checks itself."""

import inspect
from typing import Any

import numpy as np

from gpufilt._base.arrays import namespace
from gpufilt._base.typing import Array, Shape
from gpufilt._calls.catalogue import CATALOGUE

_BY_NAME: dict[str, Any] = {
    "sigma": 1.2,
    "low_sigma": 0.8,
    "high_sigma": 1.6,
    "far_sigma": 1.2,
    "near_sigma": 0.8,
    "size": 3,
    "rank": 1,
    "percentile": 30,
    "order": 1,
    "length": 5,
    "low": 40,
    "high": 120,
    "levels": 3,
    "width": 2,
    "window_sigma": 0.8,
    "sigmas": (0.8, 1.2),
    "sigma_space": 1.2,
    "sigma_value": 40,
    "eps": 400,
    "threshold": 40,
    "radius": 3,
}
_BY_FILTER: dict[str, dict[str, Any]] = {"richardson_lucy": {"iterations": 3}}


def sample_arguments(name: str, axes: Shape) -> dict[str, Any]:
    """What a filter needs besides its images, on these filtered axes."""
    entry, count = CATALOGUE[name], len(axes)
    line = np.array([0.25, 1, -0.5])
    dense = (np.arange(3**count) * 7 % 5 - 1.5).reshape((3,) * count)
    values = _BY_NAME | {
        "axis": axes[-1],
        "weights": [line] * count if entry.is_separable else dense,
        "psf": dense + 2,
    }
    parameters = list(inspect.signature(entry.function).parameters.values())[entry.images or 1 :]
    return _BY_FILTER.get(name, {}) | {
        p.name: values[p.name]
        for p in parameters
        if p.default is p.empty or (p.name == "size" and p.default is None)
    }


def sample_call(name: str, image: Array, axes: Shape, **options: Any) -> Any:
    """A filter's result on an image, or on the pair or pyramid that it needs, made from that."""
    entry = CATALOGUE[name]
    images = [image]
    if entry.images == 2:
        images.append(namespace(image).flip(image, axis=axes[0]))
    elif entry.images == 0:
        images = [CATALOGUE["laplacian_pyramid"].function(image, 3, axes=axes)]
    if name == "to_gray" and (image.shape[-1] != 3 or image.ndim - 1 in axes):
        options = {"channel_axis": None, **options}
    return entry.function(*images, **{"axes": axes, **sample_arguments(name, axes), **options})
