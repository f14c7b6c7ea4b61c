"""Refuses mistyped steps before any file is read."""

from typing import Any

from gpufilt._base import dtypes
from gpufilt._base.checks import shown
from gpufilt._graph import ops
from gpufilt._graph.values import Trace
from gpufilt._jobs.usage import UsageError
from gpufilt._pipeline.chain import Chain
from gpufilt._pipeline.operand import Operand
from gpufilt._pipeline.steps import Filter

_SIDE = 128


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
