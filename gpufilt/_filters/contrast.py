"""Local contrast: each pixel measured against its own neighbourhood."""

from typing import Unpack

from gpufilt._base import checks, dtypes, limits
from gpufilt._base.typing import Array, Ints, Windowed
from gpufilt._calls.catalogue import public_filter
from gpufilt._calls.request import Request
from gpufilt._filters import masks
from gpufilt._filters.order import MEDIAN, rank_primitive
from gpufilt._filters.smoothing import mean_primitive
from gpufilt._graph.primitives import Extreme, Local, PixelRank

_TIE = 1e-13  # An average this close to its pixel differs by rounding alone.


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
    xp, default = request.xp, dtypes.smoothed(request.dtype)
    window, mask = request.shaped(size, footprint, separable=True)
    low, high = (request.apply(Extreme(window, mask, top), request.image) for top in (False, True))
    real = dtypes.FLOAT64 if request.dtype.kind == "f" else request.working_dtype
    rise, span = (dtypes.difference(xp, value, low, real) for value in (request.image, high))
    share = xp.where(
        span == 0, xp.zeros_like(span), rise / xp.where(span == 0, xp.ones_like(span), span)
    )
    return request.finish(
        share * float(dtypes.white(request.result_dtype(default))), default, window
    )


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
    xp, offset = request.xp, checks.real("offset", offset)
    op: Local
    if checks.choice("method", method, ("mean", "median", "gaussian")) == "median":
        op = rank_primitive(request, size, footprint, MEDIAN)
        excess = dtypes.difference(
            xp, request.image, request.apply(op, request.image), dtypes.FLOAT64
        )
        return request.finish(excess > -offset, dtypes.BOOL, op.window)
    if method == "mean":
        op = mean_primitive(request, size, footprint, may_round=False)
    elif size is None or footprint is not None:
        raise ValueError("method='gaussian' needs a size, and no footprint")
    else:
        sizes = request.per_axis("size", size, checks.integer, 1, limits.WINDOW_SIDE)
        op = request.separable([masks.gaussian(size=n) for n in sizes])
    level = request.apply(op, request.image, dtypes.FLOAT64)
    excess = request.converted(request.image, dtypes.FLOAT64) - level + offset
    return request.finish(excess > _TIE * xp.abs(level), dtypes.BOOL, op.window)
