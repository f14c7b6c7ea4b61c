"""Pyramids and hybrid images."""

import itertools
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from gpufilt._base import borders, checks, dtypes, limits
from gpufilt._base.rounding import ceil_div
from gpufilt._base.typing import Array, Bordered, Buffered, DType, Reals, Shape, Unbordered
from gpufilt._calls.catalogue import public_filter
from gpufilt._calls.request import Request
from gpufilt._filters.smoothing import gaussian_masks
from gpufilt._graph import ops
from gpufilt._graph.placement import Span
from gpufilt._graph.primitives import Phases, Polyphase
from gpufilt._graph.resampling import resampled
from gpufilt._graph.values import Value

# A cubic B-spline at the coarse pixels, and halfway between them. It does not depend on the
# pyramid's sigma or mode, so `collapse_pyramid` needs neither.
_DOUBLING = Phases(-1, 1, np.array([[1, 6, 1], [4, 4, 0]]) / 8)


def _reductions(request: Request, levels: int, sigma: Reals) -> list[Value]:
    """The image, then ever smaller blurs of it, not yet rounded."""
    count = checks.integer("levels", levels, 1, limits.LEVELS)
    blur = request.separable(gaussian_masks(request, "sigma", sigma))
    window, masks = blur.window, blur.terms[0].masks
    halving: list[Phases | None] = [None] * request.ndim
    for axis in request.axes:
        mask = masks[axis]
        weights = np.ones((1, 1)) if mask is None else mask[None]
        halving[axis] = Phases(-window.before[axis], 2, weights)
    op, pyramid = Polyphase(tuple(halving), window.mode, window.cval), [request.image]
    while len(pyramid) < count:
        sides = zip(pyramid[-1].shape, halving, strict=True)
        shape = tuple(ceil_div(n, 2) if own else n for n, own in sides)
        pyramid.append(resampled(op, pyramid[-1], shape, request.working_dtype))
    return pyramid


def _levels(request: Request, levels: list[Value], default: DType) -> list[Value]:
    """A pyramid's results, each with its place in the image."""
    results = [request.finish(level, default) for level in levels]
    for index, result in enumerate(results):
        result.placement = request.spread([Span(0, 2**index)] * len(request.axes), Span())
    return results


def _expanded(coarse: Value, shape: Shape) -> Value:
    """A level interpolated to the shape of the one before it."""
    axes = tuple(None if n == m else _DOUBLING for n, m in zip(coarse.shape, shape, strict=True))
    return resampled(Polyphase(axes, "nearest"), coarse, shape, coarse.dtype)


def adopted_levels(pyramid: Any, shared: Any) -> tuple[Request, list[Value]]:
    """A request on a pyramid's first level, and all of its levels."""
    if not isinstance(pyramid, list | tuple) or not pyramid:
        raise TypeError(f"pyramid must be a list of arrays, not {checks.shown(pyramid)}")
    request = Request(pyramid[0], shared, ())
    levels = [request.image, *(request.companion("pyramid", level) for level in pyramid[1:])]
    for fine, coarse in itertools.pairwise(levels):
        if coarse.ndim != fine.ndim or any(
            m not in (ceil_div(n, 2), n) for n, m in zip(fine.shape, coarse.shape, strict=True)
        ):
            shapes = [tuple(level.shape) for level in levels]
            raise ValueError(f"each level of pyramid must halve the one before it, not {shapes}")
    return request, levels


@public_filter("weights", "average", several=True)
def gaussian_pyramid(
    image: Array, levels: int, *, sigma: Reals = 1.0, **shared: Unpack[Bordered]
) -> list[Array]:
    """The image at ever lower resolution: each level blurs the last and keeps every other pixel.

    Parameters
    ----------
    {image}
    levels : int
        How many arrays to return. The first is the image; sides then halve, rounding up.
    sigma : float or sequence of float, optional
    {shared}

    Examples
    --------
    >>> [level.shape for level in gf.gaussian_pyramid(np.zeros((31, 27)), 3)]
    [(31, 27), (16, 14), (8, 7)]
    """
    request = Request(image, shared, sigma, modes=borders.KERNEL_MODES)
    default = dtypes.smoothed(request.dtype)
    return _levels(request, _reductions(request, levels, sigma), default)


@public_filter("filtered", "difference", last_values="intensity", several=True)
def laplacian_pyramid(
    image: Array, levels: int, *, sigma: Reals = 1.0, **shared: Unpack[Bordered]
) -> list[Array]:
    """What each level of the Gaussian pyramid adds to the next, and then its last level.

    Parameters
    ----------
    {image}
    levels : int
        How many arrays to return.
    sigma : float or sequence of float, optional
    {shared}

    Examples
    --------
    >>> [level.round(6) + 0 for level in gf.laplacian_pyramid([5, 5, 5, 5], 2)]
    [array([0., 0., 0., 0.]), array([5., 5.])]
    """
    request = Request(image, shared, sigma, modes=borders.KERNEL_MODES)
    blurs = [ops.convert(b, request.working_dtype) for b in _reductions(request, levels, sigma)]
    bands = [fine - _expanded(coarse, fine.shape) for fine, coarse in itertools.pairwise(blurs)]
    return _levels(request, [*bands, blurs[-1]], dtypes.signed(request.dtype))


@public_filter("filtered", "intensity", images=0)
def collapse_pyramid(pyramid: Sequence[Array], **shared: Unpack[Unbordered]) -> Array:
    """Rebuild an image from its Laplacian pyramid.

    Parameters
    ----------
    pyramid : list of array
        Their shapes show which axes were halved.
    {shared}

    Examples
    --------
    >>> gf.collapse_pyramid(gf.laplacian_pyramid([3, 1, 4, 1, 5], 3), dtype=int)
    array([3, 1, 4, 1, 5])
    """
    request, levels = adopted_levels(pyramid, shared)
    *bands, image = (ops.convert(level, request.working_dtype) for level in levels)
    for band in reversed(bands):
        image = band + _expanded(image, band.shape)
    return request.finish(image, dtypes.signed(request.dtype))


@public_filter("kept", "intensity", images=2)
def hybrid_image(
    far: Array,
    near: Array,
    far_sigma: Reals,
    near_sigma: Reals,
    *,
    gain: float = 1,
    weight: float = 0.5,
    **shared: Unpack[Buffered],
) -> Array:
    """A picture that shows one image from afar and another from close by.

    It is ``weight * blur(far) + (1 - weight) * (gain * near - blur(near))``, in a float type.

    Parameters
    ----------
    far, near : array
        Of the same shape.
    far_sigma, near_sigma : float or sequence of float
    gain, weight : float, optional
    {shared}

    Examples
    --------
    >>> gf.hybrid_image([100, 100, 100], [0, 40, 0], 1, 1).round()
    array([44., 62., 44.])
    """
    request = Request(far, shared, far_sigma, near_sigma)
    near = request.companion("near", near, request.shape)
    gain, weight = checks.real("gain", gain), checks.real("weight", weight)
    real = dtypes.working(request.working_dtype, near.dtype)
    low = request.separable(gaussian_masks(request, "far_sigma", far_sigma), weight)
    masks = gaussian_masks(request, "near_sigma", near_sigma)
    high = request.separable(masks, weight - 1, keep=(1 - weight) * gain)
    mixed = ops.apply(low, request.image, real) + ops.apply(high, near, real)
    reach = request.window([max(low.window.size[a], high.window.size[a]) for a in request.axes])
    return request.finish(mixed, dtypes.working(request.dtype, near.dtype), reach)
