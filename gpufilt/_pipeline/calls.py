"""A filter with all of its arguments, which a step may run more than once."""

from collections.abc import Mapping
from typing import Any

from gpufilt._calls.catalogue import CATALOGUE
from gpufilt._graph import ops
from gpufilt._graph.placement import Placement
from gpufilt._graph.values import Value
from gpufilt._pipeline import lineage


class Call:
    """After a run, `placements` says where the results lie if they have moved."""

    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        self.name, self.entry, self.options = name, CATALOGUE[name], dict(options)
        self.values = lineage.values_of(name, options)
        self.placements: list[Placement] = []

    def __call__(self, images: list[Any], **changes: Any) -> list[Value]:
        result = self.entry.function(*images, **(self.options | changes))
        if not isinstance(result, Value):
            results = list(result)
        elif self.entry.several:
            results = [ops.squeeze(ops.along(result, 0, i, i + 1), 0) for i in range(len(result))]
        else:
            results = [result]
        self.placements = [each.placement for each in results if each.placement]
        return results

    def placement(self, index: int, ndim: int) -> Placement | None:
        """That of one result, which has lost the channel axis if it has fewer than the input."""
        if not self.placements:
            return None
        spans, channel = self.placements[index], self.options["channel_axis"]
        return spans if len(spans) == ndim else spans[:channel] + spans[channel + 1 :]
