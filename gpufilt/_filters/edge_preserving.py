"""Smoothing that stops at edges: those of the image itself, or of a guide."""

import math
from typing import Any, Unpack

import numpy as np

from gpufilt._base import checks, dtypes, limits
from gpufilt._base.dtypes import FLOAT64
from gpufilt._base.typing import Array, Buffered, Centred, DType, Ints
from gpufilt._calls.catalogue import public_filter
from gpufilt._calls.request import Request
from gpufilt._filters import masking, taps
from gpufilt._filters.eigenvalues import dot
from gpufilt._filters.moments import moments
from gpufilt._graph import ops
from gpufilt._graph.primitives import Bilateral, BoxMean, Window
from gpufilt._graph.values import Value

_COVARIANCE_ROUNDING = 3 * 255**2 / 2**24  # Of bytes, in float32.
_FEW_CHANNELS = 4  # These are taken one by one, which saves repeating a guide for each.


def _guide_planes(request: Request, guide: Any) -> list[Value]:
    """Each of a guide's channels, in the shape of one of the image's."""
    given = request.companion("guide", guide)
    if (
        given.shape == request.shape
        and (axis := request.channel_axis) is not None
        and 0 < given.shape[axis] < limits.CHANNELS
    ):
        return [ops.along(given, axis, i, i + 1) for i in range(given.shape[axis])]
    if (plane := request.as_plane(given)) is not None:
        return [plane]
    channel = -1 if request.channel_axis is None else request.channel_axis - request.ndim
    if given.ndim > -channel - 1 and 0 < given.shape[channel] < limits.CHANNELS:
        axis = channel % given.ndim
        parts = (ops.along(given, axis, i, i + 1) for i in range(given.shape[axis]))
        planes: list[Any] = [request.as_plane(ops.squeeze(part, axis)) for part in parts]
        if planes[0] is not None:
            return planes
    raise ValueError(
        f"guide must have the pixels of the image, whose shape is {request.shape}, "
        f"with channels of its own or none; not the shape {given.shape}"
    )


def _comparable(request: Request, guides: list[Value]) -> Value | None:
    """The pixels whose likeness can be measured, unless all can be."""
    known = request.whole_pixels(request.mask if guides else request.counted)
    if request.nan_policy == "omit":
        for guide in (guide for guide in guides if guide.dtype.kind == "f"):
            known = guide == guide if known is None else known & (guide == guide)
    return known


def _bilateral_parts(request: Request, window: Window, guides: list[Value]) -> list[Value]:
    """The padded image, its guide's channels and each pixel's weight, with a channel axis."""
    counted, known = request.whole_pixels(request.counted), _comparable(request, guides)
    if guides and known is not None:
        counted = known if counted is None else counted & known
    is_cut = masking.is_outside_missing(request)
    window = window._replace(mode="constant", cval=0) if is_cut else window
    real = dtypes.working(request.working_dtype, *(guide.dtype for guide in guides))
    weights = ops.full(request.plane_shape, 1, real) if counted is None else counted.astype(real)
    parts = [masking.filled(ops.convert(request.image, real), counted, 0)]
    parts += [masking.filled(ops.convert(guide, real), known, 0) for guide in guides]
    return [
        *(ops.padded(part, window) for part in parts),
        ops.padded(weights, window._replace(cval=not is_cut)),
    ]


@public_filter("filtered", "intensity")
def bilateral(
    image: Array,
    sigma_space: float,
    sigma_value: float,
    *,
    radius: int | None = None,
    guide: Array = None,
    **shared: Unpack[Centred],
) -> Array:
    """Average each pixel with the neighbours that are both near it and like it.

    A neighbour at a distance d, whose value differs by v, has the weight
    ``exp(-d**2 / (2 * sigma_space**2) - v**2 / (2 * sigma_value**2))``. Across channels, v is the
    Euclidean distance, so that colours do not fringe. An omitted NaN is like nothing, so it stays,
    unless a guide has a value there.

    Parameters
    ----------
    {image}
    sigma_space : float
        In pixels.
    sigma_value : float
        In the units of the guide, or else of the image. Steps well above it are kept.
    radius : int, optional
        Of the ball of neighbours. Default: twice `sigma_space`, rounded, and at least 1.
    guide : array, optional
        The image whose values are compared, with any channels or none.
    {shared}

    References
    ----------
    Tomasi and Manduchi, "Bilateral filtering for gray and color images", 1998.

    Examples
    --------
    >>> gf.bilateral([10, 16, 10, 200, 206, 200], 1, 20)
    array([ 12,  13,  12, 202, 203, 202])
    """
    request = Request(image, shared)
    near, like = (
        checks.positive("sigma_space", sigma_space),
        checks.positive("sigma_value", sigma_value),
    )
    name, reach = "sigma_space", max(1, math.floor(2 * near + 0.5))
    if radius is not None:
        name, reach = "radius", checks.integer("radius", radius, 1)
    squares = taps.squared_distances(name, [reach] * len(request.axes))
    guides = [] if guide is None else _guide_planes(request, guide)
    window, default = request.window(squares.shape), dtypes.smoothed(request.dtype)
    if 0 in request.shape or not request.axes:
        return request.finish(request.image, default, window)
    colors = 1 if request.channel_axis is None else request.shape[request.channel_axis]
    if colors + len(guides) >= limits.CHANNELS:
        raise ValueError(
            f"the image and the guide must have fewer than {limits.CHANNELS} channels in all, "
            f"not {colors + len(guides)}"
        )

    exponents = request.placed(
        name, np.where(squares <= reach**2, squares * (-0.5 / near / near), -math.inf)
    )
    own = window._replace(mode="valid")
    if guides or request.counted is not None or request.mode == "shrink":
        parts, dtype = _bilateral_parts(request, window, guides), request.working_dtype
    else:
        parts, dtype, own = [request.image], request.result_dtype(default), window
    batch = [a for a in range(request.ndim) if a not in (*request.axes, request.channel_axis)]
    channel = request.channel_axis
    if channel is None:
        channel, own, exponents = request.ndim, own.with_last_axis(), exponents[..., None]
        parts = [ops.insert_axes(part, (channel,)) for part in parts]
    order = (*batch, *sorted(request.axes), channel)
    stacked = ops.concat([ops.permute(part, order) for part in parts], len(order) - 1)
    op = Bilateral(
        own.transposed(order), exponents.transpose(order), like, colors, len(guides), len(parts) > 1
    )
    sums = ops.along(
        ops.apply(op, stacked, stacked.dtype if op.weighted else dtype), len(order) - 1, 0, colors
    )
    sums = ops.permute(sums, tuple(map(order.index, range(len(order)))))
    sums = ops.squeeze(sums, channel) if request.channel_axis is None else sums
    if request.nan_policy == "omit" and (known := _comparable(request, guides)) is not None:
        sums = ops.where(known, sums, ops.convert(request.image, sums.dtype))
    return request.finish(sums, default, window)


def _solved(matrix: list[list[Value]], right: list[Value]) -> list[Value]:
    """By elimination, which needs no pivots for a positive definite matrix. It reads the upper half."""
    (pivot, *row), *below = matrix
    if not row:
        return [right[0] / pivot]
    factors = [entry / pivot for entry in row]
    reduced = [
        [entry - factor * above for entry, above in zip(line[1:], row, strict=True)]
        for line, factor in zip(below, factors, strict=True)
    ]
    rest = _solved(reduced, [x - f * right[0] for x, f in zip(right[1:], factors, strict=True)])
    return [right[0] / pivot - dot(factors, rest), *rest]


def _float32_will_do(request: Request, window: Window, guide: Value, eps: float) -> bool:
    """Whether the rounding of a covariance of bytes stays well within a level of the result."""
    steepest, furthest = 1 + 64 / eps**0.5, (math.prod(window.size) / eps) ** 0.5 / 2
    types = {request.dtype, request.result_dtype(request.dtype), guide.dtype}
    is_byte = types == {dtypes.UINT8} and 0 <= window.cval <= 255
    return is_byte and _COVARIANCE_ROUNDING * steepest * furthest < 0.2


def _fitted(
    window: Window, image: Value, guides: list[Value], eps: float, real: DType
) -> tuple[list[Value], Value]:
    """The slopes and the intercept of each window's regression of the image on the guides."""

    def mean(values: Value, power: int = 1) -> Value:
        op = masking.with_cval(BoxMean(window), math.prod([window.cval] * power, start=1.0))
        return ops.apply(op, values, real)

    # In one order, so that an image that is its own guide has each covariance once.
    order = [plane.node for plane in (*guides, image)].index

    def covariance(*pair: Value) -> Value:
        a, b = sorted(pair, key=lambda plane: order(plane.node))
        wide = np.dtype(np.uint16) if a.dtype == b.dtype == dtypes.UINT8 else FLOAT64
        result: Value = mean(a.astype(wide) * b.astype(wide), 2) - mean(a) * mean(b)
        return result

    matrix = [
        [abs(covariance(a, b)) + eps if a is b else covariance(a, b) for b in guides]
        for a in guides
    ]
    slopes = _solved(matrix, [covariance(guide, image) for guide in guides])
    return slopes, mean(image) - dot(slopes, list(map(mean, guides)))


def _smoothed_fit(
    window: Window, slopes: list[Value], intercept: Value, guides: list[Value], real: DType
) -> Value:
    holding = BoxMean(window.mirrored())
    slopes = [ops.apply(masking.with_cval(holding, 0), ops.convert(a, real)) for a in slopes]
    result = dot(slopes, [ops.convert(plane, real) for plane in guides])
    return result + ops.apply(holding, ops.convert(intercept, real))  # type: ignore[no-any-return]


@public_filter("filtered", "intensity")
def guided(
    image: Array, size: Ints, eps: float, *, guide: Array = None, **shared: Unpack[Buffered]
) -> Array:
    """Smooth the image, but keep the edges of a guide, at a cost that does not grow with the size.

    Each window fits ``a * guide + b`` to the image, with ``a = covariance / (variance + eps)``.
    The result is ``mean(a) * guide + mean(b)``, over the windows that hold the pixel.

    Parameters
    ----------
    {image}
    size : int or sequence of int
        The sides of a box, which are twice the paper's radius plus 1.
    eps : float
        In the guide's units, squared. Windows whose variance is well below it are smoothed.
    guide : array, optional
        Without channels, or with three. Default: each channel guides itself.
    {shared}

    References
    ----------
    He, Sun and Tang, "Guided image filtering", 2013.

    Examples
    --------
    >>> gf.guided([10, 16, 10, 10, 200, 206, 200], 3, 100)
    array([ 12,  12,  11,  11, 200, 203, 202])
    """
    request = Request(image, shared, size)
    window, _ = request.shaped(size, None, exact=False)
    eps, real = checks.positive("eps", eps), request.working_dtype
    guides = [request.image] if guide is None else _guide_planes(request, guide)
    if len(guides) not in (1, 3):
        raise ValueError(f"guide must have three channels or none, not {len(guides)}")
    default, channel = dtypes.smoothed(request.dtype), request.channel_axis
    is_coarse = _float32_will_do(request, window, guides[0], eps)
    if guide is None and not is_coarse:
        mean, variance = (ops.convert(x, real) for x in moments(request, window, None)[1:3])
        smoothing = eps / (variance + eps)
        result = _smoothed_fit(window, [1 - smoothing], mean * smoothing, guides, real)
        return request.finish(result, default, window, window.mirrored())
    # A steep fit to a guide with an offset has a large intercept, which the sum then cancels.
    real, images = real if guides[0].dtype == dtypes.UINT8 else FLOAT64, [request.image]
    if guide is not None and channel is not None and 0 < request.shape[channel] <= _FEW_CHANNELS:
        images = [ops.along(images[0], channel, i, i + 1) for i in range(request.shape[channel])]
    fits = (_fitted(window, x, guides, eps, real if is_coarse else FLOAT64) for x in images)
    results = [
        ops.convert(_smoothed_fit(window, *fit, guides, real), request.result_dtype(default))
        for fit in fits
    ]
    return request.finish(ops.concat(results, channel or 0), default, window, window.mirrored())
