"""Where the steps so far have moved an image's pixels, so that its metadata can follow."""

from typing import NamedTuple

from gpufilt._base.typing import Shape
from gpufilt._graph.placement import Placement, Span


class Lineage(NamedTuple):
    """`spans` belong to the array's last axes. `merged` is the channel axis that is gone, from the end."""

    spans: tuple[Span | None, ...]
    merged: int | None = None

    def moved(self, placement: Placement | None, before: Shape, after: Shape) -> "Lineage":
        """After a step between these shapes. Without a placement only a kept length is known to stay."""
        later: list[Span | None] = list(placement or ())
        if placement is None:
            lengths = zip(before[::-1], after[::-1], strict=False)
            later = [Span() if n == m and len(before) == len(after) else None for n, m in lengths][
                ::-1
            ]
        later = [*[None] * len(self.spans), *later][len(later) :]
        spans = (a and b and a.then(b) for a, b in zip(self.spans, later, strict=True))
        return self._replace(spans=tuple(spans))
