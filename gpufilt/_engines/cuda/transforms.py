"""Correlation with very large masks by CuPy's FFT, a piece of the image at a time (overlap-save)."""

import functools
import itertools
import math
from collections.abc import Collection
from typing import Any

import numpy as np

from gpufilt import _devices
from gpufilt._base import warning
from gpufilt._base.arrays import constant_on
from gpufilt._base.typing import Shape
from gpufilt._engines.cuda.job import Job, tiles
from gpufilt._engines.cuda.launch import Arrays, Site
from gpufilt._engines.cuda.pointwise import pointwise
from gpufilt._graph import nodes, ops
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node
from gpufilt._graph.values import Value

# A transform moves some 150 bytes for each pixel, which is worth about as many taps on either kind of card.
LEAST_TAPS = 2048
_PIECE, _LARGEST_PIECE = 1 << 23, 1 << 25  # Elements. The workspace is about six pieces.


@functools.cache
def _is_installed() -> bool:
    cupy = _devices.cupy()
    try:
        cupy.fft.rfftn(cupy.zeros(4, np.float32))
    except (ImportError, OSError, RuntimeError) as error:
        warning.warn(f"large masks are much slower without cuFFT ({error})", RuntimeWarning)
        return False
    return True


def _smooth_length(least: int) -> int:
    """The next even product of 2, 3 and 5."""
    odds = (3**i * 5**j for i in range(4) for j in range(3))
    return int(min(odd << max((tiles(least, odd) - 1).bit_length(), 1) for odd in odds))


def _piece(out_shape: Shape, size: Shape) -> Shape:
    """The outputs of one transform."""
    piece = list(out_shape)
    while math.prod(n + k - 1 for n, k in zip(piece, size, strict=True)) > _PIECE:
        axis = max(range(len(piece)), key=lambda a: (piece[a] - 1) / size[a])
        if piece[axis] <= size[axis]:
            break
        piece[axis] = tiles(piece[axis], 2)
    return tuple(piece)


def _lengths(out_shape: Shape, size: Shape) -> Shape:
    pairs = zip(_piece(out_shape, size), size, strict=True)
    return tuple(_smooth_length(n + k - 1) if k > 1 else n for n, k in pairs)


def pays(job: Job, op: p.Dense | p.Weighted) -> bool:
    """Whether a transform is allowed, and cheaper than the sums."""
    taps = math.prod(op.window.size)
    if taps < LEAST_TAPS or op.local_error or job.fixed:
        return False
    elements = math.prod(_lengths(job.out.shape, op.window.size))
    is_cheaper = (
        taps * math.prod(_piece(job.out.shape, op.window.size)) >= LEAST_TAPS / 2 * elements
    )
    return is_cheaper and elements <= _LARGEST_PIECE and _is_installed()


class Transform:
    """Fills `estimates`. The weights are an array or a node, whose axes `order` puts right."""

    def __init__(self, job: Job, read: Collection[Node], weights: Any, order: Shape) -> None:
        window, shape = job.window, job.out.shape
        self.estimates = Node(job.out.op, (), shape, job.value)
        self._weights, self._order, self._axes = weights, order, window.axes
        lengths, piece = _lengths(shape, window.size), _piece(shape, window.size)
        self._lengths = [lengths[axis] for axis in self._axes]
        values = ops.convert(Value(job.image), job.value)
        mode, self._pieces = "nearest" if window.mode == "valid" else window.mode, []
        for corner in itertools.product(*map(range, [0] * len(shape), shape, piece)):
            spans = [
                (c - b, c - b + n) for c, b, n in zip(corner, window.lead, lengths, strict=True)
            ]
            padded = nodes.copy_of(ops.region(values, spans, mode, window.cval).node)
            kept = [min(n, m - c) for c, n, m in zip(corner, piece, shape, strict=True)]
            place = tuple(slice(c, c + n) for c, n in zip(corner, kept, strict=True))
            launch = pointwise(job.card, [padded], read, max(job.largest, math.prod(lengths)))
            self._pieces.append((launch, padded, place, tuple(map(slice, kept))))

    def run(self, site: Site, arrays: Arrays) -> None:
        """As a launch does."""
        cupy, given = _devices.cupy(), self._weights
        weights = arrays[given] if type(given) is Node else constant_on(given, site.gpu)
        response = cupy.conj(
            cupy.fft.rfftn(weights.transpose(self._order), self._lengths, self._axes)
        )
        estimates = arrays[self.estimates] = cupy.empty(self.estimates.shape, self.estimates.dtype)
        for launch, padded, place, kept in self._pieces:
            launch(site, arrays)
            spectrum = cupy.fft.rfftn(arrays.pop(padded), self._lengths, self._axes)
            spectrum *= response
            estimates[place] = cupy.fft.irfftn(spectrum, self._lengths, self._axes)[kept]
