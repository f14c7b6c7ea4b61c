"""The 1-D masks behind the filters, and the factoring of larger ones. Arguments come checked."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufilt._base import checks, limits, symbols
from gpufilt._base.typing import Weights

OPERATORS = ("sobel", "scharr", "prewitt")
_LEAST_EXPONENT = -70
_LONGEST_IN_PYTHON = 33  # NumPy is slower to start than Python is to finish.
_SMOOTHING = {"scharr": (3.0, 10.0, 3.0), "prewitt": (1.0, 1.0, 1.0)}


def gaussian_size(sigma: float, truncate: float, name: str = "sigma") -> int:
    """The number of taps that reach `truncate` standard deviations."""
    if truncate * sigma + 0.5 >= limits.WINDOW_SIDE // 2:
        raise ValueError(
            f"{name}={sigma:g} with truncate={truncate:g} needs a window of more than "
            f"{limits.WINDOW_SIDE:,} pixels"
        )
    return 2 * math.floor(truncate * sigma + 0.5) + 1


def _hermite(x: Any, order: int) -> Any:
    """The nth derivative of a Gaussian is itself times this polynomial of -x."""
    lower, polynomial = 1.0, x
    for degree in range(1, order):
        lower, polynomial = polynomial, x * polynomial - degree * lower
    return polynomial


@symbols.one_step
def _sampled(
    sigma: float, size: int, order: int, scale_normalized: bool, balanced: bool
) -> Weights:
    """Squares count from the least of them, so that the middle of an even mask cannot underflow."""
    factor, middle = -0.5 / sigma / sigma, (size - 1) / 2
    least = (size // 2 - middle) ** 2
    if size > _LONGEST_IN_PYTHON:
        bell = np.exp(((np.arange(size) - middle) ** 2 - least) * factor)
        bell /= bell.sum()
    else:
        half = [math.exp(((tap - middle) ** 2 - least) * factor) for tap in range((size + 1) // 2)]
        whole = half + half[: size // 2][::-1]
        bell = np.array(whole) / math.fsum(whole)
    if not order:
        return bell
    polynomial = _hermite(np.arange(-middle, middle + 1) / -sigma, order)
    mask: Weights = bell * (polynomial if scale_normalized else polynomial / sigma**order)
    return mask - mask.sum() * bell if balanced else mask


def gaussian(
    sigma: float,
    size: int,
    order: int = 0,
    scale_normalized: bool = False,
    *,
    balanced: bool = False,
) -> Weights:
    """A sampled Gaussian or its derivative, as a convolution mask.

    If it is `balanced`, enough of the bell is taken off a derivative that a constant gives it nothing.
    """
    if sigma > 1e-15:
        is_even = order > 0 and order % 2 == 0
        mask = _sampled(sigma, size, order, scale_normalized and order > 0, balanced and is_even)
        return symbols.with_length(mask, size)
    if order:
        raise ValueError(f"sigma must be positive for a derivative of order {order}, not {sigma}")
    return np.ones(1)


def turned(mask: Weights, order: int) -> Weights:
    """A `gaussian` as a correlation mask."""
    return symbols.with_length(-mask, mask.size) if order % 2 else mask


def gaussians(sigmas: Weights, truncate: float, radius: int) -> Weights:
    """A `gaussian` for each sigma of a column, among zeros up to a radius."""
    offsets = np.arange(-radius, radius + 1.0)
    is_within = np.abs(offsets) <= np.floor(truncate * sigmas + 0.5)
    # No tap may underflow, since it would then be no part of the window.
    exponents = np.maximum(offsets**2 * (-0.5 / np.maximum(sigmas, 1e-15) ** 2), _LEAST_EXPONENT)
    bells = np.where(is_within, np.exp(exponents), 0)
    return bells / bells.sum(1, keepdims=True)  # type: ignore[no-any-return]


def squared_distances(name: str, reaches: Sequence[int]) -> Weights:
    """From the middle of a window that reaches so far along each axis."""
    if math.prod(2 * reach + 1 for reach in reaches) > limits.WINDOW_ELEMENTS:
        raise ValueError(f"{name} makes a window of more than {limits.WINDOW_ELEMENTS:,} elements")
    lines = (symbols.call(np.arange, -reach, reach + 1.0) ** 2 for reach in reaches)
    return functools.reduce(np.add.outer, lines, np.zeros(()))


def binomial(size: int) -> Weights:
    """A row of Pascal's triangle over its sum."""
    n = size - 1
    if n <= 1000:
        return np.array([math.comb(n, k) / 2**n for k in range(size)])
    # Outwards from the middle, by the ratio of neighbours, so that nothing overflows.
    k = np.arange(n // 2, 0, -1)
    half = np.cumprod(np.concatenate([[1.0], k / (n - k + 1)]))[::-1]
    row: Weights = np.concatenate([half, half[::-1][size % 2 :]])
    return row / float(row.sum())


def derivative(order: int, size: int, operator: str) -> Weights:
    """The unnormalised correlation mask of one axis; order 0 smooths."""
    checks.choice("operator", operator, OPERATORS)
    size = checks.integer("size", size, 1, limits.DERIVATIVE_SIZE)
    if size % 2 == 0 or (operator != "sobel" and size != 3):
        allowed = "odd" if operator == "sobel" else f"3 for {operator}"
        raise ValueError(f"size must be {allowed}, not {size}")
    if size == 1 and order:
        size = 3  # Size 1 means no smoothing across.
    if order >= size:
        raise ValueError(f"order {order} needs the sobel operator with a size above it, not {size}")
    if order == 0 and operator != "sobel":
        return np.array(_SMOOTHING[operator])
    factors = [(1.0, 1.0)] * (size - 1 - order) + [(-1.0, 1.0)] * order
    return functools.reduce(np.convolve, factors, np.ones(1))


def laplacian(ndim: int, diagonals: bool) -> Weights:
    """Each neighbour once, minus the centre as often."""
    if 3**ndim > limits.WINDOW_ELEMENTS:
        raise ValueError(f"a Laplacian over {ndim} axes is too large; choose fewer with axes")
    distance = sum(np.abs(offset - 1) for offset in np.indices((3,) * ndim, sparse=True))
    mask = np.array(distance > 0 if diagonals else distance == 1, dtype=np.float64)
    mask[(1,) * ndim] = -mask.sum()
    return mask


def outer(masks: list[Weights]) -> Weights:
    """The dense mask that these factors stand for."""
    return functools.reduce(np.multiply.outer, masks, np.ones(()))


def _is_clearly_not_rank_one(weights: Weights, tolerance: float) -> bool:
    """By one minor, which is far sooner found than the factors are."""
    rows = weights.reshape(len(weights), -1)
    minor = rows.item(0, 0) * rows.item(-1, -1) - rows.item(0, -1) * rows.item(-1, 0)
    total = float(np.abs(weights).sum())
    return bool(abs(minor) > 4 * tolerance * total * total > 0)


@symbols.one_step
def factors(weights: Weights, tolerance: float) -> list[Weights] | None:
    """One mask per axis whose outer product is within a share `tolerance` of the weights."""
    if _is_clearly_not_rank_one(weights, tolerance):
        return None
    peak: Any = np.unravel_index(np.argmax(np.abs(weights)), weights.shape)
    lines = [weights[(*peak[:a], slice(None), *peak[a + 1 :])].copy() for a in range(weights.ndim)]
    if weights[peak] == 0:
        return lines
    whole = abs(weights[peak]) < 2**53 and bool(np.all(weights == np.round(weights)))
    share = 1.0
    for line, index in zip(lines[:-1], peak, strict=False):
        # Whole weights get whole factors, which keeps sums of integers exact.
        unit = float(np.gcd.reduce(line.astype(np.int64))) if whole else abs(line[index])
        line /= math.copysign(unit, line[index])
        share *= line[index]
    lines[-1] /= share
    error = np.abs(outer(lines) - weights).sum()
    return lines if error <= tolerance * np.abs(weights).sum() else None
