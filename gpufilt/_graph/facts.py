"""What is known of a file's pixels besides their values. It travels with a traced value.

`gaps`, `gains` and `ranges` have the rule for each primitive, and `arithmetic` applies them to a
user's operators. What a whole filter does with these facts is in `_calls/facts`.
"""

from typing import NamedTuple

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.typing import DType
from gpufilt._graph import conversions, ufuncs
from gpufilt._graph.intervals import Interval
from gpufilt._graph.nodes import Node
from gpufilt._graph.ranges import Estimate

_BRIGHTENING = 4
_ROUNDED_WEIGHTS = 1.05


class Gaps(NamedTuple):
    """`present` has the value's shape, and is None while nothing is missing.

    A filter's `cval` is missing too, if it is NaN or `nodata`.
    """

    present: Node | None
    nodata: float | None


class Opacity(NamedTuple):
    """The last channel along `axis`, which counts from the end, stands for opacity.

    Arithmetic on colours changes that channel too, so `plane` keeps the true one. It has length 1
    along the axis, and is opaque at its own type's white.
    """

    axis: int
    plane: Node
    has_holes: bool  # Whether a pixel may be wholly transparent.


class Units(NamedTuple):
    """What the values mean. `black` and `white` are the file's, until a step sets others."""

    black: float
    white: float
    estimate: Estimate  # Of the least and the greatest value.
    gain: float | None = 1.0  # What has become of a constant, if that is known.
    # The gain that a file's own scale and offset must follow; None once those have no meaning.
    calibration: float | None = 1.0
    is_selected: bool = True  # Whether each value is still one of the file's, as an index must be.

    @classmethod
    def between(cls, black: float, white: float) -> "Units":
        """Those of a picture that nothing has been done to."""
        return cls(black, white, Estimate.between(black, white))

    @property
    def keeps_scale(self) -> bool:
        """Whether the value is still a picture between `black` and `white`."""
        if self.gain is None:
            return False
        # A formula's small factor brightens or darkens. A large one, such as 1 / 255, is a new unit.
        slack = _BRIGHTENING if self.calibration == 1 else _ROUNDED_WEIGHTS
        return 1 / slack < self.gain < slack

    @property
    def span(self) -> Interval:
        """Black and white, in the value's present scale."""
        if self.keeps_scale or not self.gain:
            return self.black, self.white
        return self.black * abs(self.gain), self.white * abs(self.gain)


class Facts(NamedTuple):
    """Each is None if the file has no such thing."""

    gaps: Gaps | None = None
    opacity: Opacity | None = None
    units: Units | None = None


def opacity_as(plane: Node, dtype: DType, source: DType | None = None) -> Node:
    """Opacity in another type. It is now opaque at the white of `source`, or of its own type."""
    source = plane.dtype if source is None else source
    if dtypes.white(source) == dtypes.white(dtype):
        return conversions.convert(plane, dtype)
    real = conversions.convert(plane, dtypes.working(source, dtype))
    share = ufuncs.apply(np.divide, [real, float(dtypes.white(source))])
    scaled = ufuncs.apply(np.multiply, [share, float(dtypes.white(dtype))])
    return conversions.convert(scaled, dtype)
