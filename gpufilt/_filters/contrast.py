"""Local contrast: each pixel measured against its own neighbourhood."""

import math
from typing import Unpack

from gpufilt._base import checks, dtypes, limits
from gpufilt._base.typing import Array, Ints, Windowed
from gpufilt._calls.catalogue import public_filter
from gpufilt._calls.request import Request
from gpufilt._filters import masks
from gpufilt._filters.order import MEDIAN, rank_primitive
from gpufilt._filters.smoothing import mean_primitive
from gpufilt._graph import ops
from gpufilt._graph.primitives import BoxMean, Extreme, PixelRank, Stencil, Window
from gpufilt._graph.values import Value

_TIE = 1e-13  # An average this close to its pixel differs by rounding alone.
_FLOAT32_TELLS_APART, _FLOAT64_TELLS_APART = 1 << 20, 1 << 46  # Sums, in units of one.


def range_factor(span: Value) -> Value:
    """What to scale floats by, so that a range between the type's extremes does not overflow."""
    return ops.where(span == math.inf, span.dtype.type(0.5), 1)


def _above_mean(image: Value, window: Window, offset: float) -> Value:
    """For short integers, whose means are multiples of 1/n, and so can be rounded without a doubt."""
    count = math.prod(window.size)
    halfway = (math.floor(1e-9 - offset * count) + 0.5) / count
    largest = max(*map(abs, (*dtypes.extremes(image.dtype), window.cval, offset)))
    # Rounding down or up, whichever cannot be misled by the end of the type's range.
    op = BoxMean(
        window, halfway - math.copysign(0.5, halfway), count * largest >= _FLOAT32_TELLS_APART
    )
    above: Value = image > ops.apply(op, image) if halfway > 0 else image >= ops.apply(op, image)
    return above


@public_filter("kept", "tone")
def local_equalize(
    image: Array, size: Ints | None = None, *, footprint: Array = None, **shared: Unpack[Windowed]
) -> Array:
    """The share of the window that is at most the pixel.

    Parameters
    ----------
    {image}
    {window}
    {shared}

    Returns
    -------
    array
        From 0 to the maximum of an integer result type, or to 1 for a float one.

    Examples
    --------
    >>> gf.local_equalize(np.array([5, 6, 7, 3, 9], np.uint8), 3)
    array([170, 170, 255,  85, 255], dtype=uint8)
    """
    request = Request(image, shared, size, footprint)
    default = dtypes.smoothed(request.dtype)
    white = dtypes.white(request.result_dtype(default))
    return request.run(PixelRank(*request.shaped(size, footprint), float(white)), default)


@public_filter("kept", "tone")
def local_stretch(
    image: Array, size: Ints | None = None, *, footprint: Array = None, **shared: Unpack[Windowed]
) -> Array:
    """Where the pixel lies between its window's minimum and maximum; 0 where they are equal.

    Parameters
    ----------
    {image}
    {window}
    {shared}

    Returns
    -------
    array
        From 0 to the maximum of an integer result type, or to 1 for a float one.

    Examples
    --------
    >>> gf.local_stretch([1.0, 2, 5, 5, 5], 3)
    array([0.  , 0.25, 1.  , 0.  , 0.  ])
    """
    request = Request(image, shared, size, footprint)
    image, default = request.image, dtypes.smoothed(request.dtype)
    window, mask = request.shaped(size, footprint, separable=True)
    low, high = (ops.apply(Extreme(window, mask, top), image) for top in (False, True))
    white, real = float(dtypes.white(request.result_dtype(default))), request.working_dtype
    # A pixel that is in its own window is at least `low`, and just that where the window is flat.
    is_inside = mask is None or mask[window.before]
    if request.dtype.kind == "u" and is_inside:
        stretched = (image - low).astype(real) * white / ops.maximum(high - low, 1).astype(real)
        return request.finish(stretched, default, window)
    if request.dtype.kind == "f":
        image, low, high = (ops.convert(values, real) for values in (image, low, high))
        factor = range_factor(high - low)
        image, low, high = image * factor, low * factor, high * factor
    rise, span = ops.difference(image, low, real), ops.difference(high, low, real)
    share = rise / ops.where(span == 0, 1, span)
    share = share if is_inside else ops.where(span == 0, 0, share)
    return request.finish(share * white if white != 1 else share, default, window)


@public_filter("kept", "unitless")
def local_threshold(
    image: Array,
    size: Ints | None = None,
    *,
    footprint: Array = None,
    method: str = "mean",
    offset: float = 0,
    **shared: Unpack[Windowed],
) -> Array:
    """Whether the pixel is above its window's average minus `offset`.

    Parameters
    ----------
    {image}
    {window}
    method : {'mean', 'median', 'gaussian'}, optional
        'gaussian' weights by ``masks.gaussian(size=size)``, and takes no footprint.
    offset : float, optional
    {shared}

    Returns
    -------
    array of bool

    Examples
    --------
    >>> gf.local_threshold([1, 1, 5, 1, 1], 3)
    array([False, False,  True, False, False])
    """
    request = Request(image, shared, size, footprint)
    image, offset = request.image, checks.real("offset", offset)
    op: Stencil
    if checks.choice("method", method, ("mean", "median", "gaussian")) == "median":
        op = rank_primitive(request, size, footprint, MEDIAN)
        is_short = request.dtype.kind != "f" and request.dtype.itemsize <= 2
        excess = ops.difference(
            image, ops.apply(op, image), dtypes.INT32 if is_short else dtypes.FLOAT64
        )
        return request.finish(
            excess > (math.floor(-offset) if is_short else -offset), dtypes.BOOL, op.window
        )
    if method == "mean":
        op = mean_primitive(request, size, footprint, may_round=False)
    elif size is None or footprint is not None:
        raise ValueError("method='gaussian' needs a size, and no footprint")
    else:
        sizes = request.per_axis("size", size, checks.integer, 1, limits.WINDOW_SIDE)
        op = request.separable([masks.gaussian(size=n) for n in sizes])
    window, (least, most) = op.window, dtypes.extremes(request.dtype)
    if (
        isinstance(op, BoxMean)
        and request.dtype.kind in "iu"
        and math.prod(window.size) * max(most, abs(offset)) < _FLOAT64_TELLS_APART
        and window.cval % 1 == 0
        and least <= window.cval <= most
        and (window.mode != "shrink" or offset % 1 == 0)
    ):
        return request.finish(_above_mean(image, window, offset), dtypes.BOOL, window)
    level = ops.apply(op, image, dtypes.FLOAT64)
    level = level + _TIE * abs(level)
    return request.finish(image > (level - offset if offset else level), dtypes.BOOL, window)
