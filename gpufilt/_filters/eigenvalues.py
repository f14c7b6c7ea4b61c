"""The eigenvalues of a symmetric 2 x 2 or 3 x 3 matrix at each pixel, in closed form."""

import functools
import math
import operator
from collections.abc import Mapping, Sequence

import numpy as np

from gpufilt._base import dtypes
from gpufilt._graph import ops
from gpufilt._graph.values import Value

Matrix = Mapping[tuple[int, int], Value]  # The entries with row <= column.
_ROOT_3 = math.sqrt(3)
# A cubic that is within 5e-5 of cos(acos(c) / 3) from 0 to 1, highest power first.
_THIRD_ANGLE = (0.00932, -0.040691, 0.16533, 0.866066)


def dot(a: Sequence[Value], b: Sequence[Value]) -> Value:
    """The sum of products."""
    return functools.reduce(operator.add, map(operator.mul, a, b))  # type: ignore[no-any-return]


def _of_2_by_2(matrix: Matrix) -> list[Value]:
    a, d = matrix[0, 0] * 0.5, matrix[1, 1] * 0.5
    radius = ops.hypot(a - d, matrix[0, 1])
    return [a + d + radius, a + d - radius]


def _cosine_of_a_third(cosine: Value) -> Value:
    """Newton's method on cos 3t = 4 cos^3 t - 3 cos t. Each step doubles the digits."""
    x = cosine * _THIRD_ANGLE[0] + _THIRD_ANGLE[1]
    for coefficient in _THIRD_ANGLE[2:]:
        x = x * cosine + coefficient
    for _ in range(2 if cosine.dtype == dtypes.FLOAT64 else 1):
        square = x * x
        x = (square * x * 8 + cosine) / (square * 12 - 3)
    return x  # type: ignore[no-any-return]


def _of_3_by_3(matrix: Matrix) -> list[Value]:
    """The trigonometric solution.

    The roots are mean + radius * cos(t + k * 120 degrees). The usual arccosine of the determinant
    loses half its digits where two of them meet, as along every tube. But 3t is also the angle
    between the traceless parts of the matrix and of its square, whose sine is found directly.
    """
    xx, yy, zz = (matrix[i, i] for i in range(3))
    mean = (xx + yy + zz) * (1 / 3)
    # The traceless part in orthonormal coordinates, over root 2, and scaled so that squares are safe.
    parts = [(xx - yy) * 0.5, (mean - zz) * (_ROOT_3 / 2), matrix[0, 1], matrix[0, 2], matrix[1, 2]]
    tiny = float(np.finfo(mean.dtype).tiny)
    scale = functools.reduce(operator.add, map(abs, parts))
    inverse = 1 / (scale + tiny)
    u, v, p, q, r = own = [part * inverse for part in parts]
    qq, rr, twice_v, wide_u, wide_p = q * q, r * r, v + v, u * _ROOT_3, p * _ROOT_3
    squared = [
        twice_v * u + (qq - rr) * (_ROOT_3 / 2),
        u * u - v * v + p * p - (qq + rr) * 0.5,
        twice_v * p + q * r * _ROOT_3,
        (wide_u - v) * q + wide_p * r,
        wide_p * q - (wide_u + v) * r,
    ]
    norm_squared = dot(own, own) + tiny
    norm, along = ops.sqrt(norm_squared), dot(squared, own) / norm_squared
    across = [entry - along * part for entry, part in zip(squared, own, strict=True)]
    cosine = _cosine_of_a_third(abs(along) / norm)
    sine = ops.sqrt(dot(across, across)) / (norm_squared * (cosine * cosine * 4 - 1))
    radius = ops.where(along < 0, -norm, norm) * scale
    # One root stands apart, on the side of that sign, and the others lie either side of `centre`.
    half_way, gap = radius * cosine * (1 / _ROOT_3), radius * sine
    centre = mean - half_way
    lone, middle, other = mean + (half_way + half_way), centre + gap, centre - gap
    return [ops.maximum(lone, other), middle, ops.minimum(lone, other)]


def eigenvalues(matrix: Matrix) -> list[Value]:
    """The largest first."""
    return _of_3_by_3(matrix) if (2, 2) in matrix else _of_2_by_2(matrix)
