"""How the C++ stages see an array: as rows of pixels."""

import math
from functools import lru_cache

from gpufilt._base.typing import Shape
from gpufilt._engines.compiled.layout import Layout, layout_of
from gpufilt._graph import primitives as p

SHORT_AXES = 64  # As in region.hpp.


@lru_cache(maxsize=256)
def row_axis(shape: Shape) -> int:
    """Where a row starts: at the last long axis, with the short ones, such as channels, after it."""
    return next((a for a in range(len(shape) - 1, 0, -1) if math.prod(shape[a:]) > SHORT_AXES), 0)


def layout(shape: Shape, window: p.Window) -> Layout:
    """The kernels step over any axes that lie between the filtered ones."""
    return _layout(shape, window._replace(cval=0) if window.cval else window)


@lru_cache(maxsize=256)
def _layout(shape: Shape, window: p.Window) -> Layout:
    filtered = window.axes
    after = filtered[-1] + 1 if filtered else 0
    order = (*(a for a in range(after) if a not in filtered), *filtered, *range(after, len(shape)))
    found = layout_of(tuple(shape[a] for a in order), window.transposed(order), SHORT_AXES)
    return found._replace(axes=tuple(None if a is None else order[a] for a in found.axes))
