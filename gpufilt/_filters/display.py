"""Padding, and making results fit to look at."""

import math
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from gpufilt._base import borders, checks, dtypes, limits
from gpufilt._base.typing import Array, Buffered, Unbordered
from gpufilt._calls.catalogue import public_filter
from gpufilt._calls.request import Request
from gpufilt._filters.contrast import range_factor
from gpufilt._filters.scale_space import adopted_levels
from gpufilt._graph import channels, ops
from gpufilt._graph.placement import Span
from gpufilt._graph.values import Value

_LUMA = np.array([0.299, 0.587, 0.114])


def _margins(name: str, value: Any) -> tuple[int, ...]:
    if checks.is_sequence(value) and len(value) != 2:
        raise ValueError(f"{name} must hold integers or pairs of them, not {checks.shown(value)}")
    return checks.per_axis(name, value, 2, checks.integer, 0, limits.WINDOW_SIDE)


@public_filter("filtered", "selection")
def pad(image: Array, width: Any, **shared: Unpack[Buffered]) -> Array:
    """Extend an image by a border rule.

    Parameters
    ----------
    {image}
    width : int or sequence
        One width for all sides, or for each filtered axis a width or a (before, after) pair.
    {shared}

    Examples
    --------
    >>> gf.pad([1, 2, 3], 2, mode="mirror")
    array([3, 2, 1, 2, 3, 2, 1])
    """
    request = Request(image, shared, width, modes=borders.PADDING_MODES)
    if len(request.axes) == 1 and checks.is_sequence(width) and len(width) == 2:
        width = [width]
    margins = request.spread(request.per_axis("width", width, _margins), (0, 0))
    spans = [
        (-before, n + after) for n, (before, after) in zip(request.shape, margins, strict=True)
    ]
    shape = tuple(stop - start for start, stop in spans)
    if math.prod(shape) > 64 * math.prod(request.shape) + limits.PADDED_ELEMENTS:
        raise ValueError(f"width={checks.shown(width)} would make an array of shape {shape}")
    cval = dtypes.held("cval", request.cval, request.dtype) if request.mode == "constant" else 0
    if 0 in request.shape and 0 not in shape and request.mode != "constant":
        raise ValueError(
            f"an empty image can only be padded in mode 'constant', not {request.mode!r}"
        )
    result = request.finish(ops.region(request.image, spans, request.mode, cval), request.dtype)
    result.placement = tuple(Span(start) for start, _ in spans)
    return result


@public_filter("kept", "tone", dtype=np.uint8)
def normalize(image: Array, *, signed: bool = False, **shared: Unpack[Unbordered]) -> Array:
    """Stretch the finite values over 0 to an integer type's maximum, or to 1 for floats.

    The range is taken over the filtered axes and the channels together, so that colours keep
    their balance and each image of a batch gets its own. A flat image gives 0.

    Parameters
    ----------
    {image}
    signed : bool, optional
        Put zero at mid-grey, and the largest absolute value at black or white.
    {shared}

    Examples
    --------
    >>> gf.normalize([-2.0, 0, 1], signed=True)
    array([  0, 128, 191], dtype=uint8)
    """
    request = Request(image, shared, ())
    signed, dtype = checks.flag("signed", signed), request.result_dtype(dtypes.UINT8)
    if 0 in request.shape:
        return request.finish(request.image, dtype)
    together = (*request.axes, *([] if request.channel_axis is None else [request.channel_axis]))
    real, white = request.working_dtype, float(dtypes.white(dtype))
    extremes = (
        ops.extreme(request.image, together, maximum=top, finite=True) for top in (False, True)
    )
    values, low, high = (ops.convert(each, real) for each in (request.image, *extremes))
    if signed:
        high = ops.maximum(high, -low)
        high = ops.where(high > 0, high, 1)
        low = -high
    if request.dtype.kind == "f":
        # A tiny range has no reciprocal.
        is_tiny = (high > low) & (high - low < np.finfo(real).tiny * 2**20)
        factor = ops.where(is_tiny, 2**60, range_factor(high - low))
        values, low, high = values * factor, low * factor, high * factor
    span = ops.where(high > low, high - low, 1)
    if (
        dtype.kind == "u" and dtype.itemsize <= 2 and not signed
    ):  # Rounding hides the reciprocal's error.
        return request.finish((values - low) * (white / span), dtype)
    return request.finish(((values - low) / span).clip(0, 1) * white, dtype)


@public_filter("kept", "intensity", channel_axis=-1)
def to_gray(image: Array, **shared: Unpack[Unbordered]) -> Array:
    """The luma of an RGB image, ``0.299 * R + 0.587 * G + 0.114 * B``, without its channel axis.

    An image with one channel, or with ``channel_axis=None``, is grey already.

    Parameters
    ----------
    {image}
    {shared}

    References
    ----------
    Recommendation ITU-R BT.601.

    Examples
    --------
    >>> gf.to_gray(np.array([[255, 0, 0], [9, 9, 9]], np.uint8))
    array([76,  9], dtype=uint8)
    """
    request = Request(image, shared)
    channel, default = request.channel_axis, dtypes.smoothed(request.dtype)
    if channel is None or request.shape[channel] == 1:
        return request.finish(request.image, default, squeeze=channel)
    if request.shape[channel] != 3:
        raise ValueError(
            f"channel_axis must hold red, green and blue, but has {request.shape[channel]} channels. "
            "Leave alpha out, convert CMYK to RGB first, or pass channel_axis=None for a grey image"
        )
    luma = channels.average(request.image, channel, _LUMA, request.result_dtype(default))
    return request.finish(luma, default, squeeze=channel)


@public_filter("filtered", "selection", images=0)
def mosaic(pyramid: Sequence[Array], *, cval: float = 0, **shared: Unpack[Unbordered]) -> Array:
    """A pyramid in one picture: the first level, with the others in a column to its right.

    Parameters
    ----------
    pyramid : list of array
    cval : scalar, optional
        The background.
    {shared}

    Examples
    --------
    >>> gf.mosaic([np.full((2, 2), 1), np.full((1, 1), 2)])
    array([[1, 1, 2],
           [1, 1, 0]])
    """
    request, (first, *rest) = adopted_levels(pyramid, shared)
    fill = dtypes.held("cval", checks.number("cval", cval), request.dtype)
    if not rest or 0 in request.shape:
        return request.finish(first, request.dtype)
    halved = [axis for axis in request.axes if first.shape[axis] != rest[0].shape[axis]]
    plane = sorted([*halved, *(axis for axis in request.axes if axis not in halved)][:2])
    if len(plane) != 2 or len(halved) > 2:
        raise ValueError(f"mosaic needs a pyramid of two halved axes, not {len(halved)}")
    rows, columns = plane

    def grown(array: Value, axis: int, length: int) -> Value:
        spans = [(0, length if a == axis else n) for a, n in enumerate(array.shape)]
        return ops.region(ops.convert(array, request.dtype), spans, "constant", fill)

    column = ops.concat(
        [grown(level, columns, rest[0].shape[columns]) for level in rest], axis=rows
    )
    height = max(first.shape[rows], column.shape[rows])
    picture = ops.concat([grown(part, rows, height) for part in (first, column)], axis=columns)
    return request.finish(picture, request.dtype)
