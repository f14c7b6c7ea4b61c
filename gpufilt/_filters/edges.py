"""Gradients and edge detectors."""

import math
from typing import Any, Unpack

import numpy as np

from gpufilt._base import checks, dtypes
from gpufilt._base.borders import SIGNED_MODES
from gpufilt._base.typing import Anchored, Array, Buffered, Reals, Weights, Windowed
from gpufilt._calls.catalogue import public_filter
from gpufilt._calls.request import Request
from gpufilt._filters import taps
from gpufilt._filters.derivatives import along_each_axis, bank, with_channels_combined
from gpufilt._filters.smoothing import gaussian_masks
from gpufilt._graph import ops
from gpufilt._graph.primitives import Dense, Hysteresis, Ridges, Separable
from gpufilt._graph.values import Value

_GRADIENT_OPERATORS = (*taps.OPERATORS, "roberts", "difference")
_ROBERTS = np.array([[[-1.0, 0], [0, 1]], [[0, -1], [1, 0]]])
# The ring of a 3 x 3 mask, clockwise from the top left.
_RING = ((0, 0, 0, 1, 2, 2, 2, 1), (0, 1, 2, 2, 2, 1, 0, 0))


def _slopes(
    request: Request, operator: str, size: int, spacing: Reals = 1, **more: Any
) -> Separable:
    """One term for the derivative along each filtered axis."""
    scales = [1 / step for step in request.spacing(spacing)]
    if checks.choice("operator", operator, _GRADIENT_OPERATORS) in taps.OPERATORS:
        along, across = taps.derivative(1, size, operator), taps.derivative(0, size, operator)
        return bank(request, along_each_axis(request, along, across), scales, **more)
    if size != 3:
        raise ValueError(f"size={checks.shown(size)} needs the sobel operator, not {operator!r}")
    along, across = np.array([-1.0, 1]), np.array([0.0, 1])
    if operator == "roberts":
        request.require_planes("the roberts operator")
        # Roberts' diagonal differences, turned by 45 degrees, which keeps their length.
        scales = [0.5**0.5 * scale for scale in scales]
        return bank(request, along_each_axis(request, along, np.ones(2)), scales, **more)
    return bank(request, along_each_axis(request, along, across), scales, **more)._replace(
        skip_zeros=True
    )


def _each_term(op: Separable) -> list[Separable]:
    return [op._replace(terms=(term,)) for term in op.terms]


@public_filter("kept", "difference", several=True)
def gradient(
    image: Array,
    *,
    operator: str = "sobel",
    size: int = 3,
    spacing: Reals = 1,
    **shared: Unpack[Anchored],
) -> tuple[Array, ...]:
    """The first derivative along each filtered axis.

    Parameters
    ----------
    {image}
    operator : {'sobel', 'scharr', 'prewitt', 'roberts', 'difference'}, optional
        'difference' is a pixel minus the one before it. 'roberts' is 2-D, and gives the pixel
        minus its upper left neighbour, then its left neighbour minus its upper one.
    size : int, optional
        Of the Sobel masks.
    {spacing}
    {shared}

    Returns
    -------
    tuple of array

    Examples
    --------
    >>> dy, dx = gf.gradient([[0, 1, 3]], operator="difference")
    >>> dx
    array([[0., 1., 2.]])
    """
    request = Request(image, shared, spacing, modes=SIGNED_MODES)
    slopes = _slopes(request, operator, size, spacing)
    stencils: list[Any] = _each_term(slopes)
    if operator == "roberts":
        step = math.hypot(*request.spacing(spacing)) / math.hypot(1, 1)  # Along a diagonal.
        stencils = [
            Dense(slopes.window, request.placed("the mask", mask / step)) for mask in _ROBERTS
        ]
    return tuple(request.run(op, dtypes.signed(request.dtype)) for op in stencils)


@public_filter("kept", "difference")
def gradient_magnitude(
    image: Array,
    *,
    operator: str = "sobel",
    size: int = 3,
    combine: str | None = None,
    spacing: Reals = 1,
    **shared: Unpack[Windowed],
) -> Array:
    """The Euclidean length of the gradient.

    Parameters
    ----------
    {image}
    operator : {'sobel', 'scharr', 'prewitt', 'roberts', 'difference'}, optional
    size : int, optional
        Of the Sobel masks.
    combine : {'mean', 'max'}, optional
        Merge the channels, and drop their axis.
    {spacing}
    {shared}

    Examples
    --------
    >>> gf.gradient_magnitude([[0, 3], [4, 7]], operator="difference")
    array([[0., 3.],
           [4., 5.]])
    """
    request = Request(image, shared, spacing, modes=SIGNED_MODES)
    return with_channels_combined(
        request, _slopes(request, operator, size, spacing, magnitude=True), combine
    )


@public_filter("kept", "unitless")
def gradient_direction(
    image: Array, *, operator: str = "sobel", size: int = 3, **shared: Unpack[Windowed]
) -> Array:
    """The direction of steepest rise, ``atan2(dy, dx)`` in radians, with y along the first axis.

    Parameters
    ----------
    {image}
    operator : {'sobel', 'scharr', 'prewitt', 'roberts', 'difference'}, optional
    size : int, optional
        Of the Sobel masks.
    {shared}

    Examples
    --------
    >>> np.degrees(gf.gradient_direction([[0, 1], [1, 2]]))
    array([[45., 45.],
           [45., 45.]])
    """
    request = Request(image, shared, modes=SIGNED_MODES)
    request.require_planes("gradient_direction")
    slopes = _slopes(request, operator, size)
    # Unscaled, flat regions cancel exactly; adding 0 then keeps -0.0 from turning the angle.
    terms = tuple(term._replace(scale=1.0) for term in slopes.terms)
    stencils = _each_term(slopes._replace(terms=terms, precise=request.dtype.kind == "f"))
    dy, dx = (ops.apply(op, request.image, request.working_dtype) for op in stencils)
    dy, dx = (dy + 0.0, dx + 0.0) if request.dtype.kind == "f" else (dy, dx)
    return request.finish(ops.arctan2(dy, dx), dtypes.signed(request.dtype), slopes.window)


@public_filter("kept", "difference", last_values="unitless", several=True)
def compass(
    image: Array, *, operator: str = "sobel", **shared: Unpack[Anchored]
) -> tuple[Array, Array]:
    """The largest absolute response of a 3 x 3 derivative turned to four directions.

    Parameters
    ----------
    {image}
    operator : {'sobel', 'scharr', 'prewitt'}, optional
    {shared}

    Returns
    -------
    response : array
    direction : array of uint8
        0 to 3, for a gradient at 0, 45, 90 and 135 degrees as `gradient_direction` counts
        them. The lowest wins a tie.

    Examples
    --------
    >>> gf.compass([[0, 0, 0], [0, 0, 0], [1, 1, 1]], mode="valid")
    (array([[4.]]), array([[2]], dtype=uint8))
    """
    request = Request(image, shared, modes=SIGNED_MODES)
    request.require_planes("compass")
    window = request.window((3, 3))
    ring = taps.outer([taps.derivative(order, 3, operator) for order in (0, 1)])[_RING]

    is_short = request.dtype.itemsize == 1 and window.cval in range(
        256
    )  # Exact, in half the memory.

    def under(weights: Weights) -> Value:
        mask = np.zeros((3, 3))
        mask[_RING] = weights
        op = Dense(window, request.placed("the mask", mask))
        return ops.apply(op, request.image, dtypes.INT16 if is_short else request.working_dtype)

    def response(turns: int) -> Value:
        weights = np.roll(ring, turns)
        if request.dtype.kind != "f":
            return abs(under(weights))  # type: ignore[no-any-return]
        # Opposite neighbours are subtracted first, so that flat gives exactly 0.
        pairs = np.eye(4, 8) - np.eye(4, 8, 4)
        first, *rest = (
            under(pair) * w for pair, w in zip(pairs, weights.tolist(), strict=False) if w
        )
        return abs(sum(rest, first))  # type: ignore[no-any-return]

    best = response(0)
    direction: Any = np.uint8(0)
    for turns in (1, 2, 3):
        candidate = response(turns)
        direction = ops.where(candidate > best, np.uint8(turns), direction)
        best = ops.maximum(best, candidate)
    strongest = request.finish(best, dtypes.signed(request.dtype), window)
    request.wanted_dtype, request.cval = None, 0  # Both speak of the response alone.
    return strongest, request.finish(direction, dtypes.UINT8, window)


@public_filter("kept", "unitless")
def canny(
    image: Array,
    low: float,
    high: float,
    *,
    sigma: Reals = 0,
    size: int = 3,
    norm: str = "l2",
    **shared: Unpack[Buffered],
) -> Array:
    """Thin, connected edges by Canny's method. The same values give the same edges in any type.

    Parameters
    ----------
    {image}
    low, high : float
        An edge is above `low` all along and above `high` somewhere, in units of the Sobel
        magnitude of the image's own values.
    sigma : float or sequence of float, optional
        Of a Gaussian blur that comes first.
    size : int, optional
        Of the Sobel masks.
    norm : {'l2', 'l1'}, optional
    {shared}

    Returns
    -------
    array of bool

    Examples
    --------
    >>> gf.canny([[0, 0, 50, 100, 100]], 100, 300)
    array([[False, False,  True, False, False]])
    """
    request = Request(image, shared, sigma, modes=SIGNED_MODES)
    request.require_planes("canny")
    low = checks.real("low", low, 0, 1e150)
    high = checks.real("high", high, 0, 1e150)
    if high < low:
        raise ValueError(f"high must be at least low={low:g}, not {high:g}")
    euclidean = checks.choice("norm", norm, ("l2", "l1")) == "l2"
    blur = request.separable(gaussian_masks(request, "sigma", sigma))
    slopes = _slopes(request, "sobel", size)

    values = ops.apply(blur, request.image, dtypes.FLOAT64) if blur.window.axes else request.image
    order = request.planes_last
    window = slopes.window.transposed(order)
    terms = tuple(term._replace(masks=tuple(term.masks[a] for a in order)) for term in slopes.terms)
    power = 2 if euclidean else 1
    op = Ridges(window, terms, low**power, high**power, euclidean)
    grades = ops.apply(op, ops.permute(values, order), dtypes.UINT8)
    edges = ops.apply(Hysteresis(), grades, dtypes.BOOL)
    return request.finish(request.from_planes(edges), dtypes.BOOL, blur.window, slopes.window)
