"""An array on its way through a pipeline, with what its axes mean."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gpufilt._base import checks
from gpufilt._base.typing import Array, Shape
from gpufilt._calls.request import may_hold_colors
from gpufilt._graph.facts import Units
from gpufilt._pipeline.lineage import Lineage


class GapMask(NamedTuple):
    """`present` has the shape of the colours, without alpha. It is None if `nodata` marks them already."""

    present: Array
    nodata: float | None


class Operand(NamedTuple):
    """Axis numbers count within one image, and skip the `batch` axes in front of it."""

    array: Array
    channel_axis: int | None = None
    axes: Shape | None = None
    alpha: bool | None = None  # Whether the last channel is opacity; None if nobody has said.
    batch: int = 0
    # The rest is for images from files.
    has_holes: bool = True  # Whether a pixel may be wholly transparent.
    gaps: GapMask | None = None
    lineage: Lineage | None = None
    span: tuple[float, float] | None = None  # The file's black and white.
    units: Units | None = None  # What steps have made of those.
    may_widen: bool = False  # Whether the axes are only what the file's names suggest.
    may_flatten: bool = False  # Whether an axis of length 1 is only the file's way to store it.
    is_hyperstack: bool = False  # Whether the axes are those of one of its volumes or series.

    @property
    def ndim(self) -> int:
        """The dimensions of one image."""
        return int(self.array.ndim) - self.batch

    def placed(self, name: str, axis: Any) -> int:
        """An axis of one image, as an axis of the array."""
        return checks.axis(name, axis, self.ndim) + self.batch

    def placed_among_filtered(self, axis: Any) -> int:
        """`placed`, but in a hyperstack it counts within one volume, as far as that goes."""
        index = checks.integer("axis", axis)
        is_within = self.is_hyperstack and -len(self.axes or ()) <= index < len(self.axes or ())
        return self.placed("axis", self.axes[index] if self.axes and is_within else axis)

    def keywords(self) -> dict[str, Any]:
        """`axes` and `channel_axis` for a filter on the whole array."""
        channel = (
            None if self.channel_axis is None else self.placed("channel_axis", self.channel_axis)
        )
        if self.axes is not None:
            return {
                "axes": tuple(self.placed("axes", axis) for axis in self.axes),
                "channel_axis": channel,
            }
        every = tuple(axis for axis in range(self.batch, self.array.ndim) if axis != channel)
        return {"axes": every if self.batch else None, "channel_axis": channel}

    def flattened(self, kept: int | None = None) -> "Operand":
        """Without filtering axes of length 1, which would make a picture a volume. Two always stay."""
        if not self.may_flatten:
            return self
        shape, keywords = self.array.shape, self.keywords()
        if keywords == {"axes": None, "channel_axis": None} and may_hold_colors(shape):
            return self  # The filter must ask.
        axes = keywords["axes"] or [a for a in range(len(shape)) if a != keywords["channel_axis"]]
        flat = [axis for axis in axes if shape[axis] == 1 and axis != kept][: max(len(axes) - 2, 0)]
        if not flat:
            return self
        return self._replace(axes=tuple(axis - self.batch for axis in axes if axis not in flat))

    def holding(self, array: Array) -> "Operand":
        """The operand for a filter's result, which has one axis fewer if it merged the channels."""
        if self.channel_axis is None or array.ndim != self.array.ndim - 1:
            return self._replace(array=array)
        channel = self.channel_axis % self.ndim
        axes = self.axes and tuple(a % self.ndim - (a % self.ndim > channel) for a in self.axes)
        lineage, merged = self.lineage, channel - self.ndim
        if lineage and -merged <= len(lineage.spans):
            spans = lineage.spans[:merged] + lineage.spans[merged:][1:]
            lineage = lineage._replace(spans=spans, merged=merged)
        return self._replace(array=array, channel_axis=None, axes=axes, alpha=None, lineage=lineage)

    def on(self, move: Callable[[Array], Array]) -> "Operand":
        """The operand with its arrays on another device, or traced."""
        moved = self._replace(array=move(self.array))
        if self.gaps is None or self.gaps.present is None:
            return moved
        return moved._replace(gaps=self.gaps._replace(present=move(self.gaps.present)))
