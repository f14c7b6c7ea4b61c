"""Whether two engines' results agree as closely as the stated accuracy implies."""

from typing import Any

import numpy as np

from gpufilt._devices import to_numpy

_TOLERANCES = {2: 1e-3, 4: 1e-5, 8: 1e-12}


def disagreement(result: Any, expected: Any, image: Any, *, exact: bool = False) -> str | None:
    """What is wrong with a result, or None. Floats may differ in proportion to the image's values."""
    if isinstance(expected, list | tuple):
        if len(result) != len(expected):
            return f"{len(result)} arrays, not {len(expected)}"
        faults = (
            disagreement(*pair, image, exact=exact) for pair in zip(result, expected, strict=True)
        )
        return next(filter(None, faults), None)
    result, expected = to_numpy(result), to_numpy(expected)
    if (result.dtype, result.shape) != (expected.dtype, expected.shape):
        return f"{result.dtype} of shape {result.shape}, not {expected.dtype} of shape {expected.shape}"
    wrong = (result != expected) & ~((result != result) & (expected != expected))
    if not exact and result.dtype.kind != "b":
        values = np.concatenate(
            [np.ravel(to_numpy(array)) for array in (image, expected)], dtype=np.float64
        )
        scale = np.abs(values[np.isfinite(values)]).max(initial=0)
        allowed = (
            _TOLERANCES[result.itemsize] * scale
            if result.dtype.kind == "f"
            else 1 + _TOLERANCES[8] * scale
        )
        with np.errstate(all="ignore"):
            wrong &= ~(np.abs(result.astype(np.float64) - expected) <= allowed)
    if not wrong.any():
        return None
    first = tuple(np.argwhere(wrong)[0].tolist())
    return f"{wrong.sum():,} of {wrong.size:,} values differ, first at {first}: {result[first]}, not {expected[first]}"
