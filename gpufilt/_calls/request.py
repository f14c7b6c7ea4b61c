"""One call of a filter: its checked image and shared keywords, and the way to its result."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from gpufilt._base import arrays, borders, checks, dtypes, limits
from gpufilt._base.typing import Array, DType, Footprint, Shape, Weights
from gpufilt._calls import inputs
from gpufilt._calls.destination import Destination
from gpufilt._engines import selection
from gpufilt._graph import placement
from gpufilt._graph.primitives import Local, PixelRank, Primitive, Separable, Term, Window


def may_hold_colors(shape: Shape) -> bool:
    """Whether filtering every axis might blur across colours by accident."""
    return len(shape) > 2 and shape[-1] in (3, 4)


def filtered_axes(shape: Shape, axes: Any, channel_axis: int | None) -> Shape:
    """The axes to filter, in the caller's order."""
    ndim = len(shape)
    if axes is None:
        return tuple(axis for axis in range(ndim) if axis != channel_axis)
    listed = axes if checks.is_sequence(axes) else [axes]
    chosen = tuple(checks.axis("axes", axis, ndim) for axis in listed)
    if len(set(chosen)) < len(chosen) or channel_axis in chosen:
        raise ValueError(
            f"axes must be distinct and leave out channel_axis, not {checks.shown(axes)}"
        )
    return chosen


class Request:
    """Checks what all filters share, and runs primitives on the image's engine.

    `extents` are the filter's parameters that may be given per axis. If none is, and the
    image looks like a colour image, the caller has to say which axes are meant.
    """

    def __init__(
        self,
        image: Any,
        shared: Mapping[str, Any],
        *extents: Any,
        modes: Collection[str] = borders.MODES,
        keeps_shape: bool = True,
    ) -> None:
        array, restore = inputs.adopt("image", image)
        shape = tuple(array.shape)
        self.xp = arrays.namespace(array)
        self.dtype = dtypes.of(array)
        self.image = array if shape else self.xp.reshape(array, (1,))
        self.shape: Shape = shape or (1,)
        self.ndim = len(self.shape)
        self._starts: Shape = (0,) * self.ndim
        self.engine = selection.engine_of(array)

        axes, channel_axis = shared.get("axes"), shared.get("channel_axis")
        if channel_axis is not None:
            channel_axis = checks.axis("channel_axis", channel_axis, len(shape))
        elif axes is None and may_hold_colors(shape) and not any(map(checks.is_sequence, extents)):
            raise ValueError(
                f"an image of shape {shape} may hold colours in its last axis. Pass "
                "channel_axis=-1 to filter each colour by itself, or "
                f"axes={tuple(range(self.ndim))} to filter along every axis"
            )
        self.channel_axis: int | None = channel_axis
        self.axes = filtered_axes(shape, axes, channel_axis)

        self.mode = checks.choice("mode", shared.get("mode", "reflect"), modes)
        self.cval = checks.number("cval", shared["cval"]) if "cval" in shared else 0
        self.origin = shared.get("origin", 0)
        policy = shared.get("nan_policy", "propagate")
        omit = checks.choice("nan_policy", policy, ("propagate", "omit")) == "omit"
        self.omit_nan = omit and self.dtype.kind == "f"
        self.destination = Destination(image, shared, restore, scalar=not shape)
        if keeps_shape and self.mode not in ("valid", "full"):
            self.destination.check_shape(self.shape)

    def companion(self, name: str, value: Any, shape: Shape | None = None) -> Array:
        """Another array argument, beside the image. Host data moves to the image's device."""
        array, _ = inputs.adopt(name, value)
        if array.ndim == 0:
            array = arrays.namespace(array).reshape(array, (1,))
        if shape is not None and tuple(array.shape) != shape:
            raise ValueError(f"{name} must have the shape {shape}, not {tuple(array.shape)}")
        if isinstance(array, np.ndarray):
            return arrays.copy_beside(array, self.image)
        if arrays.namespace(array) is not self.xp or (
            arrays.is_cupy(array) and array.device != self.image.device
        ):
            raise TypeError(f"{name} must be in the image's array library and on its device")
        return array

    def extend_with_zeros(self, margins: Sequence[int]) -> None:
        """Let a padded copy stand in for the image. An empty axis stays empty."""
        spans = [(-m, n + m) if n else (0, 0) for n, m in zip(self.shape, margins, strict=True)]
        self.image = borders.extended(self.image, spans, "constant", 0)
        self.shape, self._starts = tuple(self.image.shape), tuple(start for start, _ in spans)

    def _record_crop(self, *windows: Window) -> None:
        placement.record(
            [start + sum(w.before[a] for w in windows) for a, start in enumerate(self._starts)]
        )

    def per_axis(self, name: str, value: Any, check: Any, *bounds: float) -> tuple[Any, ...]:
        """A checked value for each filtered axis."""
        return checks.per_axis(name, value, len(self.axes), check, *bounds)

    def spread(self, values: Sequence[Any], neutral: Any) -> tuple[Any, ...]:
        """Values for the filtered axes, placed among all axes."""
        placed = [neutral] * self.ndim
        for axis, value in zip(self.axes, values, strict=True):
            placed[axis] = value
        return tuple(placed)

    def placed(self, name: str, mask: Any) -> Any:
        """A mask over the filtered axes, turned and widened to span all axes."""
        if mask.ndim != len(self.axes) or not 0 < mask.size <= limits.WINDOW_ELEMENTS:
            raise ValueError(
                f"{name} must have one dimension for each of the {len(self.axes)} filtered axes "
                f"and 1 to {limits.WINDOW_ELEMENTS:,} elements, not shape {mask.shape}. "
                "Use axes or channel_axis to choose the axes"
            )
        turned = np.transpose(mask, np.argsort(self.axes))
        return np.ascontiguousarray(turned).reshape(self.spread(mask.shape, 1))

    def require_planes(self, name: str) -> None:
        """Refuse anything but two filtered axes."""
        if len(self.axes) != 2:
            raise ValueError(
                f"{name} needs exactly two filtered axes, not {len(self.axes)}. "
                "Use axes or channel_axis to choose them"
            )

    @property
    def planes_last(self) -> Shape:
        """The order of axes that puts the filtered ones last."""
        return (*(axis for axis in range(self.ndim) if axis not in self.axes), *self.axes)

    def from_planes(self, array: Array) -> Array:
        """An array in the order `planes_last`, with its axes back where the image has them."""
        return self.xp.permute_dims(array, tuple(np.argsort(self.planes_last).tolist()))

    def window(self, sizes: Sequence[int], *, exact: bool = False) -> Window:
        """The window of these sizes on the filtered axes. `exact` keeps cval in the image's type."""
        before = [size // 2 for size in sizes]
        if type(self.origin) is not int or self.origin:
            for index, shift in enumerate(self.per_axis("origin", self.origin, checks.integer)):
                size = sizes[index]
                if size > 1 or checks.is_sequence(self.origin):
                    before[index] += checks.integer("origin", shift, -(size // 2), (size - 1) // 2)
        # `finish` cuts or covers whatever the border reached in these two modes.
        mode = "nearest" if self.mode in ("valid", "frame") else self.mode
        cval = self.cval if mode == "constant" else 0
        if exact:
            cval = dtypes.held("cval", cval, self.dtype)
        return Window(self.spread(sizes, 1), self.spread(before, 0), mode, cval, (1,) * self.ndim)

    def shaped(
        self, size: Any, footprint: Any, *, exact: bool = True, separable: bool = False
    ) -> tuple[Window, Footprint | None]:
        """The window for a `size` or a `footprint`; the footprint is None for a whole box."""
        if (size is None) == (footprint is None):
            raise ValueError("give either size or footprint, and not both")
        if footprint is None:
            sizes = self.per_axis("size", size, checks.integer, 1, limits.WINDOW_SIDE)
            if not separable and math.prod(sizes) > limits.WINDOW_ELEMENTS:
                raise ValueError(
                    f"size={checks.shown(size)} makes a window of more than "
                    f"{limits.WINDOW_ELEMENTS:,} elements"
                )
            return self.window(sizes, exact=exact), None
        given = inputs.host_array("footprint", footprint)
        mask = self.placed("footprint", given)
        if not mask.any() or (mask.dtype != bool and not np.isin(mask, (0, 1)).all()):
            raise ValueError(
                "footprint must hold only true and false (or 1 and 0), and at least one true, "
                f"not {checks.shown(footprint)}"
            )
        return self.window(given.shape, exact=exact), None if mask.all() else mask != 0

    def term(self, masks: Sequence[Weights], scale: float = 1.0) -> Term:
        """A separable term from one mask for each filtered axis."""
        longer: list[Weights | None] = []
        for mask in masks:
            longer.append(mask if len(mask) > 1 else None)
            if len(mask) == 1:
                scale *= float(mask[0])
        return Term(self.spread(longer, None), scale)

    def separable(self, masks: Sequence[Weights], scale: float = 1.0, **more: Any) -> Separable:
        """Correlation with one mask along each filtered axis."""
        window = self.window([len(mask) for mask in masks])
        return Separable(window, (self.term(masks, scale),), **more)

    def result_dtype(self, default: DType) -> DType:
        """The type that the caller asked for, or else `default`."""
        return default if self.destination.dtype is None else self.destination.dtype

    @property
    def working_dtype(self) -> DType:
        """The float type for intermediate results."""
        return dtypes.working(self.dtype, self.result_dtype(self.dtype))

    def apply(self, op: Primitive, array: Array, dtype: DType | None = None) -> Array:
        """An intermediate result, in the array's own type unless `dtype` is given."""
        return self.engine.apply(op, array, dtypes.of(array) if dtype is None else dtype)

    def converted(self, array: Array, dtype: DType) -> Array:
        """An array in another type, rounded and saturated."""
        return self.engine.convert(array, dtype)

    def run(self, op: Local, default: DType, *, exact: bool = False) -> Array:
        """The filter's result, where it is one primitive. `exact` ones keep the image's type."""
        dtype = self.result_dtype(default)
        computed = self.dtype if exact else dtype
        reads_anchor = isinstance(op, PixelRank) or (isinstance(op, Separable) and op.keep != 0)
        if self.mode == "frame" or (self.mode == "valid" and reads_anchor):
            return self.finish(self.apply(op, self.image, computed), default, op.window)
        if self.mode == "valid":
            self._record_crop(op.window)
            op = op._replace(window=op.window._replace(mode="valid"))
        buffer = None
        if self.destination.out is not None:
            self.destination.check_shape(op.window.output_shape(self.shape))
            buffer = self.destination.direct_buffer(self.image, computed)
        result = self.engine.apply(op, self.image, computed, buffer)
        return self.destination.deliver(self.converted(result, dtype) if exact else result)

    def finish(
        self, array: Array, default: DType, *windows: Window, squeeze: int | None = None
    ) -> Array:
        """The filter's result, from an array that passed through these windows in turn."""
        dtype = self.result_dtype(default)
        cval = dtypes.held("cval", self.cval, dtype) if self.mode == "frame" else 0
        result = self.converted(array, dtype)
        if self.mode == "valid":
            self._record_crop(*windows)
        for axis in range(self.ndim) if self.mode in ("valid", "frame") else ():
            length = result.shape[axis]
            start = min(sum(window.before[axis] for window in windows), length)
            stop = max(length - sum(window.after[axis] for window in windows), start)
            if self.mode == "valid":
                result = result[arrays.along(axis, slice(start, stop))]
            elif stop - start < length:
                fits = borders.inside(-start, length - start, stop - start)
                result = borders.filled_outside(
                    result, arrays.oriented(fits, axis, self.ndim), cval
                )
        if result is self.image or self.mode == "valid":
            result = self.xp.astype(result, result.dtype, copy=True)
        return self.destination.deliver(
            result if squeeze is None else self.xp.squeeze(result, axis=squeeze)
        )
