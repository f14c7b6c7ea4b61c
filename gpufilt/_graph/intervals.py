"""The least and the greatest value of each pointwise function, from those of its operands."""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

Interval = tuple[float, float]
ANYTHING: Interval = (-math.inf, math.inf)

# These never turn back, so their extremes are at the corners of their operands' intervals.
_MONOTONIC = frozenset(
    {"add", "subtract", "multiply", "negative", "minimum", "maximum", "copysign"}
    | {"floor", "ceil", "trunc", "rint", "exp", "expm1", "sinh", "tanh", "arctan", "arcsinh"}
)
# So do these, within their domains.
_DOMAINS: dict[str, Interval] = {
    **dict.fromkeys(("sqrt", "log", "log2", "log10"), (0, math.inf)),
    **dict.fromkeys(("arcsin", "arccos", "arctanh"), (-1, 1)),
    "log1p": (-1, math.inf),
    "arccosh": (1, math.inf),
}
_FIXED: dict[str, Interval] = {"sin": (-1, 1), "cos": (-1, 1), "arctan2": (-math.pi, math.pi)}


def hull(intervals: Iterable[Interval]) -> Interval:
    """The least interval that holds them all."""
    lows, highs = zip(*intervals, strict=True)
    return min(lows), max(highs)


def clipped(interval: Interval, bounds: Interval) -> Interval:
    """With each end moved into the bounds."""
    low, high = (min(max(end, bounds[0]), bounds[1]) for end in interval)
    return low, high


def holds(outer: Interval, inner: Interval) -> bool:
    """Whether one lies within the other."""
    return outer[0] <= inner[0] and inner[1] <= outer[1]


def magnitudes(interval: Interval) -> Interval:
    """Of the absolute values."""
    low, high = interval
    return max(low, -high, 0), max(high, -low)


def _at_corners(name: str, operands: Sequence[Interval]) -> Interval:
    corners = np.array(list(itertools.product(*operands)), float)
    with np.errstate(all="ignore"):
        values = getattr(np, name)(*corners.T)
    if name == "multiply":  # Zero times a value of any size.
        values = np.where(np.isnan(values), 0, values)
    if np.isnan(values).any():
        return ANYTHING
    return float(values.min()), float(values.max())


def of(name: str, operands: Sequence[Interval]) -> Interval:
    """For the `Pointwise` of this name, if nothing wraps round."""
    first, last = operands[0], operands[-1]
    if name in _MONOTONIC:
        return _at_corners(name, [magnitudes(first), last] if name == "copysign" else operands)
    if name in _DOMAINS:
        return _at_corners(name, [clipped(first, _DOMAINS[name])])
    match name:
        case "cast" | "convert":
            return first
        case "where":
            return hull(operands[1:])
        case "absolute":
            return magnitudes(first)
        case "hypot" | "cosh":
            return _at_corners(name, list(map(magnitudes, operands)))
        case "divide" | "floor_divide" if last[0] > 0 or last[1] < 0:
            return _at_corners(name, operands)
        case "power" if first[0] >= 0:
            return _at_corners(name, operands)
        case "remainder":
            return hull([last, (0, 0)])
    return _FIXED.get(name, ANYTHING)
