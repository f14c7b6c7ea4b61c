"""Filters on images whose last channel is opacity. No invisible colour reaches a visible result."""

import math
from collections.abc import Sequence

from gpufilt._base import dtypes
from gpufilt._base.typing import DType, Shape
from gpufilt._calls.entry import Alpha
from gpufilt._calls.facts import channels
from gpufilt._calls.facts.call import Call, Outline
from gpufilt._calls.facts.leaving_out import LeavingOut, present_in
from gpufilt._calls.request import Request
from gpufilt._graph import nodes, ops
from gpufilt._graph.facts import Facts, Opacity, opacity_as
from gpufilt._graph.nodes import Node
from gpufilt._graph.primitives import Extreme, Window
from gpufilt._graph.values import Value


def _opacity_of(value: Value) -> Opacity | None:
    return value.facts.opacity if value.facts else None


def _like(new: Value, old: Value, opacity: Opacity | None = None) -> Value:
    """New values, with the place and the gaps of the old."""
    return Value(new.node, old.placement, Facts(old.facts.gaps if old.facts else None, opacity))


def _extended(image: Value, counted: Value, reach: Shape, mode: str) -> Value:
    """The image with the colours that count continued outward, as a border rule continues it.

    Each round gives a pixel the maximum of those near it, and reaches twice as far as the last.
    """
    lowest, done, radius = image.dtype.type(dtypes.extremes(image.dtype)[0]), 0, 1
    while done < max(reach):
        radii = tuple(min(radius, max(far - done, 0)) for far in reach)
        window = Window(tuple(2 * r + 1 for r in radii), radii, mode, 0, (1,) * image.ndim)
        brightest = Extreme(window, None, maximum=True)
        grown = ops.apply(brightest, ops.where(counted, image, lowest))
        image, counted = ops.where(counted, image, grown), ops.apply(brightest, counted)
        done, radius = done + radius, 2 * radius
    return ops.where(counted, image, image.dtype.type(0))


class WithOpacity:
    """Stands in for a call. `inputs` are those that the filter's formula will be given."""

    def __init__(self, call: Call, run: LeavingOut, given: Sequence[Value], own: Opacity) -> None:
        self._call, self._run, self._own, self._axis = call, run, own, own.axis
        self._given = list(given)
        self.inputs = list(map(channels.with_true_alpha, given))
        self._policy: Alpha = call.entry.alpha
        if self._policy == "weights" and call.values == "difference":
            self._policy = "kept"
        if self._policy == "own" or self._crosses_channels():
            self._policy = "own"
        elif self._policy == "kept":
            self.inputs = [
                channels.colors_of(value, own.axis) if self._has_alpha(index) else value
                for index, value in enumerate(given)
            ]

    def _has_alpha(self, index: int) -> bool:
        value, image = self._given[index], self._given[0]
        return index < self._call.pictures or value.shape == image.shape

    def _crosses_channels(self) -> bool:
        """Whether the caller has asked to filter along the channels, with alpha as one of them."""
        options, image = self._call.options, self._given[0]
        placed = {key: options.get(key) for key in ("axes", "channel_axis")}
        if self._axis + image.ndim not in Request(Value(image.node), placed, ()).axes:
            return False
        outline = Outline(self._call, self.inputs)
        return not outline.graph.is_local or outline.reach[self._axis] > 0

    def _opacity(self, index: int) -> Opacity:
        """An image that came as a bare array has its opacity in its last channel."""
        value = self._given[index]
        found = _opacity_of(value)
        return found or Opacity(self._axis, channels.last_of(value, self._axis).node, True)

    def __call__(self) -> list[Value]:
        """The results, with their gaps and their opacity."""
        match self._policy:
            case "weights":
                return self._weighted()
            case "kept":
                return list(map(self._rejoined, self._run(*self._hiding())))
            case "filtered":
                return self._filtered()
        return list(map(self._with_own_alpha, self._run(self.inputs)))

    def _hiding(self) -> tuple[list[Value], Node | None]:
        """The inputs without their invisible colours, and where the first is visible."""
        if not self._own.has_holes or not self._call.entry.images:
            return self.inputs, None
        outline = Outline(self._call, self.inputs)
        if not outline.mixes_pixels:
            return self.inputs, None
        mode = "wrap" if self._call.options.get("mode") == "wrap" else "nearest"
        inputs, reach = list(self.inputs), outline.reach
        if self._policy == "filtered":  # A pixel that it makes visible looks as far again.
            reach = tuple(2 * far for far in reach)
        for index in filter(self._has_alpha, range(len(inputs))):
            image = inputs[index]
            counted = Value(self._opacity(index).plane) > 0
            if self._policy == "filtered":
                counted = counted | ~channels.is_color(image, self._axis)
            if (present := present_in(image)) is not None:
                counted = counted & Value(present)
            inputs[index] = _like(_extended(Value(image.node), counted, reach, mode), image)
        visible = (Value(self._own.plane) > 0).node
        return inputs, nodes.broadcast(visible, inputs[0].shape)

    def _may_have_holes(self) -> bool:
        """After a filter that works on alpha too."""
        call = self._call
        is_bounded = call.values in ("rank", "selection", "average") and call.pictures == 1
        uses_cval = call.options.get("mode") in ("constant", "frame")
        return self._own.has_holes or uses_cval or not is_bounded

    def _with_own_alpha(self, result: Value) -> Value:
        """For a result whose last channel is opacity in the range of the input's type."""
        source, axis = self.inputs[0], self._axis
        if result.ndim < source.ndim or result.shape[axis] != source.shape[axis]:
            return result
        plane = opacity_as(channels.last_of(result, axis).node, result.dtype, source.dtype)
        if result.dtype == dtypes.BOOL:
            plane = opacity_as(plane, self._own.plane.dtype)
        # The alpha of a pyramid's bands is a difference, and says nothing of what is visible.
        has_holes = self._may_have_holes() and self._call.values != "difference"
        return channels.with_true_alpha(_like(result, result, Opacity(axis, plane, has_holes)))

    def _filtered(self) -> list[Value]:
        inputs, visible = self._hiding()
        results = self._run(inputs, visible)
        if visible is not None and self._run.has_masked:
            # The mask has kept the transparent pixels from alpha too, which must count them.
            (masked,), (unmasked,) = results, self._run(inputs)
            is_color = channels.is_color(masked, self._axis)
            results = [_like(ops.where(is_color, Value(masked.node), Value(unmasked.node)), masked)]
        return list(map(self._with_own_alpha, results))

    def _premultiplied(self, index: int, real: DType) -> Value:
        """Colours times opacity, and opacity."""
        image, share = self._given[index], channels.in_type(self._opacity(index), real)
        is_color = channels.is_color(image, self._axis)
        colors = ops.where(is_color, ops.convert(Value(image.node), real), 1)
        if image.dtype.kind == "f":  # An invisible NaN would survive the product.
            colors = ops.where(share > 0, colors, 0)
        return _like(colors * share, image)

    def _unpremultiplied(self, result: Value, dtype: DType) -> Value:
        """Nothing has a colour where it is invisible."""
        image, axis = Value(result.node), self._axis
        share = channels.last_of(image, axis)
        colors = ops.convert(image / ops.where(share > 0, share, math.inf), dtype)
        alpha = Value(opacity_as(share.clip(0, 1).node, dtype))
        joined = ops.where(channels.is_color(image, axis), colors, alpha)
        plane = channels.last_of(joined, axis).node
        return _like(joined, result, Opacity(axis, plane, self._may_have_holes()))

    def _weighted(self) -> list[Value]:
        source, wanted = self._given[0].dtype, self._call.options.get("dtype")
        dtype = dtypes.smoothed(source) if wanted is None else dtypes.checked("dtype", wanted)
        real, count = dtypes.working(source, dtype), self._call.pictures
        inputs = [self._premultiplied(index, real) for index in range(count)]
        results = self._run([*inputs, *self.inputs[count:]], dtype=real)
        return [self._unpremultiplied(result, dtype) for result in results]

    def _rejoined(self, result: Value) -> Value:
        """A result that was made from the colours, with the untouched opacity beside it."""
        plane, axis = Value(self._own.plane), self._axis + self._given[0].ndim
        colors, marks = Value(result.node), result.facts.gaps if result.facts else None
        if result.ndim < plane.ndim:
            colors = ops.insert_axes(colors, (axis,))
            if marks is not None and marks.present is not None:
                marks = marks._replace(present=ops.insert_axes(Value(marks.present), (axis,)).node)
        starts = [span.start for span in result.placement or ()] or [0] * plane.ndim
        spans = [(start, start + n) for start, n in zip(starts, colors.shape, strict=True)]
        spans[axis] = (0, 1)
        opacity = self._own._replace(plane=ops.region(plane, spans).node)
        joined = ops.concat([colors, channels.in_type(opacity, colors.dtype)], axis)
        facts = Facts(channels.with_alpha_gaps(marks, self._axis), opacity)
        return Value(joined.node, result.placement, facts)
