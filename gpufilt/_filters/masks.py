"""Weights and footprints, as NumPy arrays."""

import math
import typing

import numpy as np

from gpufilt._base import checks, limits
from gpufilt._base.typing import Array, Footprint, Ints, Reals, Weights
from gpufilt._filters import taps
from gpufilt._filters.linear import checked_weights


def _within_limit(name: str, value: object, shape: typing.Iterable[float]) -> None:
    if math.prod(shape) > limits.WINDOW_ELEMENTS:
        raise ValueError(
            f"{name}={checks.shown(value)} makes a mask of more than "
            f"{limits.WINDOW_ELEMENTS:,} elements"
        )


def gaussian(
    sigma: float | None = None,
    *,
    size: int | None = None,
    order: int = 0,
    truncate: float = 4.0,
    scale_normalized: bool = False,
) -> Weights:
    """A 1-D Gaussian or one of its derivatives, for convolution, with SciPy's values.

    Parameters
    ----------
    sigma : float, optional
        The standard deviation. Without it, the one whose `truncate` fills `size`.
    size : int, optional
        The number of taps. Without it, ``2 * int(truncate * sigma + 0.5) + 1``.
    order : int, optional
        Which derivative.
    truncate : float, optional
        The radius, in standard deviations.
    scale_normalized : bool, optional
        Multiply by ``sigma ** order``.

    Examples
    --------
    >>> gf.masks.gaussian(1, truncate=3).round(3)
    array([0.004, 0.054, 0.242, 0.399, 0.242, 0.054, 0.004])
    """
    truncate = checks.real("truncate", truncate, 0)
    if size is not None:
        size = checks.integer("size", size, 1, limits.WINDOW_SIDE)
    if sigma is not None:
        sigma = checks.real("sigma", sigma, 0)
    elif size is None or truncate == 0:
        raise ValueError("give sigma, or size with a positive truncate")
    else:
        sigma = (size - 1) / 2 / truncate
    size = size or taps.gaussian_size(sigma, truncate)
    order = checks.integer("order", order, 0, limits.GAUSSIAN_ORDER)
    mask = taps.gaussian(sigma, size, order, checks.flag("scale_normalized", scale_normalized))
    return np.pad(mask, (size // 2, (size - 1) // 2)) if len(mask) < size else mask.copy()


def binomial(size: int) -> Weights:
    """A row of Pascal's triangle over its sum.

    Examples
    --------
    >>> gf.masks.binomial(5) * 16
    array([1., 4., 6., 4., 1.])
    """
    return taps.binomial(checks.integer("size", size, 1, limits.WINDOW_SIDE))


def derivative(order: Ints, size: int = 3, operator: str = "sobel") -> typing.Any:
    """An unnormalised derivative mask for correlation, as OpenCV's ``getDerivKernels`` has it.

    Parameters
    ----------
    order : int or sequence of int
        Which derivative; 0 gives the smoothing mask. A sequence gives a tuple of masks.
    size : int, optional
        Odd, and 3 for every operator but Sobel.
    operator : {'sobel', 'scharr', 'prewitt'}, optional

    Examples
    --------
    >>> gf.masks.derivative(1, 5)
    array([-1., -2.,  0.,  2.,  1.])
    """
    if isinstance(order, typing.Iterable):
        return tuple(derivative(each, size, operator) for each in order)
    return taps.derivative(checks.integer("order", order, 0), size, operator)


def laplacian_of_gaussian(
    sigma: float, *, ndim: int = 2, truncate: float = 4.0, scale_normalized: bool = False
) -> Weights:
    """The dense mask that `gpufilt.laplacian_of_gaussian` applies.

    Examples
    --------
    >>> mask = gf.masks.laplacian_of_gaussian(1)
    >>> mask.shape, float(mask[4, 4].round(3))
    ((9, 9), -0.318)
    """
    ndim = checks.integer("ndim", ndim, 1, 32)
    bell = gaussian(sigma, truncate=truncate)
    _within_limit("sigma", sigma, bell.shape * ndim)
    normalized = checks.flag("scale_normalized", scale_normalized)
    curve = taps.gaussian(checks.real("sigma", sigma), len(bell), 2, normalized, balanced=True)
    terms = [[curve if a == axis else bell for a in range(ndim)] for axis in range(ndim)]
    return np.asarray(sum(map(taps.outer, terms)))


def ellipse(*radii: Reals) -> Footprint:
    """The pixels within an ellipse, or an ellipsoid, with one radius for each axis.

    Examples
    --------
    >>> gf.masks.ellipse(1, 2).astype(int)
    array([[0, 0, 1, 0, 0],
           [1, 1, 1, 1, 1],
           [0, 0, 1, 0, 0]])
    """
    given: typing.Any = radii[0] if len(radii) == 1 and checks.is_sequence(radii[0]) else radii
    if not len(given):
        raise ValueError("give one radius for each axis")
    checked = [checks.real("radius", radius, 0) for radius in given]
    _within_limit("radius", given, [2.0 * int(radius) + 1 for radius in checked])
    squares = [(np.arange(-int(r), int(r) + 1) / (r or 1)) ** 2 for r in checked]
    # The margin keeps points such as (3, 4) on a circle of 5 despite rounding.
    return np.asarray(sum(np.meshgrid(*squares, indexing="ij", sparse=True)) <= 1 + 1e-12)


def disk(radius: float) -> Footprint:
    """The pixels at most `radius` from the centre, in 2-D.

    Examples
    --------
    >>> int(gf.masks.disk(2).sum())
    13
    """
    return ellipse(radius, radius)


def ball(radius: float) -> Footprint:
    """The voxels at most `radius` from the centre, in 3-D.

    Examples
    --------
    >>> int(gf.masks.ball(1).sum())
    7
    """
    return ellipse(radius, radius, radius)


def cross(radius: int = 1, *, ndim: int = 2) -> Footprint:
    """One line along each axis, reaching `radius` from the centre.

    Examples
    --------
    >>> gf.masks.cross(1).astype(int)
    array([[0, 1, 0],
           [1, 1, 1],
           [0, 1, 0]])
    """
    radius = checks.integer("radius", radius, 0, limits.WINDOW_SIDE)
    shape = (2 * radius + 1,) * checks.integer("ndim", ndim, 1, 32)
    _within_limit("radius", radius, shape)
    return np.asarray(sum(index != radius for index in np.indices(shape, sparse=True)) <= 1)


def line(length: int, angle: float = 0) -> Footprint:
    """A straight line about `length` pixels long, `angle` degrees anticlockwise from level.

    Examples
    --------
    >>> gf.masks.line(3, 45).astype(int)
    array([[0, 0, 1],
           [0, 1, 0],
           [1, 0, 0]])
    """
    length = checks.integer("length", length, 1, limits.WINDOW_SIDE)
    radians = math.radians(checks.real("angle", angle) % 180)
    direction = np.array([-math.sin(radians), math.cos(radians)])
    major = np.abs(direction).max()
    # The count keeps the length's parity, so that an odd line stays centred on its pixel.
    count = 2 * round(((length - 1) * major + 1 - length % 2) / 2) + length % 2
    steps = np.arange(count) - count // 2
    # Rounding ties to even is the same on both sides, which keeps the line symmetric.
    points = np.outer(steps, direction / major).round(9).round()
    indices = (points - points.min(axis=0)).astype(int)
    _within_limit("length", length, (indices.max(axis=0) + 1).tolist())
    footprint = np.zeros(indices.max(axis=0) + 1, bool)
    footprint[tuple(indices.T)] = True
    return footprint


def compose(a: Array, b: Array) -> Weights:
    """The one mask that equals applying both, in either order.

    Examples
    --------
    >>> gf.masks.compose([1, -1], [1, 2, 1])
    array([ 1.,  1., -1., -1.])
    """
    small, large = sorted([checked_weights("a", a), checked_weights("b", b)], key=np.size)
    if small.ndim != large.ndim:
        raise ValueError(f"a and b must have as many dimensions, not {np.ndim(a)} and {np.ndim(b)}")
    result = np.zeros(np.add(small.shape, large.shape) - 1)
    for index, weight in np.ndenumerate(small):
        region = tuple(slice(i, i + n) for i, n in zip(index, large.shape, strict=True))
        result[region] += weight * large
    return result


def separate(weights: Array) -> tuple[Weights, ...] | None:
    """The 1-D masks whose outer product is `weights`, or None if there are none.

    Examples
    --------
    >>> gf.masks.separate([[1, 2, 1], [2, 4, 2], [1, 2, 1]])
    (array([1., 2., 1.]), array([1., 2., 1.]))
    >>> gf.masks.separate([[0, 1], [1, 0]]) is None
    True
    """
    is_single = str(getattr(weights, "dtype", "")).endswith("float32")
    found = taps.factors(checked_weights("weights", weights), 5e-7 if is_single else 1e-13)
    return None if found is None else tuple(found)
