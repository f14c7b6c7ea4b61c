"""A filter with all of its arguments, which a step may run more than once."""

import functools
from collections.abc import Mapping
from typing import Any

from gpufilt._base.typing import Array
from gpufilt._calls.catalogue import CATALOGUE
from gpufilt._graph import placement
from gpufilt._graph.placement import Placement
from gpufilt._pipeline import lineage


class Call:
    """After a run, `placements` says where the results lie if they have moved."""

    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        self.name, self.entry, self.options = name, CATALOGUE[name], dict(options)
        self.values = lineage.values_of(name, options)
        self.placements: list[Placement] = []

    def __call__(self, images: list[Any], **changes: Any) -> list[Array]:
        run = functools.partial(self.entry.function, *images, **(self.options | changes))
        if self.entry.local and self.options.get("mode") not in ("valid", "full"):
            result = run()
        else:
            with placement.recorded() as self.placements:
                result = run()
        return [result[index] for index in range(len(result))] if self.entry.several else [result]

    def placement(self, index: int, ndim: int) -> Placement | None:
        """That of one result, which has lost the channel axis if it has fewer than the input."""
        if not self.placements:
            return None
        spans, channel = self.placements[index], self.options["channel_axis"]
        return spans if len(spans) == ndim else spans[:channel] + spans[channel + 1 :]
