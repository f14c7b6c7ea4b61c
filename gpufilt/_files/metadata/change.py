"""How a result differs from its source, which is all that metadata needs in order to follow it."""

from collections.abc import Sequence
from typing import NamedTuple, Self, TypeVar

import numpy as np

from gpufilt._files.image import Image, channel_count, spatial_shape
from gpufilt._graph.placement import Span

T = TypeVar("T")


class Change(NamedTuple):
    """`source` and `result` are asked for their axes, shapes and types, never for pixels."""

    source: Image
    result: Image
    spans: tuple[Span | None, ...]  # For each axis but the channels'; None where nobody knows.
    gain: float | None = 1.0  # What the steps make of a constant 1; None if units are lost.
    selected: bool = True  # Whether every value is one of the source's.
    keeps_white: bool = False  # Whether white is where it was, even if units are lost.

    def moves(self, axis: int) -> bool:
        """Whether pixels along an axis of `spans` are cropped, padded or subsampled."""
        before, after = spatial_shape(self.source), spatial_shape(self.result)
        return self.spans[axis] != Span() or before[axis] != after[axis]

    @property
    def moves_plane(self) -> bool:
        """Whether rows or columns moved."""
        return self.moves(-2) or self.moves(-1)

    @property
    def moves_anything(self) -> bool:
        """Whether any axis moved."""
        return any(map(self.moves, range(-len(self.spans), 0)))

    @property
    def plane(self) -> tuple[Span, Span] | None:
        """The spans of rows and of columns, if both are known."""
        rows, columns = self.spans[-2:]
        return None if rows is None or columns is None else (rows, columns)

    def step(self, axis: int) -> int:
        """How many source pixels one result pixel spans."""
        return (self.spans[axis] or Span()).step

    def page_span(self, letter: str) -> Span | None:
        """The span of a page axis, which is whole if the source has none of that name."""
        letters = self.source.page_axes
        return self.spans[letters.index(letter)] if letter in letters else Span()

    @property
    def keeps_channels(self) -> bool:
        """Whether no channels were merged."""
        return channel_count(self.source) == channel_count(self.result)

    @property
    def keeps_type(self) -> bool:
        """Whether the samples' type is the same."""
        return bool(self.source.array.dtype == self.result.array.dtype)

    def of_pages(self, values: Sequence[T]) -> list[T] | None:
        """From a value for each source page, that of the nearest one for each result page."""
        count = len(self.source.page_axes)
        before, after = self.source.array.shape[:count], self.result.array.shape[:count]
        if self.result.page_axes != self.source.page_axes or len(values) != np.prod(before):
            return None
        indices = np.arange(len(values)).reshape(before)
        for axis, span in enumerate(self.spans[:count]):
            if span is None:
                return None
            indices = indices.take(
                span.start + span.step * np.arange(after[axis]), axis, mode="clip"
            )
        return [values[index] for index in indices.ravel().tolist()]


class Metadata:
    """An entry of `Image.extras`. `label` names it to users when it has to be left out.

    One without a label only guides a writer.
    """

    label: str = ""
    notes: tuple[str, ...] = ()  # What `following` had to leave out of it.

    def following(self, change: Change) -> Self | None:
        """What is true of the result, or None if nothing can be."""
        return self
