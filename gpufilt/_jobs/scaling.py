"""Which of a float result's values become black and white in a format that holds only integers."""

import math

import numpy as np

from gpufilt._base import deferred
from gpufilt._files import gaps
from gpufilt._files.conversion import Range
from gpufilt._files.image import Image, colors_of
from gpufilt._graph.facts import Units

_OVERSHOOT = 1.25  # Values this far beyond a range are taken to be meant for it.


def _rounded_up(value: float) -> float:
    """To four digits or a whole number, so that the range that is stated is the range that is used."""
    unit = 10.0 ** min(math.floor(math.log10(value)) - 3, 0)
    return round(math.ceil(value / unit * (1 - 1e-6)) * unit, 12)


def known(units: Units) -> Range | None:
    """The range for any input of the file's type, if the steps have one. It is symmetric if signed."""
    if units.keeps_scale:
        return units.span
    low, high = units.estimate.bounds()
    if not (math.isfinite(low) and math.isfinite(high)):
        return None
    peak = _rounded_up(max(high, -low) or 1)
    return (-peak if low < -1e-4 * peak else 0.0), peak


def guessed(result: Image, white: float) -> Range:
    """The first of 1, the input's white and that times 2, 4, 8... that suits the values.

    Such coarse steps give most files of a batch the same range.
    """
    low, high = 0.0, 0.0
    for (values,) in deferred.parts(result.array.ndim, colors_of(result)):
        counted = values[np.isfinite(values) & gaps.present_in(values, result.nodata)]
        low, high = float(counted.min(initial=low)), float(counted.max(initial=high))
    needed = max(high, -low) / _OVERSHOOT
    peak = 1.0 if needed <= 1 else white * 2 ** max(math.ceil(math.log2(needed / white)), 0)
    return (-peak if -low > high * (_OVERSHOOT - 1) else 0.0), peak
