"""A long, smooth mask as the few matrices of smooth_blocks.cpp."""

import functools
from typing import NamedTuple

import numpy as np

from gpufilt._base.typing import Weights

SHORTEST, _LONGEST = 170, 1 << 18
# For a mask with no negative weight, as a share of each weight: a window may hold gaps but for its tail.
_TOLERANCES = {False: 2e-6, True: 2e-13}
_LONGEST_FLOAT32_SUM = 400
_CHECKED_AT_ONCE = 1 << 19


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

    @property
    def needs_float64(self) -> bool:
        """Whether its sums are too long for float32."""
        return len(self.middle) // self.nodes > _LONGEST_FLOAT32_SUM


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
    leaving, is_positive = block + extra, mask.min() > 0
    # By the output, the block and the input's place in it.
    windows = np.lib.stride_tricks.sliding_window_view(mask, blocks * block)
    exact = windows[leaving : leaving - block : -1].reshape(block, blocks, block)
    middle = exact[places][..., places]
    at_nodes = middle @ basis
    # Constants must come through to the last digit.
    gains = exact.sum((1, 2)) / (at_nodes.sum((1, 2)) @ basis) if is_positive else np.ones(block)
    # The first and the last output see every weight between them, and the fit is worst between its nodes.
    checked = np.union1d(
        np.linspace(0, block - 1, 5 * count).astype(int), np.convolve(places, [1, 1], "valid") // 2
    )
    for rows in np.array_split(
        checked, min(len(checked) * len(mask) // _CHECKED_AT_ONCE + 1, len(checked))
    ):
        fitted = np.tensordot((gains * basis)[:, rows], at_nodes, (0, 0))
        scale = exact[rows] if is_positive else np.abs(mask).mean()
        if not (np.abs(fitted - exact[rows]) <= tolerance * scale).all():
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
            if _cost(size, block, count) >= least:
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
