"""Grey morphology, with flat or non-flat structures."""

from typing import Any, NamedTuple

import numpy as np

from gpufilt._base.host import unmasked
from gpufilt._base.typing import Array
from gpufilt._graph.values import Value
from gpufilt._ndimage import conventions as rules
from gpufilt._ndimage.calling import c_cast, entry_point, output_type
from gpufilt._ndimage.order import extreme


class _Element(NamedTuple):
    size: Any
    footprint: Any
    structure: Any
    mode: Any
    cval: Any
    origin: Any
    axes: Any

    def _extreme(self, input: Array, output: Any, maximum: bool) -> Array:
        if self.size is self.footprint is self.structure is None:
            raise ValueError("size, footprint, or structure must be specified")
        return extreme(input, *self[:3], output, *self[3:], maximum=maximum)

    def erode(self, input: Array, output: Any = None) -> Array:
        return self._extreme(input, output, False)

    def dilate(self, input: Array, output: Any = None) -> Array:
        footprint, structure = (
            None if m is None else np.flip(unmasked("the structuring element", m))
            for m in self[1:3]
        )
        count = len(rules.checked_axes(self.axes, input.ndim))
        mask = structure if footprint is None else footprint
        sides = (
            rules.per_axis(1 if self.size is None else self.size, count)
            if mask is None
            else mask.shape
        )
        origins = [
            -o - (n % 2 == 0)
            for o, n in zip(rules.per_axis(self.origin, count), sides, strict=False)
        ]
        mirrored = self._replace(
            footprint=footprint, structure=structure, origin=origins if len(origins) == count else 0
        )
        return mirrored._extreme(input, output, True)


def _difference(a: Value, b: Value, input: Value, output: Any) -> Array:
    """In the operands' own arithmetic, which wraps."""
    return c_cast(a ^ b if a.dtype == b.dtype == bool else a - b, output_type(output, input))


@entry_point
def grey_erosion(
    input: Array,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The minimum of the input minus the structure."""
    return _Element(size, footprint, structure, mode, cval, origin, axes).erode(input, output)


@entry_point
def grey_dilation(
    input: Array,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The maximum of the input plus the mirrored structure."""
    return _Element(size, footprint, structure, mode, cval, origin, axes).dilate(input, output)


@entry_point
def grey_opening(
    input: Array,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """An erosion, then a dilation."""
    element = _Element(size, footprint, structure, mode, cval, origin, axes)
    return element.dilate(element.erode(input), output)


@entry_point
def grey_closing(
    input: Array,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """A dilation, then an erosion."""
    element = _Element(size, footprint, structure, mode, cval, origin, axes)
    return element.erode(element.dilate(input), output)


@entry_point
def morphological_gradient(
    input: Array,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The dilation minus the erosion."""
    element = _Element(size, footprint, structure, mode, cval, origin, axes)
    return _difference(
        element.dilate(input), element.erode(input, output_type(output, input)), input, output
    )


@entry_point
def morphological_laplace(
    input: Array,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The dilation plus the erosion, minus twice the input."""
    element = _Element(size, footprint, structure, mode, cval, origin, axes)
    total = element.dilate(input) + element.erode(input, output_type(output, input))
    return _difference(total - input, input, input, output)


@entry_point
def white_tophat(
    input: Array,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The input minus its opening."""
    element = _Element(size, footprint, structure, mode, cval, origin, axes)
    return _difference(
        input, element.dilate(element.erode(input), output_type(output, input)), input, output
    )


@entry_point
def black_tophat(
    input: Array,
    size: Any = None,
    footprint: Any = None,
    structure: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The closing minus the input."""
    element = _Element(size, footprint, structure, mode, cval, origin, axes)
    return _difference(
        element.erode(element.dilate(input), output_type(output, input)), input, input, output
    )
