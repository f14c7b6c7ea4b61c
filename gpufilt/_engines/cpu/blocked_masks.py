"""A long, smooth mask as the few matrices of smooth_columns.cpp."""

import functools
from typing import NamedTuple

import numpy as np

from gpufilt._base.typing import Weights

SHORTEST, _LONGEST = 170, 1 << 15
# For a mask with no negative weight, as a share of each weight: a window may hold gaps but for its tail.
_TOLERANCES = {False: 2e-6, True: 2e-13}
_LONGEST_FLOAT32_SUM = 400


class BlockedMask(NamedTuple):
    """A window is `leaving` rows, whole blocks, and the rows of a last block up to the output's own place.

    `moments` takes a block's rows to its nodes, and `middle` the nodes of the whole blocks to those of the
    outputs. An output takes its row of `outputs` times the rest of the leaving rows, those nodes, and its
    rows of the last block.
    """

    block: int
    nodes: int
    moments: Weights
    middle: Weights
    outputs: Weights


def _cost(size: int, block: int, nodes: int) -> float:
    blocks, extra = divmod(size - 1 - block, block)
    return 2 * nodes + blocks * nodes * nodes / block + block + extra


def _lagrange(block: int, count: int) -> tuple[list[int], Weights]:
    """Whole places near Chebyshev's, and for each the polynomial that is 1 there and 0 at the others."""
    places = np.unique(np.rint((block - 1) * (1 - np.cos(np.linspace(0, np.pi, count))) / 2))
    gaps = places[:, None] - places + np.eye(len(places))
    factors = (np.arange(block)[:, None, None] - places) / gaps
    polynomials = np.where(np.eye(len(places), dtype=bool), 1, factors).prod(2)
    return places.astype(int).tolist(), polynomials.T


def _blocked(mask: Weights, block: int, count: int, tolerance: float) -> BlockedMask | None:
    blocks, extra = divmod(len(mask) - 1 - block, block)
    places, basis = _lagrange(block, count)
    leaving, steps = block + extra, np.arange(block)
    # By the output, the block and the input's place in it.
    exact = mask[leaving + block * np.arange(blocks)[:, None] + steps - steps[:, None, None]]
    middle = exact[places][..., places]
    fitted = np.einsum("dr,dbs->rbs", basis, np.einsum("dbe,es->dbs", middle, basis))
    # Constants must come through to the last digit.
    gains = exact.sum((1, 2)) / fitted.sum((1, 2)) if mask.min() > 0 else np.ones(block)
    scale = exact if mask.min() > 0 else np.abs(mask).mean()
    if not (np.abs(fitted * gains[:, None, None] - exact) <= tolerance * scale).all():
        return None
    outputs = [
        np.concatenate([mask[: leaving - row], gains[row] * basis[:, row], mask[-1 - row :]])
        for row in range(block)
    ]
    return BlockedMask(block, len(places), basis.ravel(), middle.ravel(), np.ravel(outputs))


@functools.lru_cache(maxsize=8)
def _best(data: bytes, precise: bool) -> BlockedMask | None:
    mask = np.frombuffer(data)
    size, best, least = len(mask), None, 0.6 * len(mask)
    for count in (12, 16) if precise else (8,):
        block = min(round(count * size**0.35), size // 4)
        while block > 2 * count:
            lengths = range(max(round(0.8 * block), 2 * count), block + 1)
            block = min(lengths, key=lambda n: _cost(size, n, count))
            is_short = precise or size // block * count <= _LONGEST_FLOAT32_SUM
            if _cost(size, block, count) >= least or not is_short:
                break
            if found := _blocked(mask, block, count, _TOLERANCES[precise]):
                best, least = found, _cost(size, block, count)
                break
            block = lengths[0] - 1
    return best


def blocked(mask: Weights, *, precise: bool) -> BlockedMask | None:
    """The cheapest form that keeps the accuracy of float32 or float64, if it beats the direct sum."""
    if not SHORTEST <= len(mask) <= _LONGEST or not mask.all():
        return None
    return _best(mask.tobytes(), precise)
