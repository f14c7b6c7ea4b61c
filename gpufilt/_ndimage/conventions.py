"""How SciPy reads its arguments and reports mistakes."""

import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gpufilt._base import checks, limits, symbols
from gpufilt._base.borders import PADDING_MODES
from gpufilt._base.typing import Array, DType, Shape
from gpufilt._graph.primitives import Window

_MODES = {mode: mode for mode in PADDING_MODES} | {
    "grid-mirror": "reflect",
    "grid-constant": "constant",
    "grid-wrap": "wrap",
}


def per_axis(value: Any, count: int) -> list[Any]:
    """One value for each axis."""
    if isinstance(value, str) or not np.iterable(value):
        return [value] * count
    if len(listed := list(value)) != count:
        raise RuntimeError(
            f"sequence argument must have length equal to input rank: {count}, not {checks.shown(value)}"
        )
    return listed


def checked_axes(axes: Any, ndim: int) -> Shape:
    """Distinct axes, counted from the front."""
    if axes is None:
        return tuple(range(ndim))
    axes = symbols.pinned(axes)
    listed = [operator.index(axis) for axis in (axes if isinstance(axes, Iterable) else [axes])]
    for axis in listed:
        if not -ndim <= axis < ndim:
            raise ValueError(f"specified axis: {axis} is out of range")
    if len({axis % ndim for axis in listed}) < len(listed):
        raise ValueError(f"axes must be unique, not {checks.shown(axes)}")
    return tuple(axis % ndim for axis in listed)


def checked_axis(axis: int, ndim: int) -> int:
    """One axis, counted from the front."""
    return int(np.lib.array_utils.normalize_axis_index(axis, ndim))


def checked_size(size: int) -> int:
    """The length of a 1-D window."""
    if operator.index(size) < 1:
        raise RuntimeError(f"incorrect filter size: {size}")
    return operator.index(size)


def checked_mode(mode: Any) -> str:
    """One mode, under gpufilt's name for it."""
    if not isinstance(mode, str):
        raise RuntimeError(
            "A sequence of modes is not supported for a window that is not separable"
        )
    if mode not in _MODES:
        raise RuntimeError(f"boundary mode not supported: {mode!r}; use one of {', '.join(_MODES)}")
    return _MODES[mode]


def window_of(
    ndim: int,
    axes: Sequence[int],
    sizes: Sequence[int],
    origins: Sequence[Any],
    mode: str,
    cval: Any,
) -> Window:
    """The window with these sizes and origins on `axes`."""
    size, before = [1] * ndim, [0] * ndim
    for axis, n, origin in zip(axes, sizes, origins, strict=True):
        size[axis] = checks.length("the filter's size", n, limits.WINDOW_SIDE)
        before[axis] = n // 2 + operator.index(origin)
        if not 0 <= before[axis] < n:
            raise ValueError(
                f"Invalid origin {origin}; a size of {n} allows {-(n // 2)} to {(n - 1) // 2}"
            )
    fill = checks.number("cval", cval) if mode == "constant" else 0
    return Window(tuple(size), tuple(before), mode, fill, (1,) * ndim)


def masked_window(
    input: Array, name: str, mask: Array, axes: Any, origin: Any, mode: str, cval: Any
) -> tuple[Window, Array]:
    """The window of a mask over `axes`, and the mask widened to all axes.

    As in SciPy, the mask's dimensions go to the axes in ascending order.
    """
    chosen = checked_axes(axes, input.ndim)
    origins = dict(
        zip(
            chosen if len(chosen) < input.ndim else sorted(chosen),
            per_axis(origin, len(chosen)),
            strict=True,
        )
    )
    if mask.ndim != len(chosen):
        raise RuntimeError(f"{name}.ndim ({mask.ndim}) must match len(axes) ({len(chosen)})")
    if not 0 < mask.size <= limits.WINDOW_ELEMENTS:
        raise RuntimeError(
            f"{name} must have 1 to {limits.WINDOW_ELEMENTS:,} elements, not shape {mask.shape}"
        )
    window = window_of(
        input.ndim, sorted(chosen), mask.shape, [origins[a] for a in sorted(chosen)], mode, cval
    )
    return window, mask.copy().reshape(window.size)


def box(size: Any, count: int) -> Array:
    """A footprint of ones."""
    sides = [operator.index(side) for side in per_axis(size, count)]
    if math.prod(sides) > limits.WINDOW_ELEMENTS:
        raise ValueError(
            f"size={checks.shown(size)} makes a window of more than {limits.WINDOW_ELEMENTS:,} elements"
        )
    return np.ones(sides, bool)


def require_real(*dtypes: DType) -> None:
    """Refuse complex types."""
    if any(dtype.kind == "c" for dtype in dtypes):
        raise TypeError("Complex type not supported")
