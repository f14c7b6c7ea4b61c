"""Plans the kernel that resamples one axis or two."""

import math
from typing import Any

import numpy as np

from gpufilt._base import dtypes, symbols
from gpufilt._base.typing import DType
from gpufilt._engines.cuda.card import Card
from gpufilt._engines.cuda.expressions import End, Offset
from gpufilt._engines.cuda.job import Job, divisor, tiles
from gpufilt._engines.cuda.launch import Grid, Launch
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node

_THREADS = 256
_UNCHANGED = p.Phases(0, 1, np.ones((1, 1)))


@symbols.one_step
def _starts(index_type: DType, *axes: p.Phases) -> Any:
    """The first input of each phase, for one axis after another."""
    return np.concatenate([own.first_inputs(own.period) for own in axes]).astype(index_type)


def launch(card: Card, node: Node, op: p.Polyphase, ends: list[End], largest: int) -> Launch:
    """With one axis, y stands for one of length 1 in front of all."""
    (image,), (*first, x) = node.operands, op.resampled_axes
    real = dtypes.working(image.dtype, node.dtype)
    job = Job(card, image, node, op.window, "WEIGHTED", real, ends, largest)
    y = first[0] if first else -1
    down, across = op.axes[y] if first else None, op.axes[x]
    down, across = down or _UNCHANGED, across or _UNCHANGED
    height, out_height = (image.shape[y], node.shape[y]) if first else (1, 1)
    geometry = job.geometry(
        *(divisor(out_height), divisor(down.period), height, down.step),
        *(divisor(node.shape[x]), divisor(across.period), image.shape[x], across.step),
        divisor(math.prod(node.shape[y + 1 : x])),
        divisor(math.prod(node.shape[x + 1 :])),
        job.border,
    )
    count = math.prod(node.shape)
    tables = [down.weights.astype(real), across.weights.astype(real)]
    arguments = [*tables, _starts(job.index_type, down, across), geometry, Offset(count), job.fill]
    most = job.most_blocks(12 * _THREADS * (down.taps * across.taps + 4))
    constants = {"TAPS_Y": down.taps, "TAPS_X": across.taps}
    return job.launch(
        "polyphase", constants, Grid(tiles(count, _THREADS), _THREADS, 0, most), arguments
    )
