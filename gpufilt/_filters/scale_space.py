"""Pyramids and hybrid images."""

import itertools
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from gpufilt._base import arrays, borders, checks, dtypes, limits
from gpufilt._base.typing import Array, Bordered, Buffered, Reals, Shape, Unbordered
from gpufilt._calls.catalogue import public_filter
from gpufilt._calls.request import Request
from gpufilt._filters.smoothing import gaussian_masks
from gpufilt._graph import placement
from gpufilt._graph.primitives import Separable, Term, Window

# A cubic B-spline, at a coarse pixel and halfway to the next. It does not depend on the
# pyramid's sigma or mode, so `collapse_pyramid` needs neither.
_ON_PIXEL, _BETWEEN_PIXELS = np.array([1, 6, 1]) / 8, np.array([0, 4, 4]) / 8


def _reductions(request: Request, levels: int, sigma: Reals) -> list[Array]:
    """The image, then ever smaller blurs of it, not yet rounded."""
    count = checks.integer("levels", levels, 1, limits.LEVELS)
    op = request.separable(gaussian_masks(request, "sigma", sigma))
    op = op._replace(window=op.window._replace(step=request.spread([2] * len(request.axes), 1)))
    pyramid = [request.image]
    while len(pyramid) < count:
        pyramid.append(request.apply(op, pyramid[-1], request.working_dtype))
    for level in range(count):
        placement.record([0] * request.ndim, [step**level for step in op.window.step])
    return pyramid


def _expanded(request: Request, coarse: Array, shape: Shape) -> Array:
    """A level interpolated to the shape of the one before it."""
    xp, ndim = request.xp, coarse.ndim
    whole = Window((3,) * ndim, (1,) * ndim, "nearest", 0, (1,) * ndim)
    for axis in reversed(range(ndim)):
        if coarse.shape[axis] == shape[axis]:
            continue
        terms = (
            Term(tuple(m if a == axis else None for a in range(ndim)))
            for m in (_ON_PIXEL, _BETWEEN_PIXELS)
        )
        ops = (Separable(whole.restricted((axis,)), (term,), skip_zeros=True) for term in terms)
        pairs = xp.stack([request.apply(op, coarse) for op in ops], axis=axis + 1)
        doubled = xp.reshape(
            pairs, (*coarse.shape[:axis], 2 * coarse.shape[axis], *coarse.shape[axis + 1 :])
        )
        coarse = doubled[arrays.along(axis, slice(shape[axis]))]
    return coarse


def adopted_levels(pyramid: Any, shared: Any) -> tuple[Request, list[Array]]:
    """A request on a pyramid's first level, and all of its levels."""
    if not isinstance(pyramid, list | tuple) or not pyramid:
        raise TypeError(f"pyramid must be a list of arrays, not {checks.shown(pyramid)}")
    request = Request(pyramid[0], shared, (), keeps_shape=False)
    levels = [request.image, *(request.companion("pyramid", level) for level in pyramid[1:])]
    for fine, coarse in itertools.pairwise(levels):
        if coarse.ndim != fine.ndim or any(
            m not in (n, -(-n // 2)) for n, m in zip(fine.shape, coarse.shape, strict=True)
        ):
            shapes = [tuple(level.shape) for level in levels]
            raise ValueError(f"each level of pyramid must halve the one before it, not {shapes}")
    return request, levels


@public_filter("weights", "average", local=False, several=True)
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
    return [request.finish(level, default) for level in _reductions(request, levels, sigma)]


@public_filter("filtered", "difference", last_values="intensity", local=False, several=True)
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
    blurs = [
        request.converted(b, request.working_dtype) for b in _reductions(request, levels, sigma)
    ]
    bands = [
        fine - _expanded(request, coarse, fine.shape) for fine, coarse in itertools.pairwise(blurs)
    ]
    return [request.finish(level, dtypes.signed(request.dtype)) for level in [*bands, blurs[-1]]]


@public_filter("filtered", "intensity", local=False, images=0)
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
    request.destination.check_shape(request.shape)
    *bands, image = (request.converted(level, request.working_dtype) for level in levels)
    for band in reversed(bands):
        image = band + _expanded(request, image, band.shape)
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
    real = dtypes.working(request.working_dtype, dtypes.of(near))
    low = request.separable(gaussian_masks(request, "far_sigma", far_sigma), weight)
    masks = gaussian_masks(request, "near_sigma", near_sigma)
    high = request.separable(masks, weight - 1, keep=(1 - weight) * gain)
    mixed = request.apply(low, request.image, real) + request.apply(high, near, real)
    reach = request.window([max(low.window.size[a], high.window.size[a]) for a in request.axes])
    return request.finish(mixed, dtypes.working(request.dtype, dtypes.of(near)), reach)
