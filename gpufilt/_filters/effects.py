"""Short recipes made of the filters."""

import math
from typing import Any, Unpack

import numpy as np

from gpufilt._base import borders, checks, dtypes, limits, symbols
from gpufilt._base.typing import Array, Buffered, Ints, Reals, Unbordered
from gpufilt._calls.catalogue import public_filter
from gpufilt._calls.request import Request
from gpufilt._filters import taps
from gpufilt._filters.smoothing import average, blurred, gaussian_masks
from gpufilt._graph import channels, ops
from gpufilt._graph.primitives import Dense, Phases, Polyphase
from gpufilt._graph.resampling import resampled
from gpufilt._graph.values import Value


def _planar(name: str, image: Array, shared: Any) -> Request:
    request = Request(image, shared, modes=borders.KERNEL_MODES)
    request.require_planes(name)
    return request


def _real(request: Request, array: Value) -> Value:
    return ops.convert(array, request.working_dtype)


def _positions(request: Request, axis: int) -> Value:
    """The index along an axis, ready to broadcast against the image."""
    return ops.position(request.image, axis, request.working_dtype)


def _coverage(request: Request, mask: Any) -> Value:
    """A caller's mask over the filtered axes, from 0 to 1 and ready to broadcast."""
    shape = tuple(request.shape[axis] for axis in request.axes)
    mask = request.companion("mask", mask, shape)
    order = tuple(np.argsort(request.axes).tolist())
    others = tuple(axis for axis in range(request.ndim) if axis not in request.axes)
    return _real(request, ops.insert_axes(ops.permute(mask, order), others)).clip(0, 1)


def _blurred_where(request: Request, share: Value, sigma: Reals) -> Value:
    sharp = _real(request, request.image)
    mixed = sharp + share * (blurred(request, sigma, request.image) - sharp)
    return request.finish(ops.where(share > 0, mixed, sharp), dtypes.smoothed(request.dtype))


def _mid_grey(black: float, white: float) -> float:
    return (white + 1) // 2 if white > 1 else white / 2


_SLOPE = taps.outer([taps.derivative(order, 3, "sobel") for order in (0, 1)]) / 4


@symbols.one_step
def _slope_towards(degrees: float) -> Any:
    radians = math.radians(degrees)
    return (math.sin(radians) * _SLOPE.T - math.cos(radians) * _SLOPE).round(15)


@public_filter("kept", "shade", from_range={"offset": _mid_grey})
def emboss(
    image: Array,
    amount: float = 1,
    angle: float = 135,
    *,
    offset: float | None = None,
    **shared: Unpack[Buffered],
) -> Array:
    """A grey relief, with bright regions raised.

    Parameters
    ----------
    {image}
    amount : float, optional
    angle : float, optional
        Where the light comes from, in degrees anticlockwise from the right.
    offset : float, optional
        The value of flat ground. Default: mid-grey of the image's type, or of its file.
    {shared}

    Examples
    --------
    >>> gf.effects.emboss(np.array([[0, 0, 50, 50]], np.uint8), angle=180)
    array([[128, 178, 178, 128]], dtype=uint8)
    """
    request = Request(image, shared, modes=borders.SIGNED_MODES)
    request.require_planes("emboss")
    default, angle = dtypes.smoothed(request.dtype), checks.real("angle", angle)
    if offset is None:
        offset = _mid_grey(*dtypes.black_and_white(default))
    mask = checks.real("amount", amount) * _slope_towards(angle)
    op = Dense(
        request.window((3, 3)), request.placed("the mask", mask), checks.real("offset", offset)
    )
    return request.run(op, default)


@public_filter("weights", "average")
def fog(image: Array, sigma: Reals = 5.0, amount: float = 0.7, **shared: Unpack[Buffered]) -> Array:
    """A soft glow: ``(1 - amount) * image + amount * blur``.

    Parameters
    ----------
    {image}
    sigma : float or sequence of float, optional
    amount : float, optional
        From 0 to 1.
    {shared}

    Examples
    --------
    >>> gf.effects.fog([0, 0, 100, 0, 0], 1)
    array([ 4, 17, 58, 17,  4])
    """
    request = Request(image, shared, sigma)
    amount = checks.real("amount", amount, 0, 1)
    masks, default = gaussian_masks(request, "sigma", sigma), dtypes.smoothed(request.dtype)
    if request.result_dtype(default).kind != "f":
        return average(request, request.separable(masks, amount, keep=1 - amount))
    # Two shares that sum to exactly 1 keep ones as they are.
    real, op = request.working_dtype, request.separable(masks)
    share = 1 - symbols.call(real.type, 1 - amount)
    blurred, sharp = ops.apply(op, request.image, real), ops.convert(request.image, real)
    return request.finish(blurred * share + sharp * (1 - share), default, op.window)


@public_filter("weights", "average")
def blur_region(
    image: Array,
    sigma: Reals = 8.0,
    *,
    mask: Array = None,
    center: Reals | None = None,
    radii: Reals | None = None,
    outside: bool = False,
    feather: float = 0,
    **shared: Unpack[Buffered],
) -> Array:
    """Blur inside or outside a mask or an ellipse.

    Parameters
    ----------
    {image}
    sigma : float or sequence of float, optional
    mask : array, optional
        The region, over the filtered axes: booleans, or shares from 0 to 1.
    center, radii : float or sequence of float, optional
        The ellipse that stands in for a mask, in pixels. Default: the middle half of the image.
    outside : bool, optional
        Blur everything but the region.
    feather : float, optional
        The sigma that softens the region's edge.
    {shared}

    Examples
    --------
    >>> gf.effects.blur_region([0, 90, 0, 90, 0], 1, mask=[0, 0, 0, 1, 1])
    array([ 0, 90,  0, 41, 27])
    """
    request = Request(image, shared, sigma, mask, modes=borders.KERNEL_MODES)
    softening = request.separable(
        gaussian_masks(request, "feather", checks.real("feather", feather, 0))
    )
    if mask is None:
        lengths = [request.shape[axis] for axis in request.axes]
        middle = [(n - 1) / 2 for n in lengths] if center is None else center
        reach = [max(n / 4, 1) for n in lengths] if radii is None else radii
        ellipse = zip(
            request.axes,
            request.per_axis("center", middle, checks.real),
            request.per_axis("radii", reach, checks.real, 0),
            strict=True,
        )
        squares = (((_positions(request, axis) - c) / max(r, 1e-6)) ** 2 for axis, c, r in ellipse)
        share = _real(request, sum(squares, 0 * _positions(request, 0)) <= 1)
    elif center is None and radii is None:
        share = _coverage(request, mask)
    else:
        raise ValueError("give either mask, or center and radii, and not both")
    share = ops.apply(
        softening._replace(window=softening.window._replace(mode="nearest", cval=0)), share
    )
    return _blurred_where(request, 1 - share if checks.flag("outside", outside) else share, sigma)


@public_filter("weights", "average")
def tilt_shift(
    image: Array,
    sigma: Reals = 4.0,
    *,
    focus: float = 0.5,
    band: float = 0.2,
    feather: float = 0.2,
    **shared: Unpack[Buffered],
) -> Array:
    """Keep a level band sharp and blur the rest, so that a scene looks like a model.

    Parameters
    ----------
    {image}
    sigma : float or sequence of float, optional
    focus, band, feather : float, optional
        The band's middle, its height, and the height over which the blur sets in, each as a
        share of the image's height.
    {shared}

    Examples
    --------
    >>> gf.effects.tilt_shift([[0, 90]] * 3, 1)
    array([[32, 58],
           [ 0, 90],
           [32, 58]])
    """
    request = _planar("tilt_shift", image, shared)
    focus, band = checks.real("focus", focus, 0, 1), checks.real("band", band, 0, 1)
    feather, rows = checks.real("feather", feather, 0, 1), request.axes[0]
    distance = abs((_positions(request, rows) + 0.5) / max(request.shape[rows], 1) - focus)
    return _blurred_where(request, ((distance - band / 2) / max(feather, 1e-9)).clip(0, 1), sigma)


@public_filter("own", "shade")
def drop_shadow(
    image: Array,
    sigma: Reals = 4.0,
    *,
    offset: Ints = 6,
    opacity: float = 0.6,
    mask: Array = None,
    alpha: bool | None = None,
    **shared: Unpack[Unbordered],
) -> Array:
    """Lay an object over its own soft, black shadow.

    The object is `mask` if given. Otherwise it is the alpha channel, and in an image
    without one whatever differs from the top left pixel.

    Parameters
    ----------
    {image}
    sigma : float or sequence of float, optional
    offset : int or sequence of int, optional
        How far the shadow falls, down and to the right.
    opacity : float, optional
        From 0 to 1.
    mask : array, optional
        Over the filtered axes: booleans, or shares from 0 to 1.
    alpha : bool, optional
        Whether the last channel is opacity. Default: if there are 2 or 4 channels.
    {shared}

    Examples
    --------
    >>> gf.effects.drop_shadow([[100, 7, 100, 100]], 0, offset=(0, 1))
    array([[100,   7,  40, 100]])
    """
    request = _planar("drop_shadow", image, {**shared, "mode": "constant"})
    channel, default = request.channel_axis, dtypes.smoothed(request.dtype)
    opacity = checks.real("opacity", opacity, 0, 1)
    shifts = request.per_axis(
        "offset", offset, checks.integer, -limits.WINDOW_SIDE, limits.WINDOW_SIDE
    )
    count = 1 if channel is None else request.shape[channel]
    has_alpha = mask is None and (count in (2, 4) if alpha is None else checks.flag("alpha", alpha))
    if has_alpha and count < 2:
        raise ValueError("alpha=True needs a channel_axis with at least two channels")
    values, white = _real(request, request.image), float(dtypes.white(request.dtype))
    if 0 in request.shape:
        return request.finish(values, default)
    if mask is not None:
        cover = _coverage(request, mask)
    elif has_alpha and channel is not None:
        cover = ops.along(values, channel, count - 1, count) / white
    else:
        differs = values != ops.region(
            values, [(0, 1 if a in request.axes else n) for a, n in enumerate(values.shape)]
        )
        cover = _real(
            request,
            differs if channel is None else channels.extreme(differs, channel, maximum=True),
        )
    spans = [
        (-shift, n - shift) for shift, n in zip(request.spread(shifts, 0), cover.shape, strict=True)
    ]
    shadow = opacity * (1 - cover) * blurred(request, sigma, ops.region(cover, spans, "constant"))
    if not has_alpha or channel is None:
        return request.finish(values * (1 - shadow), default)
    total = cover + shadow
    colours = ops.along(values, channel, 0, count - 1) * (
        1 - shadow / ops.where(shadow > 0, total, 1)
    )
    return request.finish(ops.concat([colours, total * white], axis=channel), default)


@public_filter("weights", "average", joins_fields=True)
def deinterlace(image: Array, field: str = "even", **shared: Unpack[Unbordered]) -> Array:
    """Keep one field's rows, and replace each other row by the mean of its two neighbours.

    Parameters
    ----------
    {image}
    field : {'even', 'odd'}, optional
        Which rows to keep, counted from 0 along the first filtered axis.
    {shared}

    Examples
    --------
    >>> gf.effects.deinterlace([[0], [99], [10], [99]]).ravel()
    array([ 0,  5, 10, 10])
    """
    request = _planar("deinterlace", image, {**shared, "mode": "mirror"})
    rows, default = request.axes[0], dtypes.smoothed(request.dtype)
    masks = [[0, 1, 0], [0.5, 0, 0.5]]  # For a row that is kept, and for one that is replaced.
    if checks.choice("field", field, ("even", "odd")) == "odd":
        masks.reverse()
    axes = tuple(Phases(-2, 2, np.array(masks)) if a == rows else None for a in range(request.ndim))
    dtype = request.result_dtype(default)
    return request.finish(
        resampled(Polyphase(axes, "mirror"), request.image, request.shape, dtype), default
    )


@public_filter("weights", "intensity", images=2, several=True)
def blur_transition(
    first: Array, second: Array, frames: int = 10, sigma: Reals = 8.0, **shared: Unpack[Buffered]
) -> Array:
    """Frames that blur one image, fade it into another, and bring that into focus.

    Parameters
    ----------
    first, second : array
        Of the same shape. They are the first frame and the last.
    frames : int, optional
    sigma : float or sequence of float, optional
        The blur halfway through.
    {shared}

    Returns
    -------
    array
        The frames, along a new first axis.

    Examples
    --------
    >>> gf.effects.blur_transition([80, 0], [80, 40], 3, 1)
    array([[80,  0],
           [59, 41],
           [80, 40]])
    """
    request = Request(first, shared, sigma, modes=borders.KERNEL_MODES)
    start, end = (
        _real(request, request.image),
        _real(request, request.companion("second", second, request.shape)),
    )
    count, sigmas = (
        checks.integer("frames", frames, 2, limits.FRAMES),
        request.per_axis("sigma", sigma, checks.real, 0),
    )
    dtype = request.result_dtype(dtypes.smoothed(request.dtype))

    def frame(time: float) -> Value:
        masks = gaussian_masks(request, "sigma", [s * (1 - abs(2 * time - 1)) for s in sigmas])
        mixed = {0: start, 1: end}[int(time)] if time in (0, 1) else (1 - time) * start + time * end
        return ops.apply(request.separable(masks), mixed, dtype)

    return request.finish(ops.stack([frame(index / (count - 1)) for index in range(count)]), dtype)
