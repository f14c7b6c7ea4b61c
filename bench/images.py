"""The pictures that benchmarks filter."""

import functools
import math
from typing import Any

import cv2
import numpy as np
from skimage import data

Image = np.ndarray[Any, Any]


@functools.lru_cache(maxsize=2)
def _noisy(height: int, width: int, color: bool) -> Image:
    # NASA's public-domain portrait, as scikit-image ships it.
    source = data.astronaut() if color else cv2.cvtColor(data.astronaut(), cv2.COLOR_RGB2GRAY)
    scene = cv2.resize(source.astype("f4"), (width, height), interpolation=cv2.INTER_CUBIC).clip(
        0, 255
    )
    shot_and_read_noise = np.sqrt(0.08 * scene + 2)
    noise = np.random.default_rng(0).standard_normal(scene.shape, np.float32)
    return np.asarray((scene + shot_and_read_noise * noise).clip(0, 255))


def photograph(height: int, width: int, dtype: str, color: bool = False) -> Image:
    """A photograph with sensor-like noise, over the whole range of an integer type."""
    values = _noisy(height, width, color)
    if np.dtype(dtype).kind == "f":
        return values.astype(dtype)
    return np.asarray((values * (np.iinfo(dtype).max / 255)).round().astype(dtype))


def of_shape(shape: tuple[int, ...], dtype: str) -> Image:
    """A photograph, with 3 or 4 channels or none. A volume or a signal is one that has been folded."""
    channels = shape[-1] if len(shape) > 2 and shape[-1] <= 4 else 1
    *outer, width = shape[: -1 if channels > 1 else None]
    width = width if outer else math.gcd(width, 1000)
    image = photograph(math.prod(shape) // channels // width, width, dtype, channels > 1)
    return (
        np.concatenate([image, image[::-1, :, :1]], axis=2) if channels == 4 else image
    ).reshape(shape)


def with_nan(image: Image, rng: np.random.Generator) -> Image:
    """With 2% of the values missing."""
    return np.where(rng.random(image.shape, np.float32) < 0.02, np.nan, image)
