"""Undoing a known blur."""

from typing import Unpack

from gpufilt._base import checks, dtypes, limits
from gpufilt._base.borders import PADDING_MODES
from gpufilt._base.typing import Array, Buffered
from gpufilt._calls.catalogue import public_filter
from gpufilt._calls.request import Request
from gpufilt._filters import masking
from gpufilt._filters.linear import checked_weights, correlation
from gpufilt._graph import ops


@public_filter("filtered", "intensity")
def richardson_lucy(
    image: Array, psf: Array, iterations: int = 30, **shared: Unpack[Buffered]
) -> Array:
    """Sharpen an image whose blur is known, for photon noise.

    From a flat estimate u, each iteration is ``u *= correlate(image / convolve(u, psf), psf)``.
    The border rule continues the image, so a flat one gets no rim. Negative values count as 0.

    Parameters
    ----------
    {image}
    psf : array
        The point-spread function, with one dimension for each filtered axis and no negative
        value. It is scaled to sum to 1.
    iterations : int, optional
        More give more detail, and more noise.
    {shared}

    Returns
    -------
    array
        Of a float type.

    References
    ----------
    Richardson, "Bayesian-based iterative method of image restoration", 1972; Lucy, "An iterative
    technique for the rectification of observed distributions", 1974.

    Examples
    --------
    >>> gf.richardson_lucy([0, 0, 25, 50, 25, 0, 0], [1, 2, 1], 200).round()
    array([  0.,   0.,   0., 100.,   0.,   0.,   0.])
    """
    weights = checked_weights("psf", psf)
    request = Request(image, shared, weights, modes=PADDING_MODES)
    count = checks.integer("iterations", iterations, 1, limits.ITERATIONS)
    request.placed("psf", weights)
    if weights.min() < 0 or not weights.any():
        raise ValueError(
            f"psf must have a positive value and no negative one, not {checks.shown(psf)}"
        )
    weights = weights / weights.max()
    gather, blur = (correlation(request, weights / weights.sum(), flip=f) for f in (False, True))
    observed = ops.maximum(ops.convert(request.image, request.working_dtype), 0)
    # A transform's rounding may make a sum of zeros slightly negative.
    estimate = ops.maximum(ops.apply(gather, observed), 0)
    for _ in range(count - 1):
        blurred = ops.apply(blur, estimate)
        ratio = observed / ops.where(blurred <= 0, float("inf"), blurred)
        estimate = estimate * ops.maximum(ops.apply(masking.with_cval(gather, 1), ratio), 0)
    return request.finish(estimate, dtypes.signed(request.dtype))
