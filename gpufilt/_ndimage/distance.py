"""The Euclidean distance transform."""

import math
from typing import Any

import numpy as np

from gpufilt._base import checks
from gpufilt._base.dtypes import FLOAT64
from gpufilt._base.typing import Array
from gpufilt._graph import ops
from gpufilt._graph.primitives import Envelope
from gpufilt._ndimage import conventions as rules
from gpufilt._ndimage.calling import entry_point
from gpufilt._ndimage.complex import Complex
from gpufilt._ndimage.handed_on import HandedOn


@entry_point
def _distances(input: Array, sampling: Any, output: Any) -> Array:
    is_set = (
        (input.real != 0) | (input.imag != 0) if isinstance(input, Complex) else input.astype(bool)
    )
    is_set = is_set if is_set.ndim else ops.insert_axes(is_set, (0,))
    if output is not None and output.dtype.type is not np.float64:
        raise RuntimeError(f"distances array must be float64, not {output.dtype}")
    given = rules.per_axis(1 if sampling is None else sampling, is_set.ndim)
    steps = [checks.positive("sampling", abs(step)) for step in given]
    op = Envelope(tuple(range(is_set.ndim)), tuple(step * step for step in steps))
    squares = ops.apply(op, is_set, FLOAT64)
    # Without a zero, SciPy measures from one just before the first pixel.
    lengths = (
        (ops.position(squares, a, FLOAT64) + (a == 0)) * step for a, step in enumerate(steps)
    )
    return ops.sqrt(ops.where(squares < math.inf, squares, sum(n * n for n in lengths)))


def distance_transform_edt(
    input: Array,
    sampling: Any = None,
    return_distances: bool = True,
    return_indices: bool = False,
    distances: Any = None,
    indices: Any = None,
) -> Array:
    """The distance from each non-zero pixel to the nearest zero.

    A call with `return_indices` is handed on, because which of two zeros is taken is the library's choice.
    """
    if return_indices:
        other = HandedOn("distance_transform_edt")
        return other(input, sampling, return_distances, return_indices, distances, indices)
    if not return_distances:
        raise RuntimeError("at least one of return_distances/return_indices must be True")
    if indices is not None:
        raise RuntimeError("return_indices must be True if indices is supplied")
    if distances is not None and distances.shape != np.shape(input):
        raise RuntimeError(
            f"distances array has wrong shape: {distances.shape}, not {np.shape(input)}"
        )
    result = _distances(input, sampling, distances)
    return result if distances is None else None


distance_transform_edt.__module__ = "gpufilt.ndimage"
