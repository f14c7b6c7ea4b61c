"""The whole pixel whose channel sum is least or greatest in each window: `keep_color`."""

import functools
import math
from typing import NamedTuple

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.runs import runs_of
from gpufilt._graph import channels, ops
from gpufilt._graph.nodes import Node
from gpufilt._graph.primitives import Extreme
from gpufilt._graph.values import Value

_MOST_INT32_CHANNELS = 1 << 14


class _Candidates(NamedTuple):
    """Pixels with their keys, of which the least wins. `absent` is the key of no pixel at all."""

    keys: Value
    pixels: Value
    absent: float

    def is_present(self) -> Value:
        present: Value = (
            self.keys == self.keys if math.isnan(self.absent) else self.keys != self.absent
        )
        return present

    def part(self, axis: int, start: int, length: int) -> "_Candidates":
        keys, pixels = (ops.along(values, axis, start, start + length) for values in self[:2])
        return _Candidates(keys, pixels, self.absent)

    def against(self, later: "_Candidates") -> "_Candidates":
        """The earlier pixel wins a tie."""
        loses = later.keys < self.keys
        if math.isnan(self.absent):
            loses = loses | ~self.is_present()
        keys, pixels = (ops.where(loses, b, a) for a, b in zip(self[:2], later[:2], strict=True))
        return _Candidates(keys, pixels, self.absent)

    def best_of_runs(self, axis: int, size: int) -> "_Candidates":
        """The winner of each `size` neighbours, from those of 2, 4, 8 and so on."""
        best, span = self, 1
        while span < size:
            step = min(span, size - span)
            length = best.keys.shape[axis] - step
            best, span = (
                best.part(axis, 0, length).against(best.part(axis, step, length)),
                span + step,
            )
        return best


def _padded(image: Value, op: Extreme, channel: int) -> _Candidates:
    window, is_shrunk = op.window, op.window.mode == "shrink"
    pixels = ops.padded(image, window._replace(mode="nearest") if is_shrunk else window)
    is_short = (
        image.dtype.kind != "f"
        and image.dtype.itemsize <= 2
        and image.shape[channel] <= _MOST_INT32_CHANNELS
    )
    sums = channels.total(
        (image if is_shrunk else pixels).astype(np.int32 if is_short else np.float64), channel
    )
    keys = -sums if op.maximum else sums
    if image.dtype.kind == "f":
        keys = ops.where(ops.isnan(keys), math.inf if op.omit_nan else -math.inf, keys)
    absent = dtypes.extremes(keys.dtype)[1] if is_short else math.nan
    if is_shrunk:
        keys = ops.padded(keys, window._replace(mode="constant", cval=absent))
    return _Candidates(keys, pixels, absent)


def _extreme_pixels(image: Value, op: Extreme, channel: int) -> Value:
    """The first in reading order wins a tie, and an empty window keeps its own pixel."""
    axes = op.window.axes
    padded, last = _padded(image, op, channel), axes[-1]
    if op.footprint is None:
        for axis in reversed(axes):
            padded = padded.best_of_runs(axis, op.window.size[axis])
        return padded.pixels
    lines = functools.cache(functools.partial(padded.best_of_runs, last))
    sides = [op.window.size[axis] for axis in axes]

    def of_run(row: int, start: int, length: int) -> _Candidates:
        run, (_, *outer) = lines(length), np.unravel_index(row, [1, *sides[:-1]])
        for axis, offset in zip(axes, [*map(int, outer), start], strict=True):
            run = run.part(axis, offset, image.shape[axis])
        return run

    runs = runs_of(op.footprint.reshape(1, -1, sides[-1])).tolist()
    best = functools.reduce(_Candidates.against, (of_run(*run[1:]) for run in runs))
    return ops.where(best.is_present(), best.pixels, image)


def spelt_out(node: Node) -> Node:
    """An `Extreme` of whole pixels in simpler steps, and any other node as it is."""
    if not isinstance(op := node.op, Extreme) or op.channel is None:
        return node
    return _extreme_pixels(Value(node.operands[0]), op, op.channel).node
