"""The primitives that look at a pixel's eight neighbours in the last two axes."""

import functools
from collections.abc import Callable

from gpufilt._base import borders
from gpufilt._base.arrays import constant_like, is_any, namespace
from gpufilt._base.typing import Array
from gpufilt._graph import primitives as p

TO_STOP = "to see when to stop"


def _neighbours(image: Array) -> Callable[[int, int], Array]:
    """Gives the image moved by one step at most, with zeros from outside."""
    *batch, height, width = image.shape
    spans = [*((0, n) for n in batch), (-1, height + 1), (-1, width + 1)]
    padded = borders.extended(image, spans, "constant", 0)
    return lambda dy, dx: padded[..., 1 + dy : 1 + dy + height, 1 + dx : 1 + dx + width]


def ridges(op: p.Ridges, dy: Array, dx: Array) -> Array:
    """Grade each pixel as `Ridges` describes, given the gradient."""
    xp = namespace(dy)
    rise, run = xp.abs(dy), xp.abs(dx)
    strength = dy * dy + dx * dx if op.euclidean else rise + run
    level, steep = rise < run * p.TAN_22_5, rise - run - run > run * p.TAN_22_5
    at = _neighbours(strength)

    def across_edge(side: int) -> Array:
        diagonal = xp.where(dy * dx < 0, at(side, -side), at(side, side))
        return xp.where(level, at(0, side), xp.where(steep, at(side, 0), diagonal))

    earlier, later = across_edge(-1), across_edge(1)
    above, nearly = 1 + p.RIDGE_TOLERANCE, 1 - p.RIDGE_TOLERANCE
    beats_later = (strength > later * above) | ((level | steep) & (strength >= later * nearly))
    ridge = (strength > earlier * above) & beats_later & (strength > op.low)
    return xp.astype(ridge, xp.uint8) + xp.astype(ridge & (strength > op.high), xp.uint8)


def hysteresis(grades: Array) -> Array:
    """Grow the strong ridges into the weak ones until nothing changes."""
    xp = namespace(grades)
    edges, candidates = grades == p.STRONG_RIDGE, grades != p.NO_RIDGE
    while True:
        at = _neighbours(edges)
        grown = functools.reduce(xp.logical_or, (at(*step) for step in p.NEIGHBOURS), edges)
        grown = grown & candidates
        if not is_any(grown != edges, TO_STOP):
            return edges
        edges = grown


def thin(op: p.Thin, image: Array) -> Array:
    """Remove what the table allows, in two subiterations, until nothing changes."""
    xp = namespace(image)
    tables = [constant_like(op.removable & bit != 0, image) for bit in (1, 2)]
    image = xp.astype(xp.astype(image, xp.uint8), xp.bool)
    for _ in range(op.max_iterations):
        before = image
        for table in tables:
            at = _neighbours(xp.astype(image, xp.int32))
            codes = functools.reduce(
                xp.add, (at(*s) * 2**bit for bit, s in enumerate(p.NEIGHBOURS))
            )
            image = image & ~xp.reshape(xp.take(table, xp.reshape(codes, (-1,))), image.shape)
        if not is_any(image != before, TO_STOP):
            break
    return image
