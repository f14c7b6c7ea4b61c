"""Plans the kernel for pointwise work alone."""

import math
from collections.abc import Collection, Sequence

from gpufilt._base import dtypes
from gpufilt._engines.cuda import expressions
from gpufilt._engines.cuda.card import Card
from gpufilt._engines.cuda.expressions import Offset
from gpufilt._engines.cuda.job import Job, tiles
from gpufilt._engines.cuda.launch import Grid, Launch
from gpufilt._engines.cuda.source import PACK
from gpufilt._graph.nodes import Node
from gpufilt._graph.primitives import Window

_THREADS = 128
# Lines of generated code. Longer work hides its own loads, and each copy of it must be compiled.
_LONGEST_UNROLLED, _LONGEST_PACKED = 60, 150


def pointwise(card: Card, stored: Sequence[Node], read: Collection[Node], largest: int) -> Launch:
    """Computes nodes of one shape from the arrays that it may `read`."""
    like, end = stored[0], expressions.target(None, stored, read)
    job = Job(
        card, like, like, Window.single(len(like.shape)), "WEIGHTED", dtypes.FLOAT32, [end], largest
    )
    count, lines = math.prod(like.shape), end.code.count("\n")
    packs = 4 if lines <= _LONGEST_UNROLLED else 1
    grid = Grid(tiles(count, _THREADS * PACK * packs), _THREADS)
    rows = () if lines <= _LONGEST_PACKED else (1,)
    return job.launch("pointwise", {"PACKS": packs}, grid, [Offset(count)], rows=rows)
