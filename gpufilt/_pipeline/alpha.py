"""Filters on images whose last channel is opacity."""

import math
from collections.abc import Callable
from typing import Any

from gpufilt._base import dtypes
from gpufilt._base.typing import DType
from gpufilt._graph import ops
from gpufilt._graph.placement import Placement
from gpufilt._graph.values import Value
from gpufilt._pipeline.calls import Call


def _split(image: Value, channel: int) -> tuple[Value, Value]:
    last = image.shape[channel] - 1
    return ops.along(image, channel, 0, last), ops.along(image, channel, last, last + 1)


def _opacity_as(opacity: Value, source: DType, target: DType) -> Value:
    if dtypes.white(source) != dtypes.white(target):
        real = ops.convert(opacity, dtypes.working(source, target))
        opacity = real / float(dtypes.white(source)) * float(dtypes.white(target))
    return ops.convert(opacity, target)


def _premultiplied(image: Value, channel: int, dtype: DType) -> Value:
    """Colours times opacity, and opacity, in a float type."""
    opacity = _opacity_as(_split(image, channel)[1], image.dtype, dtype)
    weighted: Value = ops.where(_is_color(image, channel), ops.convert(image, dtype), 1) * opacity
    return weighted


def _unpremultiplied(image: Value, channel: int, dtype: DType) -> Value:
    """The inverse of `_premultiplied`, in any type. Nothing has a colour where it is invisible."""
    opacity = _split(image, channel)[1]
    colors = ops.convert(image / ops.where(opacity > 0, opacity, math.inf), dtype)
    return ops.where(
        _is_color(image, channel), colors, _opacity_as(opacity.clip(0, 1), image.dtype, dtype)
    )


def _is_color(image: Value, channel: int) -> Value:
    is_color: Value = ops.position(image, channel) < image.shape[channel] - 1
    return is_color


def _with_rescaled_opacity(image: Value, channel: int, source: DType) -> Value:
    """A result whose last channel was filtered like a colour, with that channel in its own range."""
    if dtypes.white(source) == dtypes.white(image.dtype):
        return image
    colors, opacity = _split(image, channel)
    return ops.concat([colors, _opacity_as(opacity, source, image.dtype)], channel)


def _rejoined(result: Value, placement: Placement | None, opacity: Value, channel: int) -> Value:
    """A result that was made from the colours, with the untouched opacity beside it."""
    if result.ndim < opacity.ndim:
        result = ops.insert_axes(result, (channel,))
    if result.dtype.kind == "b":  # Booleans could not carry partial opacity.
        result = _opacity_as(result, dtypes.BOOL, opacity.dtype)
    starts = [span.start for span in placement] if placement else [0] * opacity.ndim
    spans = [(0, 1) if a == channel else (d, d + result.shape[a]) for a, d in enumerate(starts)]
    return ops.concat(
        [result, _opacity_as(ops.region(opacity, spans), opacity.dtype, result.dtype)], channel
    )


def with_alpha(
    call: Call, run: Callable[..., list[Value]], images: list[Any], source: DType
) -> list[Value]:
    """The results of `run`, which is the call or stands in for it, by the filter's rule for opacity."""
    policy, channel = call.entry.alpha, call.options["channel_axis"]
    if policy == "kept" or (policy == "weights" and call.values == "difference"):
        colors, opacities = zip(*(_split(image, channel) for image in images), strict=True)
        return [
            _rejoined(result, call.placement(index, images[0].ndim), opacities[0], channel)
            for index, result in enumerate(run(list(colors)))
        ]
    if policy == "filtered":
        return [_with_rescaled_opacity(result, channel, source) for result in run(images)]
    dtype = dtypes.checked("dtype", call.options.get("dtype") or dtypes.smoothed(source))
    real = dtypes.working(source, dtype)
    weighted = run([_premultiplied(image, channel, real) for image in images], dtype=real)
    return [_unpremultiplied(result, channel, dtype) for result in weighted]
