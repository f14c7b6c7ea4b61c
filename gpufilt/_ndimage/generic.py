"""Sums over the axes of a derivative that the caller gives, which is called with arrays."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from gpufilt._base import arrays
from gpufilt._base.typing import Array
from gpufilt._devices import on_device_of
from gpufilt._ndimage import conventions as rules
from gpufilt._ndimage.calling import as_array, is_array


def _over_axes(
    input: Any,
    derivative: Callable[..., Array],
    output: Any,
    mode: Any,
    cval: Any,
    extra: Sequence[Any],
    keywords: Mapping[str, Any] | None,
    axes: Any,
    *,
    squared: bool,
) -> Array:
    input = as_array(input)
    if is_array(output) and output.shape != input.shape:
        raise RuntimeError(
            f"output shape not correct: {output.shape}, for an input of {input.shape}"
        )
    dtype = (
        output.dtype if is_array(output) else np.dtype(input.dtype if output is None else output)
    )
    chosen, xp = rules.checked_axes(axes, input.ndim), arrays.namespace(input)
    with on_device_of(input):
        total = xp.zeros(input.shape, dtype=dtype) if chosen else input.astype(dtype)
        modes = rules.per_axis(mode, len(chosen))
        for index, (axis, border) in enumerate(zip(chosen, modes, strict=True)):
            # As in SciPy, the first call fills an array, and the others are given its type.
            target = dtype if index else total
            part = derivative(input, axis, target, border, cval, *extra, **(keywords or {}))
            if index:
                total += part * part if squared else part
            elif squared:
                total *= total
        if squared and chosen:
            np.sqrt(total, out=total, casting="unsafe")
        if not is_array(output):
            return total
        output[...] = total
    return output


def generic_laplace(
    input: Array,
    derivative2: Callable[..., Array],
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    extra_arguments: Sequence[Any] = (),
    extra_keywords: Mapping[str, Any] | None = None,
    *,
    axes: Any = None,
) -> Array:
    """The sum of ``derivative2(input, axis, output, mode, cval)`` over the axes."""
    return _over_axes(
        input, derivative2, output, mode, cval, extra_arguments, extra_keywords, axes, squared=False
    )


def generic_gradient_magnitude(
    input: Array,
    derivative: Callable[..., Array],
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    extra_arguments: Sequence[Any] = (),
    extra_keywords: Mapping[str, Any] | None = None,
    *,
    axes: Any = None,
) -> Array:
    """The Euclidean length of ``derivative(input, axis, output, mode, cval)`` over the axes."""
    return _over_axes(
        input, derivative, output, mode, cval, extra_arguments, extra_keywords, axes, squared=True
    )


generic_laplace.__module__ = generic_gradient_magnitude.__module__ = "gpufilt.ndimage"
