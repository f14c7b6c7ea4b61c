"""Smoothing that stops at edges: those of the image itself, or of a guide."""

import itertools
import math
from typing import Any, Unpack

import numpy as np

from gpufilt._base import checks, dtypes, limits
from gpufilt._base.dtypes import FLOAT64
from gpufilt._base.typing import Array, Buffered, Centred, Ints
from gpufilt._calls.catalogue import public_filter
from gpufilt._calls.request import Request
from gpufilt._filters import masking, taps
from gpufilt._filters.eigenvalues import dot
from gpufilt._filters.moments import moments
from gpufilt._graph import ops
from gpufilt._graph.primitives import Bilateral, BoxMean, Window
from gpufilt._graph.values import Value


def _guide_planes(request: Request, guide: Any) -> list[Value]:
    """Each of a guide's channels, in the shape of one of the image's."""
    given = request.companion("guide", guide)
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
    name, reach = "sigma_space", max(1, int(2 * near + 0.5))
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
    """For a symmetric matrix of size 1 or 3, by cofactors."""
    if len(right) == 1:
        return [right[0] / matrix[0][0]]
    others = [(1, 2), (2, 0), (0, 1)]
    cofactors = [
        [matrix[a][c] * matrix[b][d] - matrix[a][d] * matrix[b][c] for c, d in others]
        for a, b in others
    ]
    inverse = 1 / dot(matrix[0], cofactors[0])
    return [dot(row, right) * inverse for row in cofactors]


def _fitted(
    request: Request, window: Window, guides: list[Value], eps: float
) -> tuple[list[Value], Value]:
    """The slopes and the intercept of each window's regression of the image on the guides."""

    def mean(values: Value, power: int = 1) -> Value:
        op = masking.with_cval(BoxMean(window), math.prod([float(window.cval)] * power))
        return ops.apply(op, values, FLOAT64)

    def covariance(a: Value, b: Value) -> Value:
        wide = np.dtype(np.uint16) if a.dtype == b.dtype == dtypes.UINT8 else FLOAT64
        result: Value = mean(a.astype(wide) * b.astype(wide), 2) - mean(a) * mean(b)
        return result

    pairs = itertools.combinations_with_replacement(range(len(guides)), 2)
    entries = {(i, j): covariance(guides[i], guides[j]) for i, j in pairs}
    entries |= {(i, i): ops.maximum(entries[i, i], 0) + eps for i in range(len(guides))}
    indices = range(len(guides))
    matrix = [[entries[min(i, j), max(i, j)] for j in indices] for i in indices]
    slopes = _solved(matrix, [covariance(guide, request.image) for guide in guides])
    return slopes, mean(request.image) - dot(slopes, list(map(mean, guides)))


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
    if guide is None:
        mean, variance = (ops.convert(x, real) for x in moments(request, window, None)[1:])
        smoothing = eps / (variance + eps)
        slopes, intercept = [1 - smoothing], mean * smoothing
    else:
        # A steep fit to a guide with an offset has a large intercept, which the sum then cancels.
        real = real if guides[0].dtype == dtypes.UINT8 else FLOAT64
        slopes, intercept = _fitted(request, window, guides, eps)
    holding = BoxMean(window.mirrored())
    slopes = [ops.apply(masking.with_cval(holding, 0), ops.convert(a, real)) for a in slopes]
    result = dot(slopes, [ops.convert(plane, real) for plane in guides])
    result = result + ops.apply(holding, ops.convert(intercept, real))
    return request.finish(result, dtypes.smoothed(request.dtype), window, holding.window)
