"""Local contrast: each pixel measured against its own neighbourhood."""

import math
from typing import Any, Unpack

from gpufilt._base import checks, dtypes, limits
from gpufilt._base.typing import Array, Ints, Maskable
from gpufilt._calls.catalogue import public_filter
from gpufilt._calls.request import Request
from gpufilt._filters import masking, masks
from gpufilt._filters.moments import mean_of, moments
from gpufilt._filters.order import MEDIAN, rank_primitive
from gpufilt._filters.smoothing import mean_primitive
from gpufilt._graph import ops
from gpufilt._graph.primitives import BoxMean, Extreme, PixelRank, Window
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
        window, halfway - (0.5 if halfway > 0 else -0.5), count * largest >= _FLOAT32_TELLS_APART
    )
    above: Value = image > ops.apply(op, image) if halfway > 0 else image >= ops.apply(op, image)
    return above


def _above(image: Value, level: Value, offset: float) -> Value:
    level = level + _TIE * abs(level) if level.dtype == dtypes.FLOAT64 else level
    above: Value = image > (level - offset if offset else level)
    return above


def _above_median(
    request: Request, size: Any, footprint: Any, offset: float
) -> tuple[Value, Window]:
    op = rank_primitive(request, size, footprint, MEDIAN)
    is_short = request.dtype.kind != "f" and request.dtype.itemsize <= 2
    wide = dtypes.INT32 if is_short else dtypes.FLOAT64
    excess = ops.difference(request.image, masking.ranked(request, op), wide)
    return excess > (math.floor(-offset) if is_short else -offset), op.window


def _above_average(
    request: Request, size: Any, footprint: Any, method: str, offset: float
) -> tuple[Value, Window]:
    op: masking.Average
    if method == "mean":
        op = mean_primitive(request, size, footprint, may_round=False)
    elif size is None or footprint is not None:
        raise ValueError("method='gaussian' needs a size, and no footprint")
    else:
        sizes = request.per_axis("size", size, checks.integer, 1, limits.WINDOW_SIDE)
        op = request.separable([masks.gaussian(size=n) for n in sizes])
    image, window, (least, most) = request.image, op.window, dtypes.extremes(request.dtype)
    if (
        isinstance(op, BoxMean)
        and request.mask is None
        and request.dtype.kind in "iu"
        and math.prod(window.size) * max(most, abs(offset)) < _FLOAT64_TELLS_APART
        and window.cval % 1 == 0
        and least <= window.cval <= most
        and (window.mode != "shrink" or offset % 1 == 0)
    ):
        return _above_mean(image, window, offset), window
    return _above(image, masking.mean(request, op, image, dtypes.FLOAT64), offset), window


@public_filter("kept", "tone")
def local_equalize(
    image: Array, size: Ints | None = None, *, footprint: Array = None, **shared: Unpack[Maskable]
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
    op = PixelRank(*request.shaped(size, footprint), float(white))
    if request.mask is None:
        return request.run(op, default)
    # Hidden pixels go above all the others. They can then tie only with a pixel whose share is 1.
    raised, real = (
        masking.filled(request.image, request.mask, dtypes.extremes(request.dtype)[1]),
        request.working_dtype,
    )
    counted = masking.weight(request, mean_of(op.window, op.footprint), real)
    share = ops.apply(op, raised, real) / ops.where(counted > 0, counted, math.inf)
    return request.finish(ops.minimum(share, float(white)), default, op.window)


@public_filter("kept", "tone")
def local_stretch(
    image: Array, size: Ints | None = None, *, footprint: Array = None, **shared: Unpack[Maskable]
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
    low, high = (
        masking.extreme(request, Extreme(window, mask, top), image) for top in (False, True)
    )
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


def _half_range(black: float, white: float) -> float:
    return (white - black) / 2


@public_filter("kept", "unitless", from_range={"r": _half_range})
def local_threshold(
    image: Array,
    size: Ints | None = None,
    *,
    footprint: Array = None,
    method: str = "mean",
    offset: float = 0,
    k: float = 0.2,
    r: float | None = None,
    **shared: Unpack[Maskable],
) -> Array:
    """Whether the pixel is above its window's average minus `offset`.

    Parameters
    ----------
    {image}
    {window}
    method : {'mean', 'median', 'gaussian', 'niblack', 'sauvola'}, optional
        'gaussian' weights by ``masks.gaussian(size=size)``, and takes no footprint. 'niblack' is
        ``mean - k * std``, and 'sauvola' is ``mean * (1 + k * (std / r - 1))``.
    offset, k : float, optional
    r : float, optional
        Default: half the range of an integer type, or of the image's file; 1 for other floats.
    {shared}

    Returns
    -------
    array of bool
        False where `mask` hides the pixel.

    References
    ----------
    Sauvola and Pietikäinen, "Adaptive document image binarization", 2000.

    Examples
    --------
    >>> gf.local_threshold([1, 1, 5, 1, 1], 3)
    array([False, False,  True, False, False])
    """
    request = Request(image, shared, size, footprint)
    offset, k = checks.real("offset", offset), checks.real("k", k)
    least, most = (-1, 1) if request.dtype.kind == "f" else dtypes.extremes(request.dtype)
    r = _half_range(least, most) if r is None else checks.positive("r", r)
    checks.choice("method", method, ("mean", "median", "gaussian", "niblack", "sauvola"))
    if method == "median":
        above, window = _above_median(request, size, footprint, offset)
    elif method in ("mean", "gaussian"):
        above, window = _above_average(request, size, footprint, method, offset)
    else:
        window, shape = request.shaped(size, footprint, exact=False)
        _, mean, _, spread = moments(request, window, shape, exact_mean=method == "niblack")
        level = mean - k * spread if method == "niblack" else mean * (spread * (k / r) + (1 - k))
        above = _above(request.image, level, offset)
    return request.finish(above, dtypes.BOOL, window, hidden=False)
