"""Complex arrays, which graphs do not have, as two real ones."""

import dataclasses

import numpy as np

from gpufilt._base.typing import DType, Shape
from gpufilt._graph import ops
from gpufilt._graph.values import Value


@dataclasses.dataclass(frozen=True)
class Complex:
    """Its parts have one shape and one float type."""

    real: Value
    imag: Value

    @property
    def dtype(self) -> DType:
        """The complex type."""
        return np.promote_types(self.real.dtype, np.complex64)

    @property
    def shape(self) -> Shape:
        """The length of each axis."""
        return self.real.shape

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return self.real.ndim

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other: "Complex") -> "Complex":
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Complex(a * c - b * d, a * d + b * c)

    def sqrt(self) -> "Complex":
        """The principal root. The smaller part comes from the larger, so nothing cancels."""
        larger = ops.sqrt((ops.hypot(self.real, self.imag) + abs(self.real)) / 2)
        smaller = abs(self.imag) / ops.where(larger > 0, 2 * larger, 1)
        real, imag = (
            ops.where(self.real >= 0, *pair) for pair in ((larger, smaller), (smaller, larger))
        )
        return Complex(real, ops.copysign(imag, self.imag))
