"""Where a result's pixels lie in the filter's input, for callers that keep coordinates."""

import contextlib
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import NamedTuple


class Span(NamedTuple):
    """Along one axis, result pixel i is centred on input pixel start + i * step."""

    start: int = 0
    step: int = 1

    def then(self, later: "Span") -> "Span":
        """The span of a result that was made from this one."""
        return Span(self.start + later.start * self.step, self.step * later.step)


Placement = tuple[Span, ...]

_placements: ContextVar[list[Placement] | None] = ContextVar("gpufilt_placements", default=None)


@contextlib.contextmanager
def recorded() -> Iterator[list[Placement]]:
    """Collects a placement for each result that is cropped, padded or subsampled in the block."""
    placements: list[Placement] = []
    token = _placements.set(placements)
    try:
        yield placements
    finally:
        _placements.reset(token)


def is_recording() -> bool:
    """Whether somebody has asked for placements."""
    return _placements.get() is not None


def record(starts: Sequence[int], steps: Sequence[int] | None = None) -> None:
    """Say where the next result lies, along each axis of the input."""
    if (placements := _placements.get()) is not None:
        placements.append(tuple(map(Span, starts, steps or [1] * len(starts))))
