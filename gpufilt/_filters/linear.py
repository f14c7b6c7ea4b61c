"""Correlation and convolution with the caller's own weights."""

import math
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from gpufilt._base import borders, checks, dtypes, host, limits
from gpufilt._base.typing import Array, NanAware, Weights
from gpufilt._calls.catalogue import public_filter
from gpufilt._calls.request import NegativeWeightsError, Request
from gpufilt._filters import masking, taps
from gpufilt._graph import ops
from gpufilt._graph.primitives import Dense, Separable, Term, Weighted, Window
from gpufilt._graph.values import Value, current_trace

_MODES = (*borders.MODES, "full")
# How far, as a share of their absolute sum, weights may be from rank one and count as such.
_RANK_ONE_TOLERANCE = {dtypes.FLOAT32: 5e-7, dtypes.FLOAT64: 1e-13}


def checked_weights(name: str, value: Any) -> Weights:
    """Finite weights in float64."""
    weights = host.host_array(name, value).astype(np.float64)
    if weights.ndim == 0 or weights.size == 0 or not np.isfinite(weights).all():
        raise ValueError(f"{name} must be an array of finite numbers, not {checks.shown(value)}")
    return weights


def _scale_and_offset(scale: float, offset: float) -> tuple[float, float]:
    return checks.real("scale", scale), checks.real("offset", offset)


def _final_window(request: Request, window: Window, flip: bool) -> Window:
    window = window.mirrored() if flip else window
    if request.mode != "full":
        return window
    request.extend_with_zeros([size - 1 for size in window.size])
    request.mode = "valid"
    return window._replace(mode="nearest")


def _run(request: Request, op: Dense | Separable, weights: Sequence[Weights], flip: bool) -> Value:
    if request.leaves_pixels_out and any((mask < 0).any() for mask in weights):
        raise NegativeWeightsError(
            "mode='shrink', mask and nan_policy='omit' need weights that are not negative"
        )
    op, default = (
        op._replace(window=_final_window(request, op.window, flip)),
        dtypes.signed(request.dtype),
    )
    if request.counted is None:
        return request.run(op, default)
    # What counts stands in for the rest, so the weights still add up to what they did.
    if isinstance(op, Dense):
        gain = op.weights.sum().item()
        unit: Dense | Separable = op._replace(weights=op.weights / (gain or 1), offset=0.0)
    else:
        ((masks, scale),) = op.terms
        total = math.prod(mask.sum().item() for mask in masks if mask is not None)
        gain, unit = total * scale, op._replace(terms=(Term(masks, 1 / (total or 1)),), offset=0.0)
    mean = masking.mean(request, unit, request.image, request.working_dtype)
    return request.finish(mean * gain + op.offset, default, op.window)


def _resident(request: Request, weights: Any, flip: bool, scale: float = 1) -> Value | None:
    """Weights that stay on their GPU, unless the result depends on what they add up to."""
    kept = None if request.leaves_pixels_out else current_trace().resident("weights", weights)
    if kept is None:
        return None
    kept = ops.flipped(kept) if flip else kept
    return kept if scale == 1 else kept.astype(dtypes.FLOAT64) * scale


def _resident_dense(request: Request, weights: Value, offset: float, flip: bool) -> Value:
    window = _final_window(request, request.window(weights.shape), flip)
    turned = ops.permute(weights, tuple(np.argsort(request.axes).tolist()))
    placed = ops.insert_axes(turned, tuple(set(range(request.ndim)) - set(request.axes)))
    default = dtypes.signed(request.dtype)
    sums = ops.apply(Weighted(window, offset), request.image, request.result_dtype(default), placed)
    return request.finish(sums, default, window)


def _resident_lines(request: Request, masks: Sequence[Any], offset: float, flip: bool) -> Value:
    window = _final_window(request, request.window([len(mask) for mask in masks]), flip)
    sums, default = request.image, dtypes.signed(request.dtype)
    for axis, mask in zip(request.axes, masks, strict=True):
        is_last = axis == request.axes[-1]
        op = Weighted(window.restricted((axis,)), offset if is_last else 0.0, skip_zeros=False)
        placed = ops.insert_axes(mask, tuple(a for a in range(request.ndim) if a != axis))
        sums = ops.apply(
            op, sums, request.result_dtype(default) if is_last else request.working_dtype, placed
        )
    return request.finish(sums, default, window)


def _stencil(request: Request, mask: Weights, scale: float, offset: float) -> Dense | Separable:
    factors = taps.factors(mask, _RANK_ONE_TOLERANCE[request.working_dtype])
    if factors is None:
        return Dense(request.window(mask.shape), request.placed("weights", mask) * scale, offset)
    return request.separable(factors, scale, offset=offset, skip_zeros=True, local_error=False)


def correlation(request: Request, weights: Weights, *, flip: bool) -> Dense | Separable:
    """The primitive for checked weights; flipped, for a convolution."""
    op = _stencil(request, np.flip(weights) if flip else weights, 1, 0)
    return op._replace(window=op.window.mirrored()) if flip else op


def _dense(
    image: Array, weights: Any, scale: float, offset: float, shared: Any, flip: bool
) -> Value:
    mask = checked_weights("weights", weights)
    request = Request(image, shared, mask, modes=_MODES)
    scale, offset = _scale_and_offset(scale, offset)
    request.placed("weights", mask)
    if (kept := _resident(request, weights, flip, scale)) is not None:
        return _resident_dense(request, kept, offset, flip)
    op = _stencil(request, np.flip(mask) if flip else mask, scale, offset)
    return _run(request, op, [mask], flip)


def _separable(
    image: Array, weights: Any, scale: float, offset: float, shared: Any, flip: bool
) -> Value:
    if not checks.is_sequence(weights):
        raise TypeError(f"weights must be a sequence of masks, not {checks.shown(weights)}")
    is_one_mask = len(weights) > 0 and not any(map(checks.is_sequence, weights))
    request = Request(image, shared, None if is_one_mask else weights, modes=_MODES)
    listed = [weights] * len(request.axes) if is_one_mask else weights
    masks = [checked_weights("weights", mask) for mask in listed]
    if len(masks) != len(request.axes) or any(
        m.ndim != 1 or m.size > limits.WINDOW_SIDE for m in masks
    ):
        raise ValueError(
            f"weights must be one 1-D mask of at most {limits.WINDOW_SIDE:,} taps for each of the "
            f"{len(request.axes)} filtered axes, not masks of shapes {[m.shape for m in masks]}"
        )
    scale, offset = _scale_and_offset(scale, offset)
    if not request.cval:  # Past the first axis it would be scaled by that mask's sum.
        kept = [_resident(request, mask, flip, 1 if i else scale) for i, mask in enumerate(listed)]
        if kept and all(mask is not None for mask in kept):
            return _resident_lines(request, kept, offset, flip)
    op = request.separable(
        [m[::-1].copy() if flip else m for m in masks], scale, offset=offset, local_error=False
    )
    return _run(request, op, masks, flip)


@public_filter("kept", "sum")
def correlate(
    image: Array, weights: Array, *, scale: float = 1, offset: float = 0, **shared: Unpack[NanAware]
) -> Array:
    """Weighted sums over a window: ``scale * sum(weights * window) + offset``.

    Weights of rank one take the separable path by themselves, and a zero weight is no part of
    the window. Besides the usual modes, 'full' gives every overlap, with zeros outside.

    Parameters
    ----------
    {image}
    weights : array
        One dimension for each filtered axis.
    scale, offset : float, optional
    {shared}

    Returns
    -------
    array
        float32, or float64 for float64 and for 32- and 64-bit integers.

    Examples
    --------
    >>> gf.correlate([0, 0, 1, 0, 0], [1, 2, 3])
    array([0., 3., 2., 1., 0.])
    """
    return _dense(image, weights, scale, offset, shared, flip=False)


@public_filter("kept", "sum")
def convolve(
    image: Array, weights: Array, *, scale: float = 1, offset: float = 0, **shared: Unpack[NanAware]
) -> Array:
    """Correlate with the weights flipped about their anchor.

    Parameters
    ----------
    {image}
    weights : array
        One dimension for each filtered axis.
    scale, offset : float, optional
    {shared}

    Examples
    --------
    >>> gf.convolve([1, 1], [1, 2, 3], mode="full")
    array([1., 3., 5., 3.])
    """
    return _dense(image, weights, scale, offset, shared, flip=True)


@public_filter("kept", "sum", is_separable=True)
def correlate_separable(
    image: Array,
    weights: Sequence[Array],
    *,
    scale: float = 1,
    offset: float = 0,
    **shared: Unpack[NanAware],
) -> Array:
    """Correlate with the outer product of 1-D masks.

    Parameters
    ----------
    {image}
    weights : sequence of array
        One 1-D mask for each filtered axis, or a single mask for all of them.
    scale, offset : float, optional
    {shared}

    Examples
    --------
    >>> gf.correlate_separable([[0, 1, 4]], [[1], [-1, 0, 1]])
    array([[1., 4., 3.]])
    """
    return _separable(image, weights, scale, offset, shared, flip=False)


@public_filter("kept", "sum", is_separable=True)
def convolve_separable(
    image: Array,
    weights: Sequence[Array],
    *,
    scale: float = 1,
    offset: float = 0,
    **shared: Unpack[NanAware],
) -> Array:
    """Convolve with the outer product of 1-D masks.

    Parameters
    ----------
    {image}
    weights : sequence of array
        One 1-D mask for each filtered axis, or a single mask for all of them.
    scale, offset : float, optional
    {shared}

    Examples
    --------
    >>> gf.convolve_separable([[0, 1, 4]], [[1], [1, 0, -1]])
    array([[1., 4., 3.]])
    """
    return _separable(image, weights, scale, offset, shared, flip=True)
