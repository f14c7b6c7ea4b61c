"""The lower envelope of parabolas, as its definition."""

import math

from gpufilt._base import borders, dtypes
from gpufilt._base.arrays import along, namespace
from gpufilt._base.typing import Array, DType
from gpufilt._graph import primitives as p


def envelope(op: p.Envelope, image: Array, dtype: DType) -> Array:
    """Along each axis in turn, every pixel is tried against those at each distance."""
    xp, values = namespace(image), dtypes.cast(namespace(image), image, dtypes.FLOAT64)
    if dtypes.of(image).kind == "b":
        values = xp.where(image, xp.full_like(values, math.inf), values)
    values = -values if op.maximum else values
    for axis, curvature in zip(op.axes, op.curvatures, strict=True):
        length = values.shape[axis]
        spans = [(-n, 2 * n) if a == axis else (0, n) for a, n in enumerate(values.shape)]
        padded = borders.extended(values, spans, "constant", math.inf)
        for step in range(1, length):
            before, after = (
                padded[along(axis, slice(length + s, 2 * length + s))] for s in (-step, step)
            )
            values = xp.minimum(values, xp.minimum(before, after) + curvature * step * step)
    values = xp.sqrt(values) if op.root else -values if op.maximum else values + 0
    return dtypes.cast(xp, values, dtype)
