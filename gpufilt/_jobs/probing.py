"""What can be learnt about a pipeline before, or apart from, any file."""

import math
from typing import Any

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.checks import shown
from gpufilt._base.typing import Array
from gpufilt._files.conversion import Range, type_range
from gpufilt._graph import ops
from gpufilt._graph.values import Trace
from gpufilt._jobs.usage import UsageError
from gpufilt._pipeline.chain import Chain
from gpufilt._pipeline.operand import Operand
from gpufilt._pipeline.steps import Filter

_SIDE = 128
_VOLUME_SIDE = 32


def check_steps(given: list[Any], chain: Chain) -> None:
    """Refuse a step whose arguments suit no kind of image. Its graph shows that, without pixels."""
    kinds = [
        Operand(ops.full((_SIDE,) * ndim + colors, 0, dtype), -1 if colors else None)
        for colors in ((3,), ())
        for ndim in (2, 3, 1, 4, 5)
        for dtype in (dtypes.UINT8, dtypes.FLOAT64)
    ]
    has_pyramid = False
    for text, step in zip(given, chain.steps, strict=True):
        if not isinstance(step, Filter):
            has_pyramid = True  # For all that is known of a function.
            continue
        entry = step.entry
        if not entry.images and not has_pyramid:
            raise UsageError(
                f"in step {shown(text)}: {step.name} must follow a step that makes a pyramid"
            )
        has_pyramid = entry.leaves_several(has_pyramid)
        if step.fits_one_size:
            continue
        errors = []
        for kind in kinds:
            try:
                with Trace():
                    step([kind], {})
                break
            except (ValueError, TypeError) as error:
                errors.append(error)
        else:
            raise UsageError(f"in step {shown(text)}: {errors[0]}")


def _rounded_up(value: float) -> float:
    """To four digits or a whole number, so that the range that is stated is the range that is used."""
    unit = 10.0 ** min(math.floor(math.log10(value)) - 3, 0)
    return round(math.ceil(value / unit * (1 - 1e-6)) * unit, 12)


def result_range(chain: Chain, like: Operand) -> Range:
    """The range of a pipeline's float results, for any input of a type; symmetric if signed.

    A linear filter peaks on the signs of its own mask, and small nonlinear ones on black and
    white noise or steps. `like` gives the axes; its array is only asked for its shape and type.
    """
    dtype = like.array.dtype
    black, white = (0, like.maximum) if like.maximum else type_range(dtype)
    if any(step.fits_one_size for step in chain.filters):
        return -white, white
    shape, channel = like.array.shape[like.batch :], like.channel_axis
    axes = [
        a - like.batch
        for a in like.keywords()["axes"] or range(len(shape))
        if channel is None or a - like.batch != channel % len(shape)
    ]
    side = _SIDE if len(axes) < 3 else _VOLUME_SIDE if len(axes) == 3 else 8
    plain = tuple(side if axis in axes else 1 for axis in range(len(shape)))
    repeats = [
        shape[a] - bool(like.alpha) if channel is not None and a == channel % len(shape) else 1
        for a in range(len(shape))
    ]

    def results(is_white: Array) -> list[Array]:
        image = np.tile(np.where(is_white, np.array(white, dtype), np.array(black, dtype)), repeats)
        operands = chain.apply({}, like._replace(array=image, batch=0, alpha=False, lineage=None))
        return [operand.array for operand in operands if operand.array.dtype.kind == "f"]

    noise = np.random.default_rng(0).random(plain) < 0.5
    blocks = noise[np.ix_(*(np.arange(n) // 16 for n in plain))]
    impulse = np.zeros(plain, bool)
    impulse[tuple(n // 2 for n in plain)] = True
    patterns = [noise, blocks, impulse, ~impulse, impulse | True]
    for response, background in zip(results(impulse)[:3], results(impulse & False), strict=False):
        if response.shape == tuple(np.multiply(plain, repeats)):
            rises = np.flip(response > background)[tuple(map(slice, plain))]
            patterns += [rises, ~rises]
    values = np.concatenate(
        [[0.0], *(result.ravel() for pattern in patterns for result in results(pattern))]
    )
    low, high = (float(extreme(values[np.isfinite(values)])) for extreme in (np.min, np.max))
    peak = _rounded_up(max(high, -low) or 1)
    return (-peak if low < -1e-4 * peak else 0.0), peak
