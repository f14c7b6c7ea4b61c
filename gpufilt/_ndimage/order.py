"""Minimum, maximum and rank filters."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from gpufilt._base import checks, dtypes
from gpufilt._base.host import unmasked
from gpufilt._base.typing import Array, DType
from gpufilt._graph import ops
from gpufilt._graph.primitives import Extreme, NonFlat, Rank, RankRule, Window
from gpufilt._ndimage import conventions as rules
from gpufilt._ndimage.calling import c_cast, entry_point, output_type, warn


def _selected(op: Extreme | Rank, input: Array) -> Array:
    """In the input's type, or in float64 if only that can hold cval."""
    if input.ndim == 0:
        return input
    try:
        cval = dtypes.held("cval", op.window.cval, input.dtype)
    except ValueError:
        cval, input = op.window.cval, input.astype(np.float64)
    return ops.apply(op._replace(window=op.window._replace(cval=cval)), input)


def _with_cval_of(input: Array, window: Window) -> Window:
    """Under a footprint SciPy casts cval to the input's type first."""
    return window._replace(cval=c_cast(np.array([window.cval]), input.dtype).item())


def _over_box(
    input: Array,
    size: Any,
    mode: Any,
    cval: Any,
    origin: Any,
    axes: Any,
    maximum: bool,
    dtype: DType,
) -> Array:
    chosen = rules.checked_axes(axes, input.ndim)
    columns = zip(
        chosen, *(rules.per_axis(v, len(chosen)) for v in (size, origin, mode)), strict=True
    )
    passes = [
        (axis, int(n), shift, rules.checked_mode(m)) for axis, n, shift, m in columns if n > 1
    ]
    is_one_pass = len({each[-1] for each in passes}) == 1 and dtype == input.dtype
    if is_one_pass and (dtype.kind == "f" or passes[0][-1] != "constant" or cval == 0):
        groups = [passes]
    else:  # SciPy casts after each axis.
        groups = [[each] for each in passes]
    for group in groups:
        group_axes, sizes, origins, modes = zip(*group, strict=True)
        window = rules.window_of(input.ndim, group_axes, sizes, origins, modes[0], cval)
        input = c_cast(_selected(Extreme(window, None, maximum), input), dtype)
    return input


def _warn_of_size(size: Any, footprint: Any) -> None:
    if size is not None and footprint is not None:
        warn("ignoring size because footprint is set")


def extreme(
    input: Array,
    size: Any,
    footprint: Any,
    structure: Any,
    output: Any,
    mode: Any,
    cval: Any,
    origin: Any,
    axes: Any,
    *,
    maximum: bool,
) -> Array:
    """The minimum of the input minus a structure, or the maximum of the input plus one."""
    _warn_of_size(size, footprint)
    rules.require_real(input.dtype)
    target = output_type(output, input)
    rules.require_real(target)
    if footprint is None and structure is None:
        if size is None:
            raise RuntimeError("no footprint provided")
        return c_cast(_over_box(input, size, mode, cval, origin, axes, maximum, target), target)
    mask = (
        np.ones(np.shape(structure), bool)
        if footprint is None
        else unmasked("footprint", footprint).astype(bool)
    )
    if not mask.any():
        raise ValueError("All-zero footprint is not supported.")
    if structure is None and mask.all():
        return c_cast(
            _over_box(input, mask.shape, mode, cval, origin, axes, maximum, target), target
        )
    window, placed = rules.masked_window(
        input, "footprint", mask, axes, origin, rules.checked_mode(mode), cval
    )
    window = _with_cval_of(input, window)
    if structure is None:
        return c_cast(_selected(Extreme(window, placed, maximum), input), target)
    if np.shape(structure) != mask.shape:
        raise RuntimeError(
            f"structure array has incorrect shape {np.shape(structure)}, for a footprint of {mask.shape}"
        )
    heights = unmasked("structure", structure).astype(np.float64).reshape(placed.shape)
    op = NonFlat(window, placed, heights, maximum)
    return c_cast(ops.apply(op, input, dtypes.FLOAT64), target)


def _along_axis(
    input: Array,
    size: int,
    axis: int,
    output: Any,
    mode: str,
    cval: Any,
    origin: int,
    *,
    maximum: bool,
) -> Array:
    axis, size = rules.checked_axis(axis, input.ndim), rules.checked_size(size)
    rules.window_of(input.ndim, [axis], [size], [origin], rules.checked_mode(mode), cval)
    return extreme(input, size, None, None, output, mode, cval, origin, axis, maximum=maximum)


def _ranked(
    input: Array,
    choose: Callable[[int], int],
    size: Any,
    footprint: Any,
    output: Any,
    mode: Any,
    cval: Any,
    origin: Any,
    axes: Any,
) -> Array:
    _warn_of_size(size, footprint)
    rules.require_real(input.dtype)
    if footprint is None and size is None:
        raise RuntimeError("no footprint or filter size provided")
    count = len(rules.checked_axes(axes, input.ndim))
    mask = (
        rules.box(size, count)
        if footprint is None
        else unmasked("footprint", footprint).astype(bool)
    )
    window, placed = rules.masked_window(input, "footprint", mask, axes, origin, "nearest", 0)
    values = int(placed.sum())
    if not -values <= (rank := choose(values)) < values:
        raise RuntimeError(f"rank not within filter footprint size: {rank}, for {values} values")
    if rank % values in (0, values - 1):
        return extreme(
            input, None, mask, None, output, mode, cval, origin, axes, maximum=rank % values > 0
        )
    target, mode = output_type(output, input), rules.checked_mode(mode)
    window = _with_cval_of(
        input,
        window._replace(mode=mode, cval=checks.number("cval", cval) if mode == "constant" else 0),
    )
    return c_cast(
        _selected(Rank(window, None if placed.all() else placed, RankRule(None, rank)), input),
        target,
    )


@entry_point
def minimum_filter(
    input: Array,
    size: Any = None,
    footprint: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The minimum over a box or a footprint."""
    return extreme(input, size, footprint, None, output, mode, cval, origin, axes, maximum=False)


@entry_point
def minimum_filter1d(
    input: Array,
    size: int,
    axis: int = -1,
    output: Any = None,
    mode: str = "reflect",
    cval: Any = 0.0,
    origin: int = 0,
) -> Array:
    """The minimum along one axis."""
    return _along_axis(input, size, axis, output, mode, cval, origin, maximum=False)


@entry_point
def maximum_filter(
    input: Array,
    size: Any = None,
    footprint: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The maximum over a box or a footprint."""
    return extreme(input, size, footprint, None, output, mode, cval, origin, axes, maximum=True)


@entry_point
def maximum_filter1d(
    input: Array,
    size: int,
    axis: int = -1,
    output: Any = None,
    mode: str = "reflect",
    cval: Any = 0.0,
    origin: int = 0,
) -> Array:
    """The maximum along one axis."""
    return _along_axis(input, size, axis, output, mode, cval, origin, maximum=True)


@entry_point
def median_filter(
    input: Array,
    size: Any = None,
    footprint: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The median over a box or a footprint."""
    return _ranked(
        input, lambda count: count // 2, size, footprint, output, mode, cval, origin, axes
    )


@entry_point
def rank_filter(
    input: Array,
    rank: int,
    size: Any = None,
    footprint: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The value of one rank over a box or a footprint."""
    return _ranked(
        input, lambda _: operator.index(rank), size, footprint, output, mode, cval, origin, axes
    )


@entry_point
def percentile_filter(
    input: Array,
    percentile: float,
    size: Any = None,
    footprint: Any = None,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """A percentile over a box or a footprint."""
    if not -100 <= percentile <= 100:
        raise RuntimeError(f"invalid percentile {percentile}; it must be from -100 to 100")
    rule = RankRule(float(percentile + 100 if percentile < 0 else percentile))
    return _ranked(input, rule.among, size, footprint, output, mode, cval, origin, axes)
