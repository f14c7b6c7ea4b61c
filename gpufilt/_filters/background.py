"""An image's uneven background."""

import math
from typing import Unpack

import numpy as np

from gpufilt._base import checks, dtypes, limits
from gpufilt._base.typing import Array, GapAware
from gpufilt._calls.catalogue import public_filter
from gpufilt._calls.request import Request
from gpufilt._filters import masking, taps
from gpufilt._graph import ops
from gpufilt._graph.primitives import Envelope, NonFlat


def _ball(request: Request, radius: float, maximum: bool) -> NonFlat:
    # What reaches beyond the image meets nothing.
    reaches = [min(math.floor(radius), max(request.shape[axis] - 1, 0)) for axis in request.axes]
    squares = taps.squared_distances("radius", reaches)
    # Measured from the top, the heights take no digits from the image's values.
    heights = -squares / (radius + np.sqrt(np.maximum(radius**2 - squares, 0)))
    outside = -math.inf if maximum else math.inf
    window = request.window(squares.shape)._replace(mode="constant", cval=outside)
    footprint, lifts = (request.placed("radius", mask) for mask in (squares <= radius**2, heights))
    return NonFlat(window, footprint, lifts, maximum)


def _paraboloid(request: Request, radius: float, maximum: bool) -> Envelope:
    return Envelope(tuple(sorted(request.axes)), (0.5 / radius,) * len(request.axes), maximum)


@public_filter("kept", "intensity")
def rolling_ball(
    image: Array, radius: float, *, shape: str = "ball", **shared: Unpack[GapAware]
) -> Array:
    """The background: the surface that a ball traces as it rolls under the image.

    It is the exact grey opening by the heights ``sqrt(radius**2 - d**2)`` at distances d up to the
    radius. It never exceeds the image, so it can be subtracted in an unsigned type. Pixels outside
    do not count. Heights are in the image's own units, so the wider the range of its values, the
    more the ball acts like a flat disk.

    Parameters
    ----------
    {image}
    radius : float
        In pixels. Bright details that are narrower are no part of the background.
    shape : {'ball', 'paraboloid'}, optional
        A paraboloid has the heights ``-d**2 / (2 * radius)``. Its cost does not grow with the
        radius, but it reaches across the whole image, and so does a NaN that is not omitted.
    {shared}

    References
    ----------
    Sternberg, "Biomedical image processing", 1983.

    Examples
    --------
    >>> gf.rolling_ball([10, 10, 10, 90, 10, 10, 10], 3)
    array([10, 10, 10, 10, 10, 10, 10])
    """
    request = Request(image, shared)
    radius = checks.positive("radius", radius, limits.WINDOW_SIDE)
    is_ball = checks.choice("shape", shape, ("ball", "paraboloid")) == "ball"
    real, element = request.working_dtype, _ball if is_ball else _paraboloid
    values = ops.convert(request.image, real)
    surface = values if request.counted is not None or request.dtype.kind == "b" else request.image
    for maximum, loser in ((False, math.inf), (True, -math.inf)) if request.axes else ():
        op = element(request, radius, maximum)
        surface = ops.apply(op, masking.filled(surface, request.counted, loser), real)
    if request.dtype.kind == "f" or request.result_dtype(request.dtype).kind == "f":
        surface = ops.minimum(surface, values)  # Rounding may have lifted it by a last place.
    return request.finish(surface, dtypes.smoothed(request.dtype))
