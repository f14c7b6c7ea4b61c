"""Impulse responses, which bound a linear formula exactly.

Intervals alone would forget that `image - blur(image)` has the same image on both sides.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpufilt._base.typing import Shape, Weights
from gpufilt._graph import intervals
from gpufilt._graph.intervals import Interval

MOST_WEIGHTS = 1 << 20
_ASCENTS = 8


class Source:
    """An array whose pixels may each have any value within some bounds."""

    def __init__(self, bounds: Interval) -> None:
        self.bounds = bounds


class Response(NamedTuple):
    """The correlation of a source with weights whose anchor is at `before`, plus an offset."""

    source: Source
    weights: Weights
    before: Shape
    offset: float = 0.0

    @classmethod
    def free(cls, bounds: Interval, ndim: int) -> "Response":
        """Of an array that is known by its bounds alone."""
        return cls(Source(bounds), np.ones((1,) * ndim), (0,) * ndim)

    @property
    def bounds(self) -> Interval:
        """The extremes, which the source gives where it has the signs of the weights."""
        sums = [float(part.sum()) for part in (self.weights.clip(0), self.weights.clip(None, 0))]
        parts = [intervals.of("multiply", [(total, total), self.source.bounds]) for total in sums]
        low, high = intervals.of("add", parts)
        return low + self.offset, high + self.offset

    def scaled(self, factor: float, offset: float = 0) -> "Response":
        """Times a number, plus another."""
        return self._replace(weights=self.weights * factor, offset=self.offset * factor + offset)

    def correlated(self, weights: Weights, before: Shape) -> "Response":
        """After a further correlation."""
        shape = tuple(n + m - 1 for n, m in zip(self.weights.shape, weights.shape, strict=True))
        if math.prod(shape) > MOST_WEIGHTS and self.weights.size > 1:
            return Response.free(self.bounds, weights.ndim).correlated(weights, before)
        if self.weights.size == 1:
            combined = weights * self.weights
        else:
            axes = tuple(range(len(shape)))
            spectra = [np.fft.rfftn(each, shape, axes) for each in (self.weights, weights)]
            combined = np.fft.irfftn(spectra[0] * spectra[1], shape, axes)
        anchor = tuple(a + b for a, b in zip(self.before, before, strict=True))
        return Response(self.source, combined, anchor, self.offset * float(weights.sum()))


def _aligned(responses: Sequence[Response]) -> list[Response] | None:
    """In one window, if they have one source."""
    if len({(each.source, each.weights.ndim) for each in responses}) > 1:
        return None
    before = np.max([each.before for each in responses], 0)
    after = np.max([np.subtract(each.weights.shape, each.before) for each in responses], 0)
    if np.prod(before + after, dtype=float) > MOST_WEIGHTS:
        return None
    widened = []
    for each in responses:
        first = before - each.before
        last = before + after - first - each.weights.shape
        weights = np.pad(each.weights, np.transpose([first, last]))
        widened.append(each._replace(weights=weights, before=tuple(before.tolist())))
    return widened


def total(responses: Sequence[Response], ndim: int) -> Response:
    """Their sum."""
    if not ndim or (aligned := _aligned(responses)) is None:
        bounds = [each.bounds for each in responses]
        return Response.free(functools.reduce(lambda *ab: intervals.of("add", ab), bounds), ndim)
    weights = np.sum([each.weights for each in aligned], 0)
    return aligned[0]._replace(weights=weights, offset=sum(each.offset for each in aligned))


def longest(responses: Sequence[Response]) -> float:
    """The greatest length of the vector that they make. No image gives each its own extreme."""
    peaks = [intervals.magnitudes(each.bounds)[1] for each in responses]
    aligned = _aligned(responses) if responses[0].weights.ndim else None
    if aligned is None or not all(map(math.isfinite, peaks)):
        return math.hypot(*peaks)
    matrix = np.array([each.weights.ravel() for each in aligned])
    offsets = np.array([each.offset for each in aligned])
    low, high = aligned[0].source.bounds
    # The image that goes furthest in one direction gives a vector, whose direction is tried next.
    starts = np.random.default_rng(0).normal(size=(_ASCENTS, len(aligned)))
    best = 0.0
    for direction in starts:
        for _ in range(_ASCENTS):
            direction = matrix @ np.where(direction @ matrix > 0, high, low) + offsets
        best = max(best, float(np.linalg.norm(direction)))
    return best
