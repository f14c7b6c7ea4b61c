"""Filters in which a pixel's result may depend on pixels at any distance."""

import math
from typing import Any, Unpack

import numpy as np

from gpufilt._base import checks, dtypes
from gpufilt._base.typing import Array, Footprint, Reals, Selective, Shape
from gpufilt._calls.catalogue import public_filter
from gpufilt._calls.request import Request
from gpufilt._filters import masking, taps
from gpufilt._graph import ops
from gpufilt._graph.primitives import Envelope, Reconstruction, Window
from gpufilt._graph.values import Value


@public_filter("kept", "unitless")
def distance(image: Array, *, spacing: Reals = 1, **shared: Unpack[Selective]) -> Array:
    """The exact Euclidean distance from each pixel to the nearest zero.

    It is ``sqrt(min(sum((spacing * (pixel - zero)) ** 2)))`` over the image's zeros.

    Parameters
    ----------
    {image}
    {spacing}
    {shared}

    Returns
    -------
    array
        float32, and infinite in an image without a zero.

    References
    ----------
    Felzenszwalb and Huttenlocher, "Distance transforms of sampled functions", 2012.

    Examples
    --------
    >>> gf.distance([[0, 1], [1, 1]], spacing=(4, 3))
    array([[0., 3.],
           [4., 5.]], dtype=float32)
    """
    request = Request(image, shared, spacing)
    steps = dict(sorted(zip(request.axes, request.spacing(spacing), strict=True)))
    real = dtypes.working(request.result_dtype(dtypes.FLOAT32))
    is_set = request.image if request.dtype.kind == "b" else request.image != 0
    is_set = masking.filled(is_set, request.mask, True)
    if not steps:
        return request.finish(ops.where(is_set, real.type(math.inf), 0), dtypes.FLOAT32)
    op = Envelope(tuple(steps), tuple(step**2 for step in steps.values()), root=True)
    return request.finish(ops.apply(op, is_set, real), dtypes.FLOAT32)


def _neighbours(request: Request, footprint: Any, default: Any) -> tuple[Window, Footprint]:
    """As a dilation meets them."""
    window, shape = request.shaped(None, default if footprint is None else footprint)
    shape = np.ones(window.size, bool) if shape is None else shape
    return window.mirrored(), np.flip(shape)


def _counted(request: Request, *images: Value) -> Value | None:
    counted = request.mask
    for image in (image for image in images if image.dtype.kind == "f"):
        counted = image == image if counted is None else counted & (image == image)
    return counted


def spread(seeds: Value, bound: Value, op: Reconstruction, axes: Shape, outside: float) -> Value:
    """A reconstruction along these axes, within a rim of pixels that are `outside` for good."""
    order = (*(a for a in range(seeds.ndim) if a not in axes), *sorted(axes))
    window = op.window.transposed(order)
    rims = [max(sides) for sides in zip(window.before, window.after, strict=True)]
    shape = [seeds.shape[axis] for axis in order]
    whole = [(-rim, n + rim) for rim, n in zip(rims, shape, strict=True)]
    seeds, bound = (
        ops.region(ops.permute(x, order), whole, "constant", outside) for x in (seeds, bound)
    )
    op = op._replace(window=window, footprint=op.footprint.transpose(order))
    inside = [(rim, rim + n) for rim, n in zip(rims, shape, strict=True)]
    result = ops.region(ops.apply(op, seeds, None, bound), inside)
    return ops.permute(result, tuple(map(order.index, range(seeds.ndim))))


def _orderable(values: Value) -> Value:
    return values.astype(dtypes.FLOAT32) if values.dtype == dtypes.FLOAT16 else values


@public_filter("filtered", "selection", images=2)
def reconstruct(
    marker: Array,
    image: Array,
    *,
    method: str = "dilation",
    footprint: Array = None,
    **shared: Unpack[Selective],
) -> Array:
    """Spread a marker's values as far as an image lets them.

    It repeats ``marker = minimum(dilate(marker), image)`` until nothing changes. Of a binary
    image, that keeps the regions which the marker touches. Nothing spreads through a NaN.

    Parameters
    ----------
    marker, image : array
        Of the same shape. The marker is first cut back to the image.
    method : {'dilation', 'erosion'}, optional
        'erosion' repeats ``maximum(erode(marker), image)``.
    footprint : array of bool, optional
        Which pixels are neighbours. Default: a box of 3.
    {shared}

    References
    ----------
    Vincent, "Morphological grayscale reconstruction in image analysis", 1993.

    Examples
    --------
    >>> gf.reconstruct([0, 4, 0, 0, 0, 0], [3, 5, 9, 1, 7, 7])
    array([3, 4, 4, 1, 1, 1])
    """
    request = Request(marker, shared, footprint)
    image = request.companion("image", image, request.shape)
    grows = checks.choice("method", method, ("dilation", "erosion")) == "dilation"
    box = taps.squared_distances("axes", [1] * len(request.axes)) >= 0
    window, shape = _neighbours(request, footprint, box)
    window, shape = (window, shape) if grows else (window.mirrored(), np.flip(shape))
    dtype = np.result_type(request.dtype, image.dtype)
    seeds, bound = (_orderable(x.astype(dtype)) for x in (request.image, image))
    seeds = (ops.minimum if grows else ops.maximum)(seeds, bound)
    counted, loser = _counted(request, seeds), dtypes.extremes(bound.dtype)[not grows]
    start, walls = (masking.filled(x, counted, loser) for x in (seeds, bound))
    op = Reconstruction(window, shape, len(request.axes), grows)
    result = spread(start, walls, op, request.axes, loser)
    result = result if dtype.kind != "f" else ops.where(seeds == seeds, result, seeds)
    return request.finish(result, dtype, hidden=image)


@public_filter("filtered", "selection")
def fill_holes(image: Array, *, footprint: Array = None, **shared: Unpack[Selective]) -> Array:
    """Raise each hollow to the level at which it would overflow the image's edge.

    It is the reconstruction by erosion from outside. In a binary image, that sets the zeros which
    no path of zeros joins to the edge. A NaN, or a pixel that `mask` hides, drains like the edge.

    Parameters
    ----------
    {image}
    footprint : array of bool, optional
        The steps that such a path may take. Default: through faces, and not diagonally.
    {shared}

    References
    ----------
    Soille, "Morphological Image Analysis", 2003, section 6.3.7.

    Examples
    --------
    >>> gf.fill_holes([0, 5, 1, 2, 7, 0])
    array([0, 5, 5, 5, 7, 0])
    """
    request = Request(image, shared, footprint)
    faces = taps.squared_distances("axes", [1] * len(request.axes)) <= 1
    op = Reconstruction(*_neighbours(request, footprint, faces), len(request.axes), maximum=False)
    terrain = _orderable(request.image)
    counted, (lowest, highest) = _counted(request, terrain), dtypes.extremes(terrain.dtype)
    flood = masking.filled(ops.full(request.shape, highest, terrain.dtype), counted, lowest)
    result = spread(flood, masking.filled(terrain, counted, lowest), op, request.axes, lowest)
    return request.finish(
        result if counted is None else ops.where(counted, result, terrain), request.dtype
    )
