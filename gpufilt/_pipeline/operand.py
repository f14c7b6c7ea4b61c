"""An array on its way through a pipeline, with what its axes mean."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gpufilt._base import arrays, borders, checks, dtypes
from gpufilt._base.typing import Array, DType, Shape
from gpufilt._graph.placement import Placement
from gpufilt._pipeline.gaps import Gaps
from gpufilt._pipeline.lineage import Lineage


class Operand(NamedTuple):
    """Axis numbers count within one image, and skip the `batch` axes in front of it."""

    array: Array
    channel_axis: int | None = None
    axes: Shape | None = None
    alpha: bool | None = None  # Whether the last channel is opacity; None if nobody has said.
    batch: int = 0
    # The rest is for images from files.
    gaps: Gaps | None = None
    lineage: Lineage | None = None
    maximum: int | None = None  # White, if the samples are counts that do not fill their type.
    may_widen: bool = False  # Whether the axes are only what the file's names suggest.

    @property
    def ndim(self) -> int:
        """The dimensions of one image."""
        return int(self.array.ndim) - self.batch

    def placed(self, name: str, axis: Any) -> int:
        """An axis of one image, as an axis of the array."""
        return checks.axis(name, axis, self.ndim) + self.batch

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
        """The operand with its arrays on another device."""
        gaps = self.gaps and self.gaps._replace(present=move(self.gaps.present))
        return self._replace(array=move(self.array), gaps=gaps)


def _split(array: Array, channel: int) -> tuple[Array, Array]:
    return array[arrays.along(channel, slice(-1))], array[arrays.along(channel, slice(-1, None))]


def _opacity_as(opacity: Array, source: DType, target: DType) -> Array:
    if dtypes.white(source) != dtypes.white(target):
        xp = arrays.namespace(opacity)
        real = dtypes.cast(xp, opacity, dtypes.working(source, target))
        opacity = real / float(dtypes.white(source)) * float(dtypes.white(target))
    return dtypes.cast(arrays.namespace(opacity), opacity, target)


def premultiplied(array: Array, channel: int, dtype: DType) -> Array:
    """Colours times opacity, and opacity, in a float type."""
    xp = arrays.namespace(array)
    colors, opacity = _split(array, channel)
    opacity = _opacity_as(opacity, dtypes.of(array), dtype)
    return xp.concat([dtypes.cast(xp, colors, dtype) * opacity, opacity], axis=channel)


def unpremultiplied(array: Array, channel: int, dtype: DType) -> Array:
    """The inverse of `premultiplied`, in any type. Nothing has a colour where it is invisible."""
    xp = arrays.namespace(array)
    colors, opacity = _split(array, channel)
    colors = colors / xp.where(opacity > 0, opacity, xp.full_like(opacity, float("inf")))
    opacity = _opacity_as(arrays.clipped(opacity, 0.0, 1.0), dtypes.of(array), dtype)
    return xp.concat([dtypes.cast(xp, colors, dtype), opacity], axis=channel)


def with_rescaled_opacity(array: Array, channel: int, source: DType) -> Array:
    """A result whose last channel was filtered like a colour, with that channel in its own range."""
    colors, opacity = _split(array, channel)
    if dtypes.white(source) == dtypes.white(dtypes.of(array)):
        return array
    return arrays.namespace(array).concat(
        [colors, _opacity_as(opacity, source, dtypes.of(array))], axis=channel
    )


def without_opacity(
    array: Array, channel: int
) -> tuple[Array, Callable[[Array, Placement | None], Array]]:
    """The colours, and a way to put the untouched opacity back beside a result made from them."""
    xp, source = arrays.namespace(array), dtypes.of(array)
    colors, opacity = _split(array, channel)

    def rejoined(result: Array, placement: Placement | None) -> Array:
        if result.ndim < array.ndim:
            result = xp.expand_dims(result, axis=channel)
        if dtypes.of(result).kind == "b":  # Booleans could not carry partial opacity.
            result = _opacity_as(result, dtypes.BOOL, source)
        starts = [span.start for span in placement] if placement else [0] * array.ndim
        spans = [(0, 1) if a == channel else (d, d + result.shape[a]) for a, d in enumerate(starts)]
        fitted = borders.extended(opacity, spans, "nearest", 0)
        return xp.concat([result, _opacity_as(fitted, source, dtypes.of(result))], axis=channel)

    return colors, rejoined
