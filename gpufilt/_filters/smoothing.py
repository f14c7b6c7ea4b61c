"""Weighted averages."""

import math
from typing import Any, Unpack

import numpy as np

from gpufilt._base import checks, dtypes, limits
from gpufilt._base.typing import Array, Ints, Maskable, NanAware, Reals, Weights
from gpufilt._calls.catalogue import public_filter
from gpufilt._calls.entry import Masks, MasksForEach
from gpufilt._calls.request import NegativeWeightsError, Request
from gpufilt._filters import masking, masks, taps
from gpufilt._filters.masking import Average
from gpufilt._graph import ops
from gpufilt._graph.primitives import BoxMean, Dense, Extreme
from gpufilt._graph.values import Value


def gaussian_masks(
    request: Request, name: str, sigma: Reals, truncate: float = 4.0
) -> list[Weights]:
    """A checked Gaussian for each filtered axis."""
    truncate = checks.real("truncate", truncate, 0)
    sigmas = request.per_axis(name, sigma, checks.real, 0)
    return [taps.gaussian(s, taps.gaussian_size(s, truncate)) for s in sigmas]


def blurred(request: Request, sigma: Reals, values: Value) -> Value:
    """Under a Gaussian, and not yet rounded."""
    op = request.separable(gaussian_masks(request, "sigma", sigma))
    return ops.apply(op, values, request.working_dtype)


def mean_primitive(
    request: Request, size: Any, footprint: Any, *, may_round: bool = True
) -> BoxMean | Dense:
    """The mean over a box or a footprint. `may_round` says that it goes straight to the result."""
    window, mask = request.shaped(size, footprint, exact=False, separable=True)
    if mask is None:
        return BoxMean(window)
    # Rounding from beyond the window vanishes in a short integer, but shows where a float is 0.
    types = request.dtype, request.result_dtype(request.dtype)
    is_coarse = may_round and all(dtype.kind in "iu" and dtype.itemsize <= 2 for dtype in types)
    return Dense(window, mask / mask.sum(), local_error=not is_coarse)


def average(request: Request, op: Average) -> Value:
    """The filter's result, for a primitive that leaves a constant image as it is."""
    source, default = request.dtype, dtypes.smoothed(request.dtype)
    is_long_integer = source.itemsize == 8 and source.kind != "f"
    keeps_long_integers = is_long_integer and request.result_dtype(default) == source
    if request.counted is None and not keeps_long_integers:
        return request.run(op, default)
    result = masking.mean(request, op, request.image, request.working_dtype)
    if (
        keeps_long_integers
    ):  # Float64 cannot carry these through, so flat neighbourhoods are copied.
        window = op.window._replace(cval=0)
        shape = op.weights != 0 if isinstance(op, Dense) else None
        low, high = (
            masking.extreme(request, Extreme(window, shape, top), request.image)
            for top in (False, True)
        )
        flat = (low == high) & (low != 0)  # Zeros may stand for another cval here.
        result = ops.where(flat, low, ops.convert(result, source))
    return request.finish(result, default, op.window)


def gaussian_rows(images: int, radius: int, sigma: Any, truncate: Any) -> list[Weights]:
    """The masks along two axes, for each image. `sigma` may be a column."""
    sigmas = np.broadcast_to(np.asarray(sigma, float), (images, 2))
    first = taps.gaussians(sigmas[:, :1], float(truncate), radius)
    if (sigmas[:, 0] == sigmas[:, 1]).all():
        return [first, first]
    return [first, taps.gaussians(sigmas[:, 1:], float(truncate), radius)]


def _gaussian_for_each(images: int, radius: int, /, sigma: Any, **options: Any) -> Masks | None:
    is_plain = not np.any(options.get("order", 0)) and options.get("radius") is None
    if not is_plain or np.any(np.not_equal(options.get("spacing", 1), 1)):
        return None
    return Masks(gaussian_rows(images, radius, sigma, options.get("truncate", 4.0)))


@public_filter("weights", "average", masks_for_each=MasksForEach(("sigma",), _gaussian_for_each))
def gaussian(
    image: Array,
    sigma: Reals,
    *,
    order: Ints = 0,
    truncate: float = 4.0,
    radius: Ints | None = None,
    scale_normalized: bool = False,
    spacing: Reals = 1,
    **shared: Unpack[NanAware],
) -> Array:
    """Blur with a Gaussian, or take a derivative of the blur.

    Parameters
    ----------
    {image}
    sigma : float or sequence of float
        The standard deviation in pixels, unless there is a `spacing`; 0 leaves an axis alone.
    order : int or sequence of int, optional
        Which derivative to take along each axis.
    truncate : float, optional
        The mask's radius, in standard deviations.
    radius : int or sequence of int, optional
        The mask's radius in pixels, in place of `truncate`.
    scale_normalized : bool, optional
        Multiply by ``sigma ** order``, so that scales can be compared.
    {spacing}
    {shared}

    Returns
    -------
    array
        Of the image's type, or a float type for a derivative.

    Examples
    --------
    >>> gf.gaussian(np.array([0, 0, 100, 0, 0], np.uint8), 1)
    array([ 6, 24, 40, 24,  6], dtype=uint8)
    """
    request = Request(image, shared, sigma, spacing)
    sigmas = request.in_pixels("sigma", sigma, spacing)
    orders = request.per_axis("order", order, checks.integer, 0, limits.GAUSSIAN_ORDER)
    truncate = checks.real("truncate", truncate, 0)
    normalized = checks.flag("scale_normalized", scale_normalized)
    if radius is None:
        sizes = [taps.gaussian_size(s, truncate) for s in sigmas]
    else:
        radii = request.per_axis("radius", radius, checks.integer, 0, limits.WINDOW_SIDE // 2 - 1)
        sizes = [2 * r + 1 for r in radii]
    weights = [taps.gaussian(*axis, normalized) for axis in zip(sigmas, sizes, orders, strict=True)]
    if not any(orders):
        return average(request, request.separable(weights))
    if request.leaves_pixels_out:
        raise NegativeWeightsError(
            f"order={order} has negative weights, so no mode='shrink', mask or nan_policy='omit'"
        )
    units = 1.0 if normalized else math.prod(map(pow, request.spacing(spacing), orders))
    op = request.separable(list(map(taps.turned, weights, orders)), 1 / units)
    return request.run(op, dtypes.signed(request.dtype))


@public_filter("weights", "average")
def mean(
    image: Array, size: Ints | None = None, *, footprint: Array = None, **shared: Unpack[NanAware]
) -> Array:
    """Average over a box or a footprint.

    Parameters
    ----------
    {image}
    {window}
    {shared}

    Examples
    --------
    >>> gf.mean([[92.0, 78, 82], [45, 80, 130], [39, 115, 154]], 2, mode="valid")
    array([[ 73.75,  92.5 ],
           [ 69.75, 119.75]])
    """
    request = Request(image, shared, size, footprint)
    return average(request, mean_primitive(request, size, footprint))


@public_filter("weights", "average")
def binomial(image: Array, size: Ints, **shared: Unpack[NanAware]) -> Array:
    """Blur with rows of Pascal's triangle.

    Parameters
    ----------
    {image}
    size : int or sequence of int
        The number of taps.
    {shared}

    Examples
    --------
    >>> gf.binomial([0, 0, 16, 0, 0], 5, mode="constant")
    array([1, 4, 6, 4, 1])
    """
    request = Request(image, shared, size)
    sizes = request.per_axis("size", size, checks.integer, 1, limits.WINDOW_SIDE)
    return average(request, request.separable([taps.binomial(n) for n in sizes]))


@public_filter("weights", "average")
def motion_blur(image: Array, length: int, angle: float = 0, **shared: Unpack[NanAware]) -> Array:
    """Average along a line, as a moving camera does.

    Parameters
    ----------
    {image}
    length : int
        In pixels.
    angle : float, optional
        In degrees, anticlockwise from level.
    {shared}

    Examples
    --------
    >>> gf.motion_blur([[0, 0, 9, 0, 0]], 3, 0)
    array([[0, 3, 3, 3, 0]])
    """
    request = Request(image, shared)
    request.require_planes("motion_blur")
    return average(request, mean_primitive(request, None, masks.line(length, angle)))


@public_filter("filtered", "intensity")
def geometric_mean(
    image: Array, size: Ints | None = None, *, footprint: Array = None, **shared: Unpack[Maskable]
) -> Array:
    """The nth root of the product of a window's n values.

    A zero gives 0. A negative value gives NaN, or an error if the result has no NaN.

    Parameters
    ----------
    {image}
    {window}
    {shared}

    Examples
    --------
    >>> gf.geometric_mean([1, 4, 16], 3, mode="valid")
    array([4])
    """
    request = Request(image, shared, size, footprint)
    op = mean_primitive(request, size, footprint, may_round=False)
    values, default = masking.filled(request.image, request.mask, 1), dtypes.smoothed(request.dtype)
    result = request.result_dtype(default)
    if request.dtype.kind in "if" and result.kind != "f":
        values = ops.guarded(
            values, values < 0, "image must not hold negative values for a geometric mean"
        )
    # As shares of white, the brighter of 16-bit values have small logarithms, and so small errors.
    white = 2**16 if request.dtype == result == np.uint16 else 1
    if request.mode == "constant":
        logarithm = float(np.log(checks.real("cval", request.cval, 0) / white))
        op = op._replace(window=op.window._replace(cval=logarithm))
    if white > 1:
        level = masking.mean(
            request, op, ops.log(values.astype(np.float32) * (1 / white)), dtypes.FLOAT32
        )
        return request.finish(ops.exp(level) * white, default, op.window)
    if request.dtype.itemsize == 1:
        level = masking.mean(
            request, op, ops.log(ops.convert(values, request.working_dtype)), request.working_dtype
        )
        return request.finish(ops.exp(level), default, op.window)
    # Other logarithms may be large beside their differences, so they are summed in float64.
    values = ops.convert(
        values, request.working_dtype if isinstance(op, BoxMean) else dtypes.FLOAT64
    )
    logarithms = ops.log(values)
    op = op._replace(precise=True) if isinstance(op, BoxMean) else op
    level = masking.mean(request, op, logarithms, logarithms.dtype)
    return request.finish(
        ops.where(level == logarithms, values, ops.exp(level)), default, op.window
    )
