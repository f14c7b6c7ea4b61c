"""How the C++ stages see an array: as rows of pixels."""

import math

from gpufilt._base.typing import Shape
from gpufilt._engines.compiled.layout import Layout, layout_of
from gpufilt._graph import nodes
from gpufilt._graph import primitives as p

SHORT_AXES = 64  # As in region.hpp.


class Shapes:
    """The distinct shapes in a pass, which is all of it that a new size changes."""

    def __init__(self, own: Shape) -> None:
        self.listed: tuple[Shape, ...] = (own,)
        self._places = {nodes.key_of(own): 0}

    def place_of(self, shape: Shape) -> int:
        """Among them."""
        place = self._places.setdefault(nodes.key_of(shape), len(self.listed))
        if place == len(self.listed):
            self.listed += (shape,)
        return place


def row_axis(shape: Shape) -> int:
    """Where a row starts: at the last long axis, with the short ones, such as channels, after it."""
    elements = 1
    for axis in range(len(shape) - 1, 0, -1):
        elements *= shape[axis]
        if elements > SHORT_AXES:
            return axis
    return 0


def is_level(operand: Shape, shape: Shape) -> bool:
    """Whether an operand that is broadcast to a shape has one value for each of its rows."""
    return bool(math.prod(operand[row_axis(shape) :]) == 1)


def layout(shape: Shape, window: p.Window) -> Layout:
    """The kernels step over any axes that lie between the filtered ones."""
    filtered = window.axes
    after = filtered[-1] + 1 if filtered else 0
    order = (*(a for a in range(after) if a not in filtered), *filtered, *range(after, len(shape)))
    found = layout_of(tuple(shape[a] for a in order), window.transposed(order), SHORT_AXES)
    return found._replace(axes=tuple(None if a is None else order[a] for a in found.axes))
