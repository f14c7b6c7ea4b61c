"""Local shape from Gaussian derivatives: ridges, blobs, corners and vessels."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from gpufilt._base import checks, dtypes, limits
from gpufilt._base.borders import SIGNED_MODES
from gpufilt._base.typing import Array, Bordered, Buffered, Reals
from gpufilt._calls.catalogue import public_filter
from gpufilt._calls.request import Request
from gpufilt._filters import masking, taps
from gpufilt._filters.eigenvalues import Matrix, dot, eigenvalues
from gpufilt._graph import nodes, ops
from gpufilt._graph.primitives import Separable, Window
from gpufilt._graph.values import Value

_LEAST_EXPONENT = -80  # Beyond it an exponential is nothing, and slow.
# A saddle whose curvatures are this nearly opposite is no ridge, whichever way they were rounded.
_SADDLE = 1 - 1e-4


class _Scale:
    """The derivatives of one Gaussian. Those that agree on an axis share its pass."""

    def __init__(
        self, request: Request, name: str, sigma: Any, spacing: Any, normalized: bool = False
    ) -> None:
        self._request, self._normalized = request, normalized
        self._steps = request.spacing(spacing)
        self._sigmas = request.in_pixels(name, sigma, spacing)
        if min(self._sigmas) < limits.LEAST_SIGMA:
            raise ValueError(
                f"{name} must be at least {limits.LEAST_SIGMA} of a pixel, "
                f"not {checks.shown(sigma)} with spacing={checks.shown(spacing)}"
            )
        self._sizes = [max(taps.gaussian_size(s, 4.0, name), 3) for s in self._sigmas]
        self.window: Window = request.window(self._sizes)

    def derivative(self, *axes: int) -> Separable:
        """Once along each of these filtered axes."""
        masks = []
        for axis, (sigma, size) in enumerate(zip(self._sigmas, self._sizes, strict=True)):
            order = axes.count(axis)
            mask = taps.gaussian(sigma, size, order, self._normalized, balanced=True)
            masks.append(taps.turned(mask, order))
        per_unit = 1 if self._normalized else 1 / math.prod(self._steps[axis] for axis in axes)
        return self._request.separable(masks, per_unit)

    def hessian(self, image: Value) -> Matrix:
        real = self._request.working_dtype
        return {at: ops.apply(self.derivative(*at), image, real) for at in _entries(self._request)}


def _entries(request: Request) -> list[Any]:
    return list(itertools.combinations_with_replacement(range(len(request.axes)), 2))


def _request(name: str, image: Array, shared: Any, *extents: Any) -> Request:
    request = Request(image, shared, *extents, modes=SIGNED_MODES)
    request.require_planes(name, volumes=True)
    return request


@public_filter("kept", "difference", several=True)
def hessian_eigenvalues(
    image: Array,
    sigma: Reals,
    *,
    scale_normalized: bool = False,
    spacing: Reals = 1,
    **shared: Unpack[Bordered],
) -> tuple[Array, ...]:
    """The principal curvatures of the blurred image, in 2-D or 3-D.

    They are the eigenvalues of ``H[i, j] = d2 gaussian(image, sigma) / (dx_i dx_j)``. Across a
    bright line or blob they are negative. The masks of second derivatives sum to zero.

    Parameters
    ----------
    {image}
    sigma : float or sequence of float
    scale_normalized : bool, optional
        Multiply by ``sigma ** 2``, so that scales can be compared.
    {spacing}
    {shared}

    Returns
    -------
    tuple of array
        One for each filtered axis, the largest first.

    References
    ----------
    Lindeberg, "Edge detection and ridge detection with automatic scale selection", 1998.

    Examples
    --------
    >>> y, x = np.mgrid[-9:10, -9:10]
    >>> [float(e[9, 9].round(1)) for e in gf.hessian_eigenvalues(x * x - 3 * y * y, 1)]
    [2.0, -6.0]
    """
    request = _request("hessian_eigenvalues", image, shared, sigma, spacing)
    normalized = checks.flag("scale_normalized", scale_normalized)
    scale = _Scale(request, "sigma", sigma, spacing, normalized)
    found = eigenvalues(scale.hessian(request.image))
    return tuple(request.finish(e, dtypes.signed(request.dtype), scale.window) for e in found)


@public_filter("kept", "unitless", several=True)
def structure_tensor_eigenvalues(
    image: Array,
    sigma: Reals,
    window_sigma: Reals,
    *,
    spacing: Reals = 1,
    **shared: Unpack[Bordered],
) -> tuple[Array, ...]:
    """How strongly the image varies along its principal directions, in 2-D or 3-D.

    They are the eigenvalues of ``gaussian(g_i * g_j, window_sigma)``, where g is the gradient of
    ``gaussian(image, sigma)``. One is large at an edge, and all are at a corner.

    Parameters
    ----------
    {image}
    sigma, window_sigma : float or sequence of float
    {spacing}
    {shared}

    Returns
    -------
    tuple of array
        One for each filtered axis, the largest first. None is negative.

    References
    ----------
    Bigün and Granlund, "Optimal orientation detection of linear symmetry", 1987.

    Examples
    --------
    >>> y, x = np.mgrid[-9:10, -9:10]
    >>> [float(e[9, 9].round(1)) for e in gf.structure_tensor_eigenvalues(3 * x + 4 * y, 1, 1)]
    [25.0, 0.0]
    """
    request = _request("structure_tensor_eigenvalues", image, shared, sigma, window_sigma, spacing)
    scale, real = _Scale(request, "sigma", sigma, spacing), request.working_dtype
    sigmas = request.in_pixels("window_sigma", window_sigma, spacing)
    bells = [taps.gaussian(s, taps.gaussian_size(s, 4.0, "window_sigma")) for s in sigmas]
    blur = masking.with_cval(request.separable(bells), 0)
    slopes = [ops.apply(scale.derivative(a), request.image, real) for a in range(len(sigmas))]
    tensor = {(i, j): ops.apply(blur, slopes[i] * slopes[j]) for i, j in _entries(request)}
    return tuple(
        request.finish(ops.maximum(e, 0), dtypes.signed(request.dtype), scale.window, blur.window)
        for e in eigenvalues(tensor)
    )


def _half_the_largest_norm(request: Request, scales: Sequence[_Scale]) -> Value:
    # On a copy, the derivatives are nodes of their own. Otherwise every one would be kept whole.
    image = Value(nodes.copy_of(request.image.node))
    squares = []
    for hessian in (scale.hessian(image) for scale in scales):
        entries = [entry if i == j else entry * math.sqrt(2) for (i, j), entry in hessian.items()]
        squares.append(dot(entries, entries))
    largest = ops.extreme(
        functools.reduce(ops.maximum, squares), request.axes, maximum=True, finite=True
    )
    return ops.where(largest > 0, ops.sqrt(abs(largest)) * 0.5, 1)


def _bell(square: Value, width: Any) -> Value:
    return ops.exp(ops.maximum(square * (-0.5 / width / width), _LEAST_EXPONENT))


def _vesselness(curves: list[Value], noise: Value, alpha: float, beta: float, gamma: Any) -> Value:
    """`curves` are the eigenvalues, from along a bright ridge to across it."""
    along, *across = curves
    norm_squared = dot(curves, curves)
    is_ridge = (abs(along) < across[0] * -_SADDLE) & (norm_squared > noise * noise)
    across = [ops.where(is_ridge, curve, -1) for curve in across]
    shape = _bell((along / across[0]) * (along / across[-1]), beta)
    if len(across) == 2:
        shape = shape * (1 - _bell((across[0] / across[1]) ** 2, alpha))
    # A NaN is no ridge, but stays a NaN.
    return ops.where(is_ridge, shape * (1 - _bell(norm_squared, gamma)), norm_squared * 0)


@public_filter("kept", "share")
def frangi(
    image: Array,
    sigmas: Reals,
    *,
    alpha: float = 0.5,
    beta: float = 0.5,
    gamma: float | None = None,
    bright: bool = True,
    spacing: Reals = 1,
    **shared: Unpack[Buffered],
) -> Array:
    """How much each pixel looks like the middle of a tube, from 0 to 1, in 2-D or 3-D.

    With the scale-normalised Hessian's eigenvalues ordered as |a| <= |b| <= |c|, it is
    ``(1 - bell(b / c, alpha)) * bell(a / sqrt(b * c), beta) * (1 - bell(norm, gamma))`` where b and
    c are negative, and 0 elsewhere; ``bell(x, s)`` is ``exp(-x**2 / (2 * s**2))``. In 2-D, c is b
    and the first factor is left out. The result is the maximum over the scales.

    Parameters
    ----------
    {image}
    sigmas : float or sequence of float
        The scales, in any order. A tube answers most to a sigma of about its radius.
    alpha : float, optional
        The larger it is, the less a plate counts.
    beta : float, optional
        The smaller it is, the less a blob counts.
    gamma : float, optional
        The contrast below which a tube counts little. Default: half of each image's largest
        Hessian norm, over all the scales.
    bright : bool, optional
        False finds dark tubes.
    {spacing}
    {shared}

    References
    ----------
    Frangi, Niessen, Vincken and Viergever, "Multiscale vessel enhancement filtering", 1998.

    Examples
    --------
    >>> line = np.tile([0, 0, 0, 9, 0, 0, 0], (3, 1))
    >>> gf.frangi(line, [1, 2])[1].round(1)
    array([0. , 0. , 0.1, 0.9, 0.1, 0. , 0. ])
    """
    request = _request("frangi", image, shared, spacing)
    listed: Any = sigmas if checks.is_sequence(sigmas) else [sigmas]
    checks.integer("the number of sigmas", len(listed), 1, limits.LEVELS)
    ascending = sorted(checks.real("sigmas", sigma, 0) for sigma in listed)
    ordered = [sigma for sigma, _ in itertools.groupby(ascending)]
    scales = [_Scale(request, "sigmas", sigma, spacing, normalized=True) for sigma in ordered]
    alpha, beta = checks.positive("alpha", alpha), checks.positive("beta", beta)
    bright, real = checks.flag("bright", bright), request.working_dtype
    contrast: Any = 1 if gamma is None else checks.positive("gamma", gamma)
    if gamma is None and 0 not in request.shape:
        contrast = _half_the_largest_norm(request, scales)
    # Rounding leaves this much curvature in a flat region.
    noise, responses = ops.convert(request.image, real) * float(16 * np.finfo(real).eps), []
    for scale in scales:
        curves = eigenvalues(scale.hessian(request.image))
        curves = curves if bright else [-curve for curve in reversed(curves)]
        responses.append(_vesselness(curves, noise, alpha, beta, contrast))
    best = functools.reduce(ops.maximum, responses)
    return request.finish(best, dtypes.signed(request.dtype), scales[-1].window)
