"""Windows far larger than the image, rewritten as small ones with the same result."""

import numpy as np

from gpufilt._base import borders, symbols
from gpufilt._base.typing import Shape, Weights
from gpufilt._engines import flatness
from gpufilt._graph import primitives as p

_NEVER_FOLDED = 64


@symbols.one_step
def _folded_mask(mask: Weights, before: int, length: int, mode: str) -> Weights:
    """Add up the weights that always meet the same pixel. The result is anchored at `length`."""
    offsets = np.arange(len(mask)) - before
    cycle = borders.period(length, mode)
    if cycle is not None:
        offsets = (offsets + cycle // 2) % cycle - cycle // 2
    offsets = np.clip(offsets, -length, length)
    sums = np.bincount(offsets + length, mask, 2 * length + 1).astype(np.float64)
    if flatness.is_odd(mask) and 2 * before + 1 == len(mask):
        return (sums - sums[::-1]) / 2  # The two halves were added up in opposite orders.
    return sums


def folded(op: p.Stencil, shape: Shape) -> p.Stencil:
    """An equivalent primitive whose cost is bounded by the image's size, where there is one."""
    window = op.window
    if all(size <= _NEVER_FOLDED for size in window.size) or window.mode == "valid":
        return op
    axes = [a for a, n in enumerate(shape) if window.size[a] > max(4 * n + 1, _NEVER_FOLDED)]
    if not axes:
        return op
    size, before = list(window.size), list(window.before)
    if isinstance(op, p.Extreme) and op.footprint is None:
        for axis in axes:
            before[axis] = min(before[axis], 2 * shape[axis])
            size[axis] = before[axis] + 1 + min(window.after[axis], 2 * shape[axis])
        return op._replace(window=window._replace(size=tuple(size), before=tuple(before)))
    if isinstance(op, p.BoxMean):
        masks = tuple(np.full(n, 1 / n) if n > 1 else None for n in size)
        op = p.Separable(
            window, (p.Term(masks),), offset=op.offset, precise=True, truncated=op.truncated
        )
    if not isinstance(op, p.Separable):
        return op
    terms = []
    for term in op.terms:
        changed = list(term.masks)
        for axis in axes:
            mask = changed[axis]
            assert mask is not None
            changed[axis] = _folded_mask(mask, window.before[axis], shape[axis], window.mode)
            size[axis], before[axis] = 2 * shape[axis] + 1, shape[axis]
        terms.append(term._replace(masks=tuple(changed)))
    window = window._replace(size=tuple(size), before=tuple(before))
    # Folding leaves zeros at offsets that the window never had.
    return op._replace(window=window, terms=tuple(terms), skip_zeros=True)
