"""Derivatives and Laplacians. They are unnormalised, and positive where values rise."""

from typing import Any, Unpack

import numpy as np

from gpufilt._base import checks, dtypes, symbols
from gpufilt._base.borders import SIGNED_MODES
from gpufilt._base.typing import Array, Ints, Reals, Weights, Windowed
from gpufilt._calls.catalogue import public_filter
from gpufilt._calls.request import Request
from gpufilt._filters import taps
from gpufilt._filters.smoothing import gaussian_masks
from gpufilt._graph import channels, ops
from gpufilt._graph.primitives import Dense, Separable, Stencil
from gpufilt._graph.values import Value


@symbols.one_step
def _centred(mask: Weights, size: int) -> Weights:
    """Among zeros."""
    padded, margin = np.zeros(size), (size - mask.size) // 2
    padded[margin : margin + mask.size] = mask
    return padded


def bank(request: Request, terms: list[list[Weights]], scales: Any = 1.0, **more: Any) -> Separable:
    """Several separable terms in one window. Shorter masks, all odd, are centred in it."""
    if not terms:
        raise ValueError("a derivative needs at least one filtered axis")
    sizes = [symbols.greatest(*(m.size for m in masks)) for masks in zip(*terms, strict=True)]
    ragged = any(m.size != size for masks in terms for m, size in zip(masks, sizes, strict=True))
    if ragged:
        terms = [list(map(_centred, masks, sizes)) for masks in terms]
    scaled = zip(
        terms, scales if checks.is_sequence(scales) else [scales] * len(terms), strict=True
    )
    placed = tuple(request.term(masks, scale) for masks, scale in scaled)
    return Separable(request.window(sizes), placed, skip_zeros=ragged, **more)


def along_each_axis(request: Request, along: Weights, across: Weights) -> list[list[Weights]]:
    """One term per filtered axis, with one mask on that axis and another on the rest."""
    count = len(request.axes)
    return [[along if axis == own else across for axis in range(count)] for own in range(count)]


def with_channels_combined(request: Request, op: Stencil, combine: str | None) -> Value:
    """The filter's result for a signed primitive, with its channels merged if asked."""
    default = dtypes.signed(request.dtype)
    if combine is None:
        return request.run(op, default)
    checks.choice("combine", combine, ("mean", "max"))
    if request.channel_axis is None or not request.shape[request.channel_axis]:
        raise ValueError(f"combine={combine!r} needs a channel_axis with channels to merge")
    planes = ops.apply(op, request.image, request.working_dtype)
    if combine == "mean":
        merged = channels.total(planes, request.channel_axis) / request.shape[request.channel_axis]
    else:
        merged = channels.extreme(planes, request.channel_axis, maximum=True)
    return request.finish(merged, default, op.window, squeeze=request.channel_axis)


def _derivative(
    request: Request, orders: Any, operator: str, size: int, scale: float, offset: float
) -> Value:
    masks = [taps.derivative(order, size, operator) for order in orders]
    op = request.separable(masks, checks.real("scale", scale), offset=checks.real("offset", offset))
    return request.run(op, dtypes.signed(request.dtype))


def _first(
    image: Array, axis: int, operator: str, size: int, scale: float, offset: float, shared: Any
) -> Value:
    request = Request(image, shared, modes=SIGNED_MODES)
    index = checks.axis("axis", axis, request.ndim)
    if index not in request.axes:
        raise ValueError(f"axis={axis} must be one of the filtered axes {request.axes}")
    return _derivative(
        request, [int(a == index) for a in request.axes], operator, size, scale, offset
    )


@public_filter("kept", "difference")
def sobel(
    image: Array,
    axis: int,
    *,
    size: int = 3,
    scale: float = 1,
    offset: float = 0,
    **shared: Unpack[Windowed],
) -> Array:
    """The first derivative along an axis, with binomial smoothing across it.

    Parameters
    ----------
    {image}
    axis : int
        The array axis to differentiate along.
    size : int, optional
        Odd, up to 31. Size 1 does not smooth.
    scale, offset : float, optional
        The result is ``scale * derivative + offset``.
    {shared}

    Examples
    --------
    >>> gf.sobel(np.array([[200, 200, 0, 0]], np.uint8), 1)
    array([[   0., -800., -800.,    0.]], dtype=float32)
    """
    return _first(image, axis, "sobel", size, scale, offset, shared)


@public_filter("kept", "difference")
def scharr(
    image: Array, axis: int, *, scale: float = 1, offset: float = 0, **shared: Unpack[Windowed]
) -> Array:
    """The first derivative along an axis, smoothed across it by 3, 10, 3.

    Parameters
    ----------
    {image}
    axis : int
        The array axis to differentiate along.
    scale, offset : float, optional
    {shared}

    Examples
    --------
    >>> gf.scharr([[0, 1, 2]], 1)
    array([[16., 32., 16.]])
    """
    return _first(image, axis, "scharr", 3, scale, offset, shared)


@public_filter("kept", "difference")
def prewitt(
    image: Array, axis: int, *, scale: float = 1, offset: float = 0, **shared: Unpack[Windowed]
) -> Array:
    """The first derivative along an axis, smoothed across it by 1, 1, 1.

    Parameters
    ----------
    {image}
    axis : int
        The array axis to differentiate along.
    scale, offset : float, optional
    {shared}

    Examples
    --------
    >>> gf.prewitt([[0, 1, 2]], 1)
    array([[3., 6., 3.]])
    """
    return _first(image, axis, "prewitt", 3, scale, offset, shared)


@public_filter("kept", "difference")
def derivative(
    image: Array,
    order: Ints,
    *,
    operator: str = "sobel",
    size: int = 3,
    scale: float = 1,
    offset: float = 0,
    **shared: Unpack[Windowed],
) -> Array:
    """A derivative of any order along each axis, mixed ones too.

    Parameters
    ----------
    {image}
    order : int or sequence of int
        For each filtered axis; 0 smooths.
    operator : {'sobel', 'scharr', 'prewitt'}, optional
    size : int, optional
        Odd, and above every order. Only Sobel has other sizes than 3.
    scale, offset : float, optional
    {shared}

    Examples
    --------
    >>> gf.derivative([0, 1, 4, 9, 16], 2, mode="valid")
    array([2., 2., 2.])
    """
    request = Request(image, shared, order, modes=SIGNED_MODES)
    orders = request.per_axis("order", order, checks.integer, 0)
    return _derivative(request, orders, operator, size, scale, offset)


@public_filter("kept", "difference")
def laplacian(
    image: Array,
    *,
    diagonals: bool = False,
    size: int = 1,
    scale: float = 1,
    offset: float = 0,
    combine: str | None = None,
    **shared: Unpack[Windowed],
) -> Array:
    """The sum of the second derivatives.

    Parameters
    ----------
    {image}
    diagonals : bool, optional
        Count diagonal neighbours too. Only with size 1.
    size : int, optional
        1 uses the nearest neighbours; 3 and above use Sobel's second derivatives.
    scale, offset : float, optional
    combine : {'mean', 'max'}, optional
        Merge the channels' signed results, and drop their axis.
    {shared}

    Examples
    --------
    >>> gf.laplacian([[0, 0, 0], [0, 1, 0], [0, 0, 0]])
    array([[ 0.,  1.,  0.],
           [ 1., -4.,  1.],
           [ 0.,  1.,  0.]])
    """
    request = Request(image, shared, modes=SIGNED_MODES)
    scale, offset = checks.real("scale", scale), checks.real("offset", offset)
    curve, smooth = taps.derivative(2, size, "sobel"), taps.derivative(0, size, "sobel")
    op: Stencil
    if size == 1:
        mask = taps.laplacian(len(request.axes), checks.flag("diagonals", diagonals))
        op = Dense(request.window(mask.shape), request.placed("the mask", mask * scale), offset)
    elif checks.flag("diagonals", diagonals):
        raise ValueError(f"diagonals=True needs size=1, not {size}")
    else:
        op = bank(request, along_each_axis(request, curve, smooth), scale, offset=offset)
    return with_channels_combined(request, op, combine)


@public_filter("kept", "difference")
def laplacian_of_gaussian(
    image: Array,
    sigma: Reals,
    *,
    scale_normalized: bool = False,
    truncate: float = 4.0,
    spacing: Reals = 1,
    **shared: Unpack[Windowed],
) -> Array:
    """The Laplacian of a Gaussian blur, which is negative on bright blobs.

    Its masks sum to zero, so a constant has none at any sigma.

    Parameters
    ----------
    {image}
    sigma : float or sequence of float
    scale_normalized : bool, optional
        Multiply by ``sigma ** 2``, so that scales can be compared.
    truncate : float, optional
        The masks' radius, in standard deviations.
    {spacing}
    {shared}

    Examples
    --------
    >>> gf.laplacian_of_gaussian([0, 0, 0, 10, 0, 0, 0], 1).round(1)
    array([ 0.4,  1.6,  0. , -4. ,  0. ,  1.6,  0.4])
    """
    request = Request(image, shared, sigma, spacing, modes=SIGNED_MODES)
    sigmas = request.in_pixels("sigma", sigma, spacing)
    bells = gaussian_masks(request, "sigma", sigmas, truncate)
    normalized = checks.flag("scale_normalized", scale_normalized)
    terms = [
        [
            *bells[:axis],
            taps.gaussian(s, bells[axis].size, 2, normalized, balanced=True),
            *bells[axis + 1 :],
        ]
        for axis, s in enumerate(sigmas)
    ]
    scales = [1 if normalized else step**-2 for step in request.spacing(spacing)]
    return request.run(bank(request, terms, scales), dtypes.signed(request.dtype))


@public_filter("kept", "difference")
def difference_of_gaussians(
    image: Array,
    low_sigma: Reals,
    high_sigma: Reals,
    *,
    truncate: float = 4.0,
    **shared: Unpack[Windowed],
) -> Array:
    """A band-pass filter: the blur by `low_sigma` minus the blur by `high_sigma`.

    Parameters
    ----------
    {image}
    low_sigma, high_sigma : float or sequence of float
    truncate : float, optional
        The masks' radius, in standard deviations.
    {shared}

    Examples
    --------
    >>> gf.difference_of_gaussians([0, 0, 100, 0, 0], 0, 1).round()
    array([ -6., -24.,  60., -24.,  -6.])
    """
    request = Request(image, shared, low_sigma, high_sigma)
    sigmas = {"low_sigma": low_sigma, "high_sigma": high_sigma}
    terms = [gaussian_masks(request, name, sigma, truncate) for name, sigma in sigmas.items()]
    return request.run(bank(request, terms, [1.0, -1.0]), dtypes.signed(request.dtype))
