"""Where a result's pixels lie in the filter's input, for callers that keep coordinates."""

from typing import NamedTuple


class Span(NamedTuple):
    """Along one axis, result pixel i is centred on input pixel start + i * step."""

    start: int = 0
    step: int = 1

    def then(self, later: "Span") -> "Span":
        """The span of a result that was made from this one."""
        return Span(self.start + later.start * self.step, self.step * later.step)


Placement = tuple[Span, ...]
