"""One step of a pipeline, applied to operands."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from gpufilt._base import checks, dtypes
from gpufilt._base.typing import Array, Shape
from gpufilt._calls.entry import CATALOGUE, Entry
from gpufilt._calls.execution import evaluate
from gpufilt._calls.fusing import Fused
from gpufilt._files import depth
from gpufilt._files.gaps import present, present_in
from gpufilt._graph import channels, ops
from gpufilt._graph.placement import Placement
from gpufilt._graph.values import Trace, Value, as_value
from gpufilt._pipeline import carrying, parsing
from gpufilt._pipeline.operand import Operand


class Filter:
    """A filter of the catalogue with its arguments. It takes traced operands."""

    is_traceable = True

    def __init__(self, name: str, arguments: Mapping[str, Any]) -> None:
        self.name, self.arguments = name, dict(arguments)
        self._counts: dict[str, Array] = {}  # Its files' samples, unstretched.

    @property
    def entry(self) -> Entry:
        """The filter in the catalogue."""
        return CATALOGUE[self.name]

    @property
    def spelling(self) -> tuple[str, tuple[tuple[str, Any], ...]]:
        """Its name and its arguments."""
        return self.name, tuple(self.arguments.items())

    @property
    def reads_files(self) -> bool:
        """Whether an argument has come from a file."""
        return bool(self._counts)

    @property
    def fits_one_size(self) -> bool:
        """Whether it has a second image or a mask, which the image must match."""
        return self.entry.images == 2 or not {"mask", "guide"}.isdisjoint(self.arguments)

    def read_files(self) -> None:
        """Replace each `@path` by its content."""
        for key, value in self.arguments.items():
            if isinstance(value, parsing.FileArgument):
                from gpufilt._files.access import read

                image = read(value.path)
                if (valid := present(image)) is not None and not valid.all():
                    raise ValueError(f"{value.path} has missing pixels, which {key} must not have")
                array, self._counts[key] = image.array, depth.narrowed(image).array
                is_share = key == "footprint" or (key == "mask" and not self.entry.takes_mask)
                is_drawn_mask = is_share and array.dtype.kind == "u" and array.max() > 1
                self.arguments[key] = array / dtypes.white(array.dtype) if is_drawn_mask else array

    def __call__(self, inputs: list[Operand], shared: Mapping[str, Any]) -> list[Operand]:
        if self.entry.images == 0:
            return self._applied(inputs, shared)
        return [result for operand in inputs for result in self._applied([operand], shared)]

    def _axis_counts(self) -> set[int]:
        """How many axes its arguments speak of."""
        counts = set()
        for key, value in self.arguments.items():
            if key in ("sigmas", "value_range", "guide") or (
                key == "mask" and self.entry.takes_mask
            ):
                continue
            is_mask = key in ("footprint", "mask", "psf") or (
                key == "weights" and not self.entry.is_separable
            )
            if is_mask:
                counts.add(np.ndim(value))
            elif checks.is_sequence(value) and (key != "weights" or checks.is_sequence(value[0])):
                counts.add(len(value))
        return counts

    def _view(self, operand: Operand, options: dict[str, Any]) -> Operand:
        """The operand with the axes that this step filters."""
        if operand.may_widen and "axes" not in options:
            # A step that speaks of the axes which a file's names leave out is taken at its word.
            counts, has_channels = self._axis_counts(), operand.channel_axis is not None
            named = {operand.placed("axis", options["axis"])} if "axis" in options else set()
            keywords = operand.keywords()
            if has_channels and (operand.ndim in counts or keywords["channel_axis"] in named):
                operand = operand._replace(axes=tuple(range(operand.ndim)), channel_axis=None)
            elif operand.ndim - has_channels in counts or not named <= {
                *(keywords["axes"] or named)
            }:
                operand = operand._replace(axes=None)
        is_hyperstack = operand.is_hyperstack and "axes" not in options
        axes = options.pop("axes", operand.axes)
        view = operand._replace(
            is_hyperstack=is_hyperstack,
            channel_axis=options.pop("channel_axis", operand.channel_axis),
            axes=axes if axes is None or checks.is_sequence(axes) else (axes,),
        )
        keywords = view.keywords()
        is_across = operand.may_widen and keywords["channel_axis"] in (keywords["axes"] or ())
        return view._replace(channel_axis=None) if is_across else view

    def _applied(self, inputs: list[Operand], shared: Mapping[str, Any]) -> list[Operand]:
        """The results for one image, or for the levels of one pyramid."""
        entry, parameters, operand = self.entry, parsing.settable(self.name), inputs[0]
        options = {p.name: shared[p.name] for p in parameters if p.name in shared} | self.arguments
        names_axes, view = "axes" in options, self._view(operand, options)
        if "axis" in options:
            options["axis"] = view.placed_among_filtered(options["axis"])
        flat = view.flattened(options.get("axis"))
        # Arguments for each axis are taken at their word.
        if not names_axes and self._axis_counts() <= {len(flat.axes or ())}:
            view = flat
        options |= view.keywords()
        values = list(map(carrying.value_of, inputs))
        images = values if entry.images else [values]
        if entry.images == 2:
            key = parameters[0].name
            other = options.pop(key)
            has_counts = operand.span not in (None, dtypes.black_and_white(operand.array.dtype))
            given = self._counts.get(key, other) if has_counts else other
            images = [values[0], _beside(key, given, operand)]
        if entry.alpha == "own" and operand.alpha is not None:
            options.setdefault("alpha", operand.alpha)

        outputs = []
        for result in _listed(entry, entry.function(*images, **options)):
            # Only the step may know which axis it has merged.
            is_merged = result.ndim < operand.array.ndim and operand.channel_axis is None
            output = carrying.operand_for(result, view if is_merged else operand, operand)
            outputs.append(_moved(output, operand, options["channel_axis"], result.placement))
        return outputs


def _listed(entry: Entry, result: Any) -> list[Value]:
    """A filter's several results may be the frames of one array."""
    if not isinstance(result, Value):
        return list(result)
    return carrying.frames(result) if entry.several else [result]


def _without_channels(operand: Operand, channel: int | None, ndim: int | None = None) -> Shape:
    """The array's shape, with length 1 for its channels if it is to have `ndim` axes."""
    shape = list(operand.array.shape)
    if channel is not None:
        shape[channel : channel + 1] = [1] * (ndim in (None, len(shape)))
    return tuple(shape)


def _shapes(result: Operand, source: Operand, channel: int | None) -> tuple[Shape, Shape]:
    """Of the pixels before and after a step, whatever has become of the channels."""
    is_merged = result.array.ndim != source.array.ndim
    before = _without_channels(source, channel, result.array.ndim)
    return before, _without_channels(result, None if is_merged else channel)


def _moved(
    result: Operand, source: Operand, channel: int | None, placement: Placement | None = None
) -> Operand:
    """A result whose lineage says where the step has put its pixels."""
    if result.lineage is None:
        return result
    if placement and channel is not None and len(placement) > result.array.ndim:
        placement = placement[:channel] + placement[channel + 1 :]
    lineage = result.lineage.moved(placement, *_shapes(result, source, channel))
    return result._replace(lineage=lineage)


def _beside(name: str, given: Any, operand: Operand) -> Value:
    """A second image, repeated over the operand's batch."""
    other = as_value(name, given)
    shape = tuple(operand.array.shape)
    if other.ndim < operand.ndim or tuple(other.shape) != shape[len(shape) - other.ndim :]:
        raise ValueError(
            f"{name} must have the image's shape {shape[operand.batch :]}, not {tuple(other.shape)}"
        )
    return ops.broadcast(other, shape)


class Function:
    """Any other callable. It gets those shared keywords that its signature names."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.is_traceable = isinstance(
            function.func if isinstance(function, functools.partial) else function, Fused
        )

    def __call__(self, inputs: list[Operand], shared: Mapping[str, Any]) -> list[Operand]:
        try:
            named = set(inspect.signature(self.function).parameters) - set(
                getattr(self.function, "keywords", ())
            )
        except ValueError:  # A compiled function without a signature.
            named = set()
        outputs: list[Operand] = []
        for operand in inputs:
            options = {**shared, **operand.flattened().keywords()}
            keywords = {k: v for k, v in options.items() if k in named and v is not None}
            given = carrying.value_of(operand) if self.is_traceable else operand.array
            if self.is_traceable:  # Augmented assignment must not change the operand's own value.
                given = Value(given.node, None, given.facts)
            result = self.function(given, **keywords)
            results = result if isinstance(result, list | tuple) else [result]
            outputs += (_after_function(operand, array) for array in results)
        return outputs


def _after_function(operand: Operand, array: Array) -> Operand:
    channel = operand.keywords()["channel_axis"]
    if isinstance(array, Value):
        return _moved(carrying.operand_for(array, operand, operand), operand, channel)
    result = operand.holding(array)
    if operand.span is not None:
        units = carrying.units_after_function(operand, dtypes.of(array))
        result = result._replace(has_holes=True, units=units)
    # Nothing is known of a plain function's window, so gaps stay where they were.
    if operand.gaps is not None and array.shape != operand.array.shape:
        result = _with_new_gaps(operand, result)
    return _moved(result, operand, channel)


def _with_new_gaps(operand: Operand, result: Operand) -> Operand:
    """For a function's result of another shape."""
    assert operand.gaps is not None
    channel = operand.keywords()["channel_axis"]
    before, after = _shapes(result, operand, channel)
    with Trace() as trace:
        values = trace.input("image", result.array)
        if result.alpha and channel is not None:
            values = ops.along(values, channel, 0, values.shape[channel] - 1)
        found = present_in(values, operand.gaps.nodata)
        if before == after and channel is not None:
            was_there = trace.input("the gaps", operand.gaps.present)
            was_there = channels.extreme(was_there, channel, maximum=False)
            found = found & (
                ops.squeeze(was_there, channel) if found.ndim < was_there.ndim else was_there
            )
    return result._replace(gaps=operand.gaps._replace(present=evaluate(trace, [found])[0]))


Step = Filter | Function


def through(
    steps: Iterable[Step], shared: Mapping[str, Any], operands: list[Operand]
) -> list[Operand]:
    """The results of one step after another."""
    # An operand knows its own axes.
    borders = {key: value for key, value in shared.items() if key not in ("axes", "channel_axis")}
    for step in steps:
        operands = step(operands, borders)
    return operands


def step_from(given: Any) -> Step:
    """The step for a text or a callable."""
    if isinstance(given, Filter):
        return given
    if isinstance(given, str):
        return Filter(*parsing.parse(given))
    if not callable(given):
        raise TypeError(
            f"a step must be a callable or a text such as 'gaussian:2', not {checks.shown(given)}"
        )
    is_partial = (
        isinstance(given, functools.partial) and not given.args and "out" not in given.keywords
    )
    function, arguments = (given.func, given.keywords) if is_partial else (given, {})
    name = getattr(function, "__name__", "")
    is_listed = name in CATALOGUE and CATALOGUE[name].function is function
    return Filter(name, arguments) if is_listed else Function(given)
