"""One call of a filter: its checked image and shared keywords, and the way to its result."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from gpufilt._base import arrays, borders, checks, dtypes, host, limits, symbols, warning
from gpufilt._base.errors import AxesError
from gpufilt._base.typing import DType, Footprint, Shape, Weights
from gpufilt._graph import channels, ops
from gpufilt._graph.placement import Span
from gpufilt._graph.primitives import PixelRank, Separable, Stencil, Term, Window
from gpufilt._graph.values import Value, as_value, current_trace, is_tracing


class NegativeWeightsError(ValueError):
    """Pixels cannot be left out of a window whose weights may sum to nothing."""


def may_hold_colors(shape: Shape) -> bool:
    """Whether filtering every axis might blur across colours by accident."""
    return len(shape) > 2 and shape[-1] in (3, 4)


def may_hold_colors_first(array: Any) -> bool:
    """Whether it is a tensor of the shape that PyTorch gives a picture, or a batch of pictures."""
    if type(array) is np.ndarray or not arrays.is_instance(array, "torch", "Tensor"):
        return False
    if array.ndim not in (3, 4):
        return False
    return (
        array.shape[-3] in ((3, 4) if array.ndim == 3 else (1, 3, 4)) and min(array.shape[-2:]) > 4
    )


def _warn_of_colors_first(shape: Shape) -> None:
    trace = current_trace()
    if any(may_hold_colors_first(x) and x.shape[:-2] == shape[:-2] for x in trace.arrays[:1]):
        trace.note_side_effect()
        warning.warn(
            f"a tensor of shape {shape} may hold colours before its rows, and they are being mixed. "
            "Pass channel_axis=-3 with axes=(-2, -1) to filter each colour by itself, or "
            f"axes={tuple(range(len(shape)))} to filter along every axis"
        )


def _implied_channel_axis(shape: Shape) -> int | None:
    """For a call that says nothing of its axes."""
    if len(shape) == 3 and is_tracing() and 0 < current_trace().bands == shape[-1]:
        return 2
    if may_hold_colors(shape):
        every = tuple(range(len(shape)))
        raise AxesError(
            f"an image of shape {shape} may hold colours in its last axis",
            f"Pass channel_axis=-1 to filter each colour by itself, or axes={every} to filter along every axis",
            "Pass --channel-axis -1 to filter each colour by itself, or give the step "
            f"axes={','.join(map(str, every))} to filter along every axis",
        )
    if len(shape) > 2 and is_tracing():
        _warn_of_colors_first(shape)
    return None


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


@symbols.one_step
def _turned(mask: Any, order: Shape, shape: Shape) -> Any:
    return np.ascontiguousarray(mask.transpose(order)).reshape(shape)


class Request:
    """Checks what all filters share, and gives a formula its `image` and its windows.

    `extents` are the filter's parameters that may be given per axis. If none is, and the
    image looks like a colour image, the caller has to say which axes are meant.
    """

    def __init__(
        self,
        image: Any,
        shared: Mapping[str, Any],
        *extents: Any,
        modes: Collection[str] = borders.MODES,
    ) -> None:
        given = as_value("image", image)
        shape, self.dtype, self._is_scalar = given.shape, given.dtype, not given.shape
        self.image = given if shape else ops.insert_axes(given, (0,))
        self.shape, self.ndim = self.image.shape, self.image.ndim
        self._starts: Shape = (0,) * self.ndim

        axes, channel_axis = shared.get("axes"), shared.get("channel_axis")
        if channel_axis is not None:
            channel_axis = checks.axis("channel_axis", channel_axis, len(shape))
        elif axes is None and not any(map(checks.is_sequence, extents)):
            channel_axis = _implied_channel_axis(shape)
        self.channel_axis: int | None = channel_axis
        self.axes = filtered_axes(shape, axes, channel_axis)

        self.mode = checks.choice("mode", shared.get("mode", "reflect"), modes)
        self.cval = checks.number("cval", shared["cval"]) if "cval" in shared else 0
        self.origin = shared.get("origin", 0)
        policy = shared.get("nan_policy", "propagate")
        self.nan_policy = checks.choice("nan_policy", policy, ("propagate", "omit"))
        self.omit_nan = self.nan_policy == "omit" and self.dtype.kind == "f"
        self.mask = None if shared.get("mask") is None else self._checked_mask(shared["mask"])
        wanted = shared.get("dtype")
        self.wanted_dtype = None if wanted is None else dtypes.checked("dtype", wanted)

    def _checked_mask(self, given: Any) -> Value:
        mask = self.companion("mask", given)
        if mask.dtype.kind == "f":
            raise TypeError(f"mask must hold booleans or integers, not {mask.dtype}")
        mask = mask if mask.dtype.kind == "b" else mask != 0
        plane = self.as_plane(mask)
        lengths = zip(mask.shape[::-1], self.shape[::-1], strict=False)
        if plane is None and (mask.ndim > self.ndim or any(m not in (1, n) for m, n in lengths)):
            raise ValueError(
                f"mask must broadcast against the image's shape {self.shape}, but has {mask.shape}"
            )
        return ops.broadcast(mask if plane is None else plane, self.shape)

    @property
    def leaves_pixels_out(self) -> bool:
        """Whether the caller asked for windows without some of their pixels."""
        return self.mode == "shrink" or self.mask is not None or self.nan_policy == "omit"

    @property
    def counted(self) -> Value | None:
        """Which values count, unless all do: `mask`, without the NaN that are omitted."""
        if not self.omit_nan:
            return self.mask
        is_number: Value = self.image == self.image
        return is_number if self.mask is None else is_number & self.mask

    def whole_pixels(self, counted: Value | None) -> Value | None:
        """For filters that see a pixel's channels together: it counts if they all do."""
        if counted is None or self.channel_axis is None:
            return counted
        return channels.extreme(counted, self.channel_axis, maximum=False)

    @property
    def plane_shape(self) -> Shape:
        """That of one channel."""
        return tuple(1 if a == self.channel_axis else n for a, n in enumerate(self.shape))

    def as_plane(self, given: Value) -> Value | None:
        """An array in `plane_shape`, if it has the image's pixels and no channels. It may lack a batch."""
        axes = [axis for axis in range(self.ndim) if axis != self.channel_axis][-given.ndim :]
        if given.shape != tuple(self.shape[a] for a in axes) or not {*self.axes} <= {*axes}:
            return None
        lacking = tuple(axis for axis in range(self.ndim) if axis not in axes)
        return ops.broadcast(ops.insert_axes(given, lacking), self.plane_shape)

    def companion(self, name: str, array: Any, shape: Shape | None = None) -> Value:
        """Another array argument."""
        value = as_value(name, array)
        value = value if value.shape else ops.insert_axes(value, (0,))
        if shape is not None and value.shape != shape:
            raise ValueError(f"{name} must have the shape {shape}, not {value.shape}")
        return value

    def extend_with_zeros(self, margins: Sequence[int]) -> None:
        """Let a padded image stand in for the image. An empty axis stays empty."""
        spans = [(-m, n + m) if n else (0, 0) for n, m in zip(self.shape, margins, strict=True)]
        self.image = ops.region(self.image, spans, "constant")
        self.mask = None if self.mask is None else ops.region(self.mask, spans, "constant", True)
        self.shape, self._starts = self.image.shape, tuple(start for start, _ in spans)

    def per_axis(self, name: str, value: Any, check: Any, *bounds: float) -> tuple[Any, ...]:
        """A checked value for each filtered axis."""
        return checks.per_axis(name, value, len(self.axes), check, *bounds)

    def spacing(self, spacing: Any) -> tuple[float, ...]:
        """A pixel's size along each filtered axis."""
        return self.per_axis("spacing", spacing, checks.real, limits.LEAST_SPACING, limits.SPACING)

    def in_pixels(self, name: str, length: Any, spacing: Any) -> tuple[float, ...]:
        """A checked length for each filtered axis, which was given in the units of `spacing`."""
        lengths = self.per_axis(name, length, checks.real, 0)
        if type(spacing) is int and spacing == 1:
            return lengths
        return tuple(n / step for n, step in zip(lengths, self.spacing(spacing), strict=True))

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
        order = tuple(sorted(range(len(self.axes)), key=self.axes.__getitem__))
        return _turned(mask, order, self.spread(mask.shape, 1))

    def require_planes(self, name: str, *, volumes: bool = False) -> None:
        """Refuse anything but two filtered axes, or three for a filter that takes volumes."""
        if len(self.axes) not in (2, 2 + volumes):
            raise AxesError(
                f"{name} needs {'two or three' if volumes else 'exactly two'} filtered axes, "
                f"not {len(self.axes)}",
                "Use axes or channel_axis to choose them",
                "Give the step its axes; --pages batch filters each plane alone",
            )

    @property
    def planes_last(self) -> Shape:
        """The order of axes that puts the filtered ones last."""
        return (*(axis for axis in range(self.ndim) if axis not in self.axes), *self.axes)

    def from_planes(self, array: Value) -> Value:
        """An array in the order `planes_last`, with its axes back where the image has them."""
        return ops.permute(array, tuple(np.argsort(self.planes_last).tolist()))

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
        given = host.host_array("footprint", footprint)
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
            longer.append(mask if mask.size > 1 else None)
            if mask.size == 1:
                scale *= mask.item()
        return Term(self.spread(longer, None), scale)

    def separable(self, masks: Sequence[Weights], scale: float = 1.0, **more: Any) -> Separable:
        """Correlation with one mask along each filtered axis."""
        window = self.window([mask.size for mask in masks])
        return Separable(window, (self.term(masks, scale),), **more)

    def result_dtype(self, default: DType) -> DType:
        """The type that the caller asked for, or else `default`."""
        return default if self.wanted_dtype is None else self.wanted_dtype

    @property
    def working_dtype(self) -> DType:
        """The float type for intermediate results."""
        return dtypes.working(self.dtype, self.result_dtype(self.dtype))

    def run(self, op: Stencil, default: DType, *, exact: bool = False) -> Value:
        """The filter's result, where it is one primitive and all pixels count. `exact` ones keep the image's type."""
        dtype = self.result_dtype(default)
        computed = self.dtype if exact else dtype
        reads_anchor = isinstance(op, PixelRank) or (isinstance(op, Separable) and op.keep != 0)
        if self.mode != "valid" or reads_anchor:
            return self.finish(ops.apply(op, self.image, computed), default, op.window)
        inside = ops.apply(
            op._replace(window=op.window._replace(mode="valid")), self.image, computed
        )
        return self._result(ops.convert(inside, dtype), op.window.before)

    def finish(
        self,
        values: Value,
        default: DType,
        *windows: Window,
        squeeze: int | None = None,
        hidden: Value | bool | None = None,
    ) -> Value:
        """The filter's result, from values that passed through these windows in turn.

        The pixels that `mask` hides get their own value, or else `hidden`.
        """
        dtype = self.result_dtype(default)
        result = ops.convert(values, dtype)
        if self.mask is not None:
            own = self.image if hidden is None else hidden
            own = own if isinstance(own, Value) else ops.scalar(own, dtype)
            result = ops.where(self.mask, result, ops.convert(own, dtype))
        if self.mode not in ("valid", "frame"):
            return self._result(result, None, squeeze)
        before = [sum(window.before[axis] for window in windows) for axis in range(self.ndim)]
        after = [sum(window.after[axis] for window in windows) for axis in range(self.ndim)]
        inside = ops.region(
            result,
            [(b, max(n - a, b)) for b, a, n in zip(before, after, result.shape, strict=True)],
        )
        if self.mode == "valid":
            return self._result(inside, before, squeeze)
        whole = [(-b, n - b) for b, n in zip(before, result.shape, strict=True)]
        framed = ops.region(inside, whole, "constant", dtypes.held("cval", self.cval, dtype))
        return self._result(framed, None, squeeze)

    def _result(
        self, values: Value, cropped: Sequence[int] | None, squeeze: int | None = None
    ) -> Value:
        if self._is_scalar or squeeze is not None:
            values = ops.squeeze(values, values.ndim - 1 if squeeze is None else squeeze)
        if cropped is None:
            return Value(values.node)
        return Value(
            values.node, tuple(Span(a + b) for a, b in zip(self._starts, cropped, strict=True))
        )


def within_mask(present: Value, image: Value, options: Mapping[str, Any]) -> Value:
    """`present`, without what the `mask` among a call's options hides of the image."""
    if options.get("mask") is None:
        return present
    placed = {key: options.get(key) for key in ("axes", "channel_axis", "mask")}
    both: Value = present & Request(image, placed, ()).mask
    return both
