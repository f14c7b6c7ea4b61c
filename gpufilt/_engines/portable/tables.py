"""Histograms, and looking codes up in the tables that are made from them."""

import functools
import itertools
import math
import operator

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.arrays import clipped, constant_like, namespace
from gpufilt._base.typing import Array, Shape
from gpufilt._graph import nodes


def _starts(batch: Shape, stride: int, like: Array) -> Array:
    """Where each image's part of a flat table starts, ready to broadcast against its pixels."""
    starts = np.arange(math.prod(batch)) * stride
    return constant_like(starts.reshape(*batch, *[1] * (like.ndim - len(batch))), like)


def counts(op: nodes.Count, codes: Array) -> Array:
    """The array API has no histogram, so the codes are sorted, and their first places found."""
    xp, batch, entries = namespace(codes), tuple(codes.shape[: op.batch]), op.tiles * op.bins
    starts = _starts(batch, entries + 1, codes)
    numbered = xp.astype(clipped(codes, 0, entries), starts.dtype) + starts
    edges = constant_like(np.arange(math.prod(batch) * (entries + 1)), codes)
    firsts = xp.reshape(
        xp.searchsorted(xp.sort(xp.reshape(numbered, (-1,))), edges), (-1, entries + 1)
    )
    found = xp.reshape(firsts[:, 1:] - firsts[:, :-1], (*batch, op.tiles, op.bins))
    return xp.astype(found, dtypes.native(xp, dtypes.INT64, codes))


def interpolated(op: nodes.Interpolation, codes: Array, tables: Array, *places: Array) -> Array:
    """The weighted sum over the corners of each pixel's cell."""
    xp, (*batch, tiles, bins) = namespace(codes), tables.shape
    starts, flat = _starts(tuple(batch), tiles * bins, codes), xp.reshape(tables, (-1,))
    sides, stride = [], tiles * bins
    for count, place in zip(op.tiles, places, strict=True):
        stride //= count
        near, share = xp.astype(xp.floor(place), starts.dtype), place - xp.floor(place)
        sides.append(
            [(near * stride, 1 - share), (clipped(near + 1, 0, count - 1) * stride, share)]
        )
    own, total = xp.astype(codes, starts.dtype) + starts, 0
    for corner in itertools.product(*sides):
        offsets, weights = zip(*corner, strict=True)
        entries = xp.take(flat, xp.reshape(sum(offsets, own), (-1,)))
        total = total + functools.reduce(operator.mul, weights, xp.reshape(entries, codes.shape))
    return total
