"""Between what callers hold (arrays, and images from files) and layers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpufilt._core import adoption, arrays, checks
from gpufilt._files.image import Image
from gpufilt._pipeline.layer import Layer

PAGES = ("batch", "volume", "time")


def _page_layout(image: Image, pages: str | None) -> dict[str, Any]:
    """`axes` or `batch` for an image's pages. A bare array has none unless they are asked for."""
    ndim, letters = image.array.ndim, image.page_axes
    spatial = [
        axis
        for axis in range(ndim)
        if image.channel_axis is None or axis != image.channel_axis % ndim
    ]
    if image.color is None and pages is not None:
        letters = "I" * max(len(spatial) - 2, 0)
    if pages in (None, "batch") or not letters:
        if pages == "time":
            raise ValueError("it has no pages to filter along time")
        is_leading = spatial[: len(letters)] == list(range(len(letters)))
        return {"batch": len(letters)} if is_leading else {"axes": tuple(spatial[-2:])}
    wanted = "Z" if pages == "volume" else "T"
    # A tagged axis says what it is. A lone one is taken at the caller's word, unless it holds stains.
    index = letters.find(wanted) if len(letters) > 1 or letters == "C" else 0
    if index < 0:
        raise ValueError(f"none of its page axes {letters} is {wanted}, as pages={pages!r} needs")
    return {"axes": (spatial[index], *(spatial[-2:] if pages == "volume" else ()))}


def layer_of(image: Any, shared: Mapping[str, Any]) -> Layer:
    """An array or an `io.Image`, as a pipeline's input."""
    if isinstance(image, Image):
        if shared.get("channel_axis") is not None and image.color is None:
            image = image.replace(
                channel_axis=checks.axis("channel_axis", shared["channel_axis"], image.array.ndim)
            )
        channel = image.channel_axis
        channel = None if channel is None else channel % image.array.ndim - image.array.ndim
        alpha = None if image.color is None else image.alpha
        pages = _page_layout(image, shared.get("pages")) if shared.get("axes") is None else {}
        layer = Layer(image.array, channel, alpha=alpha, **pages)
    elif shared.get("pages") is not None:
        return layer_of(Image(layer_of(image, {}).array), shared)
    else:
        layer = Layer(image, shared.get("channel_axis"))
    if isinstance(layer.array, np.ndarray) or not arrays.is_standard(layer.array):
        layer = layer._replace(array=adoption.host_array("image", layer.array))
    if (axes := shared.get("axes")) is not None:
        layer = layer._replace(axes=tuple(axes) if checks.is_sequence(axes) else (axes,))
    return layer


def as_image(layer: Layer, source: Image) -> Image:
    """A result, with as much of its source's meaning as still applies."""
    colors = (
        1
        if layer.channel_axis is None
        else layer.array.shape[layer.channel_axis] - bool(layer.alpha)
    )
    image = source.replace(
        array=layer.array, channel_axis=layer.channel_axis, alpha=bool(layer.alpha)
    )
    if source.color in ("rgb", "cmyk") and colors == 1:
        image = image.replace(color="gray", icc_profile=None)
    if source.durations and len(source.durations) != layer.array.shape[0]:
        image = image.replace(durations=None)
    return image
