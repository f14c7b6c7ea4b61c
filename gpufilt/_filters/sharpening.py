"""Sharpening."""

from typing import Any, Unpack

import numpy as np

from gpufilt._base import checks
from gpufilt._base.borders import SIGNED_MODES
from gpufilt._base.typing import Array, Reals, Windowed
from gpufilt._calls.catalogue import public_filter
from gpufilt._calls.entry import Masks, MasksForEach
from gpufilt._calls.request import Request
from gpufilt._filters import taps
from gpufilt._filters.smoothing import average, gaussian_masks, gaussian_rows
from gpufilt._graph.primitives import Dense


@public_filter("weights", "intensity")
def sharpen(
    image: Array, amount: float = 1, *, diagonals: bool = False, **shared: Unpack[Windowed]
) -> Array:
    """The image minus `amount` times its Laplacian.

    Parameters
    ----------
    {image}
    amount : float, optional
    diagonals : bool, optional
        Count diagonal neighbours in the Laplacian.
    {shared}

    Examples
    --------
    >>> gf.sharpen([10, 10, 20, 20])
    array([10,  0, 30, 20])
    """
    request = Request(image, shared, modes=SIGNED_MODES)
    count = len(request.axes)
    mask = -checks.real("amount", amount) * taps.laplacian(
        count, checks.flag("diagonals", diagonals)
    )
    window = request.window((3,) * count)
    pixel = np.zeros(window.size)
    pixel[window.before] = 1
    return average(request, Dense(window, request.placed("the mask", mask) + pixel))


def _unsharp_for_each(
    images: int, radius: int, /, sigma: Any, amount: Any = 1, **options: Any
) -> Masks:
    masks = gaussian_rows(images, radius, sigma, options.get("truncate", 4.0))
    amounts = np.asarray(amount, float)
    return Masks(masks, -amounts, 1 + amounts)


@public_filter(
    "weights", "intensity", masks_for_each=MasksForEach(("sigma", "amount"), _unsharp_for_each)
)
def unsharp_mask(
    image: Array,
    sigma: Reals,
    amount: float = 1,
    *,
    truncate: float = 4.0,
    **shared: Unpack[Windowed],
) -> Array:
    """The image plus `amount` times its difference from a Gaussian blur.

    Parameters
    ----------
    {image}
    sigma : float or sequence of float
    amount : float, optional
        The form ``(image - k * blur) / (1 - k)`` is an amount of ``k / (1 - k)``.
    truncate : float, optional
        The mask's radius, in standard deviations.
    {shared}

    Examples
    --------
    >>> gf.unsharp_mask([100, 100, 200, 200], 1)
    array([ 94,  70, 230, 206])
    """
    request = Request(image, shared, sigma)
    amount = checks.real("amount", amount)
    masks = gaussian_masks(request, "sigma", sigma, truncate)
    # A large amount magnifies float32's rounding enough to move a flat 16-bit region.
    precise = abs(amount) > (4 if request.dtype.itemsize > 1 else 1000)
    return average(request, request.separable(masks, -amount, keep=1 + amount, precise=precise))
