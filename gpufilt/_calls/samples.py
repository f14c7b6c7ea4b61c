"""Ordinary arguments for any filter, found by their names, so that every filter checks itself."""

import inspect
from typing import Any

import numpy as np

from gpufilt._base.arrays import namespace
from gpufilt._base.typing import Array, Reals, Shape
from gpufilt._calls.entry import CATALOGUE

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


def _is_real(parameter: inspect.Parameter) -> bool:
    return parameter.annotation in (float, Reals, float | None)


def drawn_arguments(name: str, axes: Shape, rng: np.random.Generator) -> dict[str, Any]:
    """Like `sample_arguments`, with new weights and a new number for each real-valued parameter."""
    arguments = sample_arguments(name, axes)
    for key, parameter in inspect.signature(CATALOGUE[name].function).parameters.items():
        value = arguments.get(key, parameter.default)
        if key in ("weights", "psf", "sigmas"):
            drawn = np.multiply(value, rng.uniform(0.7, 1, np.shape(value)))
            arguments[key] = drawn if isinstance(value, np.ndarray) else type(value)(drawn)
        elif _is_real(parameter) and value and key not in ("spacing", "truncate"):
            arguments[key] = value * rng.uniform(0.7, 1)
    return arguments


def sample_images(name: str, image: Array, axes: Shape) -> list[Any]:
    """The image, or the pair or the pyramid that a filter needs, made from it."""
    entry = CATALOGUE[name]
    if entry.images == 0:
        return [CATALOGUE["laplacian_pyramid"].function(image, 3, axes=axes)]
    if entry.images == 2:
        return [image, namespace(image).flip(image, axis=axes[0])]
    return [image]


def sample_call(name: str, image: Array, axes: Shape, **options: Any) -> Any:
    """A filter's result on an image, with its sample arguments."""
    if name == "to_gray" and (image.shape[-1] != 3 or image.ndim - 1 in axes):
        options = {"channel_axis": None, **options}
    arguments = {"axes": axes, **sample_arguments(name, axes), **options}
    return CATALOGUE[name].function(*sample_images(name, image, axes), **arguments)
