"""The spread of each window, and the denoising that rests on a window's statistics."""

import math
from typing import Any, Unpack

from gpufilt._base import checks, dtypes
from gpufilt._base.typing import Array, Ints, NanAware
from gpufilt._calls.catalogue import public_filter
from gpufilt._calls.request import Request
from gpufilt._filters import masking
from gpufilt._filters.moments import moments
from gpufilt._filters.order import MEDIAN, rank_primitive
from gpufilt._graph import ops
from gpufilt._graph.values import Value


def _spread(image: Array, size: Any, footprint: Any, ddof: int, shared: Any, root: bool) -> Value:
    request = Request(image, shared, size, footprint)
    window, shape = request.shaped(size, footprint, exact=False)
    most = math.prod(window.size) if shape is None else int(shape.sum())
    ddof = checks.integer("ddof", ddof, 0, most - 1)
    found = moments(request, window, shape)
    count, spread = found.count, found.deviation if root else found.variance
    if ddof:
        is_known = not isinstance(count, Value)
        factor = count / (
            count - ddof if is_known else ops.where(count > ddof, count - ddof, math.nan)
        )
        spread = spread * (factor**0.5 if root else factor)
    return request.finish(spread, dtypes.signed(request.dtype), window)


@public_filter("kept", "unitless")
def variance(
    image: Array,
    size: Ints | None = None,
    *,
    footprint: Array = None,
    ddof: int = 0,
    **shared: Unpack[NanAware],
) -> Array:
    """The variance of each window: ``sum((x - mean) ** 2) / (n - ddof)``.

    It is never negative, exactly 0 where the window is flat, and accurate on a large offset.

    Parameters
    ----------
    {image}
    {window}
    ddof : int, optional
        A window that is left with no more values than this gives NaN.
    {shared}

    Returns
    -------
    array
        Of a float type.

    References
    ----------
    Chan, Golub and LeVeque, "Algorithms for computing the sample variance", 1983.

    Examples
    --------
    >>> gf.variance([5, 5, 5, 8, 2], 3, mode="valid")
    array([0., 2., 6.])
    """
    return _spread(image, size, footprint, ddof, shared, root=False)


@public_filter("kept", "difference")
def std(
    image: Array,
    size: Ints | None = None,
    *,
    footprint: Array = None,
    ddof: int = 0,
    **shared: Unpack[NanAware],
) -> Array:
    """The standard deviation of each window, which is the square root of `variance`.

    Parameters
    ----------
    {image}
    {window}
    ddof : int, optional
    {shared}

    Returns
    -------
    array
        Of a float type.

    References
    ----------
    Chan, Golub and LeVeque, "Algorithms for computing the sample variance", 1983.

    Examples
    --------
    >>> gf.std([30001, 29999, 30001, 30001], 2, mode="valid")
    array([1., 1., 0.])
    """
    return _spread(image, size, footprint, ddof, shared, root=True)


def _mean_variance(request: Request, spread: Value) -> Value:
    """Over each image, of the pixels that count and have one."""
    used = ops.isfinite(spread)
    used = used if request.counted is None else used & request.counted
    total, count = (ops.total(x, request.axes) for x in (masking.filled(spread, used, 0), used))
    return ops.convert(total / ops.maximum(count, 1), spread.dtype)


@public_filter("filtered", "intensity")
def wiener(
    image: Array, size: Ints, noise: float | None = None, **shared: Unpack[NanAware]
) -> Array:
    """Smooth where the window varies no more than noise would, and keep detail elsewhere.

    It is ``mean + max(1 - noise / variance, 0) * (image - mean)``, as in `scipy.signal.wiener`.

    Parameters
    ----------
    {image}
    size : int or sequence of int
        The sides of a box.
    noise : float, optional
        The noise's variance. Default: the mean of each image's local variances.
    {shared}

    References
    ----------
    Lee, "Digital image enhancement and noise filtering by use of local statistics", 1980.

    Examples
    --------
    >>> gf.wiener([10, 13, 10, 10, 90, 90], 3, noise=9)
    array([11, 11, 11, 10, 90, 90])
    """
    request = Request(image, shared, size)
    window, _ = request.shaped(size, None, exact=False)
    # A float64's own rounding is far below any noise.
    found = moments(request, window, None, exact_mean=request.dtype != dtypes.FLOAT64)
    real = request.working_dtype
    pixel, mean, spread = (
        ops.convert(x, real) for x in (request.image, found.mean, found.variance)
    )
    power = _mean_variance(request, spread) if noise is None else checks.real("noise", noise, 0)
    gain = ops.where(spread > power, 1 - power / ops.where(spread > 0, spread, 1), 0)
    return request.finish(mean + gain * (pixel - mean), dtypes.smoothed(request.dtype), window)


@public_filter("filtered", "rank")
def remove_outliers(
    image: Array,
    threshold: float,
    size: Ints | None = None,
    *,
    footprint: Array = None,
    which: str = "both",
    **shared: Unpack[NanAware],
) -> Array:
    """Replace the pixels that are far from their window's median by that median.

    It is ``where(abs(image - median) > threshold, median, image)``.

    Parameters
    ----------
    {image}
    threshold : float
        In the image's own units.
    size : int or sequence of int, optional
        The sides of a box. Default: 3.
    footprint : array of bool, optional
        A window of any shape, in place of `size`.
    which : {'both', 'bright', 'dark'}, optional
    {shared}

    References
    ----------
    Sun and Neuvo, "Detail-preserving median based filters in image processing", 1994.

    Examples
    --------
    >>> gf.remove_outliers([10, 12, 99, 11, 10], 20)
    array([10, 12, 12, 11, 10])
    """
    request = Request(image, shared, size, footprint)
    limit = checks.real("threshold", threshold, 0)
    checks.choice("which", which, ("both", "bright", "dark"))
    size = 3 if size is None and footprint is None else size
    op = rank_primitive(request, size, footprint, MEDIAN)
    pixel, median = request.image, masking.ranked(request, op)
    high = {"bright": pixel, "dark": median}.get(which, ops.maximum(pixel, median))
    low = {"bright": median, "dark": pixel}.get(which, ops.minimum(pixel, median))
    if request.dtype.kind == "f":
        is_far = ops.difference(high, low, request.working_dtype) > limit
    else:
        unsigned = dtypes.checked("dtype", f"u{request.dtype.itemsize}")
        is_far = ops.difference(high, low, unsigned) > math.floor(limit)
    return request.finish(ops.where(is_far, median, pixel), request.dtype, op.window)
