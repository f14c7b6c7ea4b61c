"""Weights under which flat stays flat.

An average's weights are put on a binary grid and sum to exactly 1. Every partial sum of ones is then
exact, in any order, and since rounding keeps order, nothing within 0 to 1 can leave that range.
"""

import itertools
import operator
from typing import TypeVar

import numpy as np

from gpufilt._base import symbols
from gpufilt._base.typing import DType, Weights
from gpufilt._graph import primitives as p

Weighted = TypeVar("Weighted", p.Separable, p.Dense)
# Each weight moves by up to one step of the grid, which must stay within the stated accuracy in all.
_MOST_DENSE_WEIGHTS = 256
_LONGEST_IN_PYTHON = 65


@symbols.one_step
def is_odd(mask: Weights) -> bool:
    """Whether a mask is its own mirror image, negated. Engines then subtract before they multiply."""
    return bool(mask.item(0) == -mask.item(-1) and mask.any() and (mask == -mask[::-1]).all())


@symbols.one_step
def is_average(weights: Weights) -> bool:
    """Whether they sum to 1, and none is negative."""
    return bool(abs(weights.sum() - 1) < 1e-12 and weights.min() >= 0)


def flat_count(op: p.Dense) -> int:
    """The elements of a plain mean that has too many for the grid, or else 0."""
    if op.weights.size <= _MOST_DENSE_WEIGHTS or op.offset or not is_average(op.weights):
        return 0
    count: int = symbols.call(int, np.count_nonzero(op.weights))
    is_flat = count == np.count_nonzero(op.weights == op.weights.max())
    return count if is_flat and count > _MOST_DENSE_WEIGHTS else 0


def _short_gridded(mask: list[float], steps: float) -> Weights:
    """For a symmetric mask with a middle, on which NumPy is slower to start than Python is to finish."""
    half = len(mask) // 2
    sums = list(itertools.accumulate(mask[:half]))
    total = 2 * sums[-1] + mask[half]
    ends = [round(own / total * steps) for own in sums]
    counts = [*map(operator.sub, ends, [0, *ends]), steps - 2 * ends[-1]]
    tiny = 1 / (8 * steps * len(mask))
    pairs = zip(counts, mask, strict=False)
    left = [count / steps if count > 0 else min(weight, tiny) for count, weight in pairs]
    return np.array(left + left[-2::-1])


@symbols.one_step
def gridded(masks: Weights, real: DType) -> Weights:
    """Rounds the running sums of averages along the last axis. weights.cpp does the same for one."""
    steps, size = 2.0 ** (24 if real.itemsize == 4 else 53), masks.shape[-1]
    if masks.ndim == 1 and size % 2 == 1 and 1 < size <= _LONGEST_IN_PYTHON:
        mask = masks.tolist()
        if mask == mask[::-1]:
            return _short_gridded(mask, steps)
    sums, half = np.cumsum(masks, -1), size // 2
    is_symmetric, total = half > 0 and (masks == masks[..., ::-1]).all(), sums[..., -1:]
    if is_symmetric:  # The halves are then equal to the last digit, and a zero between them stays.
        total = 2 * sums[..., half - 1 : half] + masks[..., half : size - half].sum(
            -1, keepdims=True
        )
    ends = np.zeros((*masks.shape[:-1], size + 1))
    ends[..., 1:] = np.rint(sums / total * steps)
    if is_symmetric:
        ends[..., size - half :] = steps - ends[..., half::-1]
    counts = ends[..., 1:] - ends[..., :-1]
    # What rounds to nothing stays in the window, and is too small to move a sum of 1.
    tiny = np.minimum(masks, 1 / (8 * steps * size))
    return np.where(counts > 0, counts / steps, tiny)  # type: ignore[no-any-return]


@symbols.one_step
def _is_few_and_an_average(weights: Weights) -> bool:
    return bool(np.count_nonzero(weights) <= _MOST_DENSE_WEIGHTS) and is_average(weights)


@symbols.one_step
def _is_separable_average(term: p.Term) -> bool:
    total, is_negative = term.scale, False
    for mask in term.masks:
        if mask is not None:
            weights = mask.tolist()
            total *= sum(weights)
            is_negative = is_negative or min(weights) < 0
    return abs(total - 1) < 1e-12 and not is_negative


def on_grid(op: Weighted, real: DType) -> Weighted:
    """For arithmetic in a float type. Anything but an average stays as it is."""
    if isinstance(op, p.Dense):
        is_moved = _is_few_and_an_average(op.weights)
        if not is_moved:
            return op
        return op._replace(weights=gridded(op.weights.ravel(), real).reshape(op.weights.shape))
    if len(op.terms) != 1 or op.magnitude or op.keep or not _is_separable_average(op.terms[0]):
        return op
    masks = op.terms[0].masks
    # Most filters have one mask for all of their axes.
    distinct = {id(mask): mask for mask in masks if mask is not None}
    moved = {key: gridded(mask, real) for key, mask in distinct.items()}
    return op._replace(terms=(p.Term(tuple([moved.get(id(mask)) for mask in masks])),))
