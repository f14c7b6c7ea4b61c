"""The primitives: descriptions of work that every engine can do.

Windows, masks and footprints here span all of the array's axes, with length 1 on those that
are not filtered. A footprint of None is the window's whole box.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpufilt._base import symbols
from gpufilt._base.rounding import ceil_div
from gpufilt._base.typing import Footprint, Shape, Weights

# A sum this close to a whole number is truncated to that number, so that flat regions stay flat.
NUDGE = 1e-9


class Window(NamedTuple):
    """Output i sees `size` inputs from i * step - before on; `valid` starts at i instead.

    Only a lowered `Polyphase` has a step beyond 1.
    """

    size: Shape
    before: Shape
    mode: str
    cval: float
    step: Shape

    @classmethod
    def single(cls, ndim: int) -> "Window":
        """The window of one pixel."""
        return cls((1,) * ndim, (0,) * ndim, "nearest", 0, (1,) * ndim)

    @property
    def after(self) -> Shape:
        """How far the window reaches past its anchor."""
        return tuple(n - 1 - b for n, b in zip(self.size, self.before, strict=True))

    @property
    def lead(self) -> Shape:
        """How far the first output's window starts before the image."""
        return (0,) * len(self.size) if self.mode == "valid" else self.before

    @property
    def axes(self) -> Shape:
        """The axes along which something happens."""
        return tuple(a for a, n in enumerate(self.size) if n > 1 or self.step[a] > 1)

    def output_shape(self, shape: Shape) -> Shape:
        """The result's shape for an input of this one."""
        if self.mode == "valid":
            return tuple(max(n - k + 1, 0) for n, k in zip(shape, self.size, strict=True))
        if max(self.step) == 1:
            return tuple(shape)
        return tuple(map(ceil_div, shape, self.step))

    def mirrored(self) -> "Window":
        """The window turned about its anchor."""
        return self._replace(before=self.after)

    def transposed(self, order: Shape) -> "Window":
        """The window for an array whose axes are put in this order."""
        size, before, step = (
            tuple(v[a] for a in order) for v in (self.size, self.before, self.step)
        )
        return self._replace(size=size, before=before, step=step)

    def with_last_axis(self) -> "Window":
        """The window for an array with one more axis, which is not filtered."""
        return self._replace(size=(*self.size, 1), before=(*self.before, 0), step=(*self.step, 1))

    def restricted(self, axes: Shape) -> "Window":
        """The window along these axes alone."""

        def only(values: Shape, neutral: int) -> Shape:
            return tuple(v if axis in axes else neutral for axis, v in enumerate(values))

        return self._replace(
            size=only(self.size, 1), before=only(self.before, 0), step=only(self.step, 1)
        )


class Term(NamedTuple):
    """scale x the outer product of one mask per axis; None where the window has length 1."""

    masks: tuple[Weights | None, ...]
    scale: float = 1.0


class Separable(NamedTuple):
    """combine(terms) + keep x pixel + offset. Terms add up, or give their Euclidean length."""

    window: Window
    terms: tuple[Term, ...]
    magnitude: bool = False
    keep: float = 0.0
    offset: float = 0.0
    skip_zeros: bool = False  # Zero weights are no part of the window, and pass no NaN on.
    precise: bool = False  # Compute in float64 whatever the types.
    local_error: bool = True  # As in `Dense`, and so is `truncated`.
    truncated: bool = False

    @property
    def is_one_mask(self) -> bool:
        """Whether it is one mask along one axis, and no more."""
        return len(self.window.axes) == len(self.terms) == 1 and not (self.magnitude or self.keep)

    @property
    def mask(self) -> Weights:
        """That one mask, with its scale."""
        (term,) = self.terms
        return next(mask for mask in term.masks if mask is not None) * term.scale


class Dense(NamedTuple):
    """Correlation with any weights, plus an offset. Zero weights are no part of the window."""

    window: Window
    weights: Weights
    offset: float = 0.0
    local_error: bool = False  # Rounding may come from the window's own values alone.
    truncated: bool = False  # An integer result is `ops.truncated` of the float64 one.


class Weighted(NamedTuple):
    """Correlation with weights that are a second operand, so that a plan need not know them.

    Either they are a `Dense` mask that is on a GPU already, for the cuda engine alone and never in
    mode `shrink`. Or, if it `is_per_image`, they are a table of shape (batch, 1, entries). A row has
    the masks of a `Separable` for the window's two axes, its `keep`, and a zero. The window is then
    centred, and not `valid`.
    """

    window: Window
    offset: float = 0.0
    local_error: bool = False
    truncated: bool = False
    skip_zeros: bool = True
    is_per_image: bool = False


class Phases(NamedTuple):
    """Along one axis, output i weighs the inputs from (start + i * step) // period on.

    `weights` has a mask for each phase, which is i % period. Each mask sums to 1.
    """

    start: int
    step: int
    weights: Weights

    @property
    def period(self) -> int:
        """How many masks there are."""
        return int(self.weights.shape[0])

    @property
    def taps(self) -> int:
        """The length of each."""
        return self.weights.shape[1]  # type: ignore[no-any-return]

    @property
    def middle(self) -> int:
        """The `start` of the windows' middles."""
        return self.start + (self.taps - 1) * self.period // 2

    def first_inputs(self, count: int) -> NDArray[np.intp]:
        """Of so many outputs."""
        return (self.start + np.arange(count) * self.step) // self.period

    def reach(self, first: int, stop: int) -> tuple[int, int]:
        """The indices that a range of outputs reads, which may lie outside."""
        low, high = ((self.start + i * self.step) // self.period for i in (first, stop - 1))
        return low, high + self.taps


class Polyphase(NamedTuple):
    """Resampling by any ratio, along each axis that has phases. Zero weights are no part of the window.

    Its node says how many outputs there are.
    """

    axes: tuple[Phases | None, ...]
    mode: str
    cval: float = 0

    @property
    def resampled_axes(self) -> Shape:
        """Those that have phases."""
        return tuple(axis for axis, own in enumerate(self.axes) if own)

    @property
    def window(self) -> Window:
        """About what one output sees."""
        size = tuple(own.taps if own else 1 for own in self.axes)
        cval = self.cval if self.mode == "constant" else 0
        return Window(size, tuple(n // 2 for n in size), self.mode, cval, (1,) * len(size))


class BoxMean(NamedTuple):
    """The mean of the window, plus an offset."""

    window: Window
    offset: float = 0.0
    precise: bool = False
    truncated: bool = False


class BoxVariance(NamedTuple):
    """The variance of the window, or its `root`, in a float type. It is exactly 0 where that is flat.

    The node's type is as wide as the operand needs, and the mode is never `shrink`.
    """

    window: Window
    root: bool = False


class Extreme(NamedTuple):
    """The minimum or maximum over a footprint. An empty window gives the neutral value.

    With a `channel` axis, it is the whole pixel that `whole_pixels` chooses.
    """

    window: Window
    footprint: Footprint | None
    maximum: bool
    omit_nan: bool = False
    channel: int | None = None


class RankRule(NamedTuple):
    """Which rank to take, for windows that borders or NaN leave with fewer values."""

    percentile: float | None
    rank: int = 0  # Used without a percentile; negative counts from the top.

    def for_counts(self, counts: NDArray[np.int64]) -> NDArray[np.int32]:
        """The rank among each number of values."""
        if self.percentile is not None:
            ranks = (counts * self.percentile / 100).astype(np.int64)
        else:
            ranks = np.full_like(counts, self.rank) + (counts if self.rank < 0 else 0)
        return np.maximum(np.minimum(ranks, counts - 1), 0).astype(np.int32)

    def table(self, count: int) -> NDArray[np.int32]:
        """The rank for each number of values from 0 to `count`."""
        return self.for_counts(np.arange(count + 1))

    def among(self, count: int) -> int:
        """The rank in a full window."""
        return symbols.call(RankRule._among, self, count)

    def _among(self, count: int) -> int:
        if self.percentile is not None:
            rank = int(count * self.percentile / 100)
        else:
            rank = self.rank + count if self.rank < 0 else self.rank
        return max(min(rank, count - 1), 0)


class Rank(NamedTuple):
    """An order statistic over a footprint. An empty window gives cval, or NaN with omit_nan."""

    window: Window
    footprint: Footprint | None
    rule: RankRule
    omit_nan: bool = False


class PixelRank(NamedTuple):
    """scale x the share of the footprint that is at most the pixel."""

    window: Window
    footprint: Footprint | None
    scale: float


class NonFlat(NamedTuple):
    """The minimum of pixel - height over a footprint, or the maximum of pixel + height.

    The result has a float type. A NaN wins, and the mode is never `shrink`.
    """

    window: Window
    footprint: Footprint
    heights: Weights
    maximum: bool


# A bilateral weight's exponent goes no lower. That is nothing beside the pixel's own weight of 1.
LEAST_EXPONENT = -44.0


class Bilateral(NamedTuple):
    """An average with the weights exp(exponent - |difference|^2 / (2 sigma^2)), around the anchor.

    The last axis has the `colors`, then the `guides` whose differences count, if those are not the
    colours', and then, if it is `weighted`, a factor for each pixel's weight. The result has zeros
    in these further channels. An exponent of -inf is no part of the window, and the mode is never
    `shrink`. A pixel whose neighbours all have the factor 0 gives NaN.
    """

    window: Window
    exponents: Weights
    sigma: float
    colors: int
    guides: int
    weighted: bool

    @property
    def compared(self) -> range:
        """The channels whose differences count."""
        return range(self.colors, self.colors + self.guides) or range(self.colors)


NO_RIDGE, WEAK_RIDGE, STRONG_RIDGE = range(3)
TAN_22_5 = 13573 / 32768  # Few enough bits that products with 8-bit gradients are exact.
RIDGE_TOLERANCE = 1e-11


class Ridges(NamedTuple):
    """Pixels whose gradient is strongest across the edge, graded by two thresholds.

    It works on the last two axes; the terms are dy and dx. Strength is dy^2 + dx^2 if
    `euclidean`, else |dy| + |dx|, and is zero outside the image. A ridge is stronger than its
    earlier neighbour and than its later one, except that along an axis it wins a tie with the
    later one. Strengths within RIDGE_TOLERANCE tie, so that rounding cannot move a symmetric
    edge between engines. The result is as if computed in float64.
    """

    window: Window
    terms: tuple[Term, ...]
    low: float
    high: float
    euclidean: bool

    def thresholds(self, *, whole: bool) -> list[float]:
        """low and high; for strengths that are whole float32 numbers, equivalents of that kind."""
        return [float(min(math.floor(t), 2**24)) if whole else t for t in (self.low, self.high)]


class Hysteresis(NamedTuple):
    """The ridges that are 8-connected to a strong one, in the last two axes.

    Nothing else reads its operand, so engines work on that in place.
    """


class Thin(NamedTuple):
    """Parallel thinning in the last two axes.

    `removable[code]` has bit i set if subiteration i removes a pixel with that neighbourhood,
    whose bits run anticlockwise from the east.
    """

    removable: NDArray[np.uint8]
    max_iterations: int


NEIGHBOURS = ((0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1), (1, 0), (1, 1))


class Envelope(NamedTuple):
    """The minimum over all pixels of their value + curvature x their squared distance, on each axis.

    The maximum subtracts instead. A NaN wins. Booleans stand for infinity and 0, and with `root` the
    result is the square root. The result has a float type.
    """

    axes: Shape
    curvatures: tuple[float, ...]
    maximum: bool = False
    root: bool = False


class Reconstruction(NamedTuple):
    """Repeats a flat `Extreme` of the first operand, held to the second, until nothing changes.

    It works on the last `dimensions` axes. The operands hold no NaN, the first does not exceed the
    second, and they are equal within the window's longer reach of either end of each axis.
    """

    window: Window
    footprint: Footprint
    dimensions: int
    maximum: bool

    def offsets(self, shape: Shape) -> NDArray[np.int64]:
        """From a pixel to its other neighbours, in a flat array of this shape."""
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        offsets = (np.argwhere(self.footprint) - self.window.before) @ np.array(strides, np.int64)
        return offsets[offsets != 0]  # type: ignore[no-any-return]


class Cumulative(NamedTuple):
    """The running sum along the last axis."""


Stencil: TypeAlias = (
    Separable
    | Weighted
    | Dense
    | BoxMean
    | BoxVariance
    | Extreme
    | Rank
    | PixelRank
    | NonFlat
    | Bilateral
)
Planar: TypeAlias = Ridges | Hysteresis | Thin  # These see the whole of their last two axes.
Sweeping: TypeAlias = Planar | Envelope | Reconstruction | Cumulative  # These see whole axes.
Primitive: TypeAlias = Stencil | Sweeping


def element_count(op: Extreme | Rank | PixelRank) -> int:
    """How many values a full window holds."""
    return math.prod(op.window.size) if op.footprint is None else op.footprint.sum().item()


def explicit_footprint(op: Extreme | Rank | PixelRank) -> Footprint:
    """The footprint as an array, for a box too."""
    return np.ones(op.window.size, bool) if op.footprint is None else op.footprint
