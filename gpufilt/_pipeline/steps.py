"""One step of a pipeline, applied to operands."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gpufilt._base import checks, dtypes
from gpufilt._base.typing import Array, Shape
from gpufilt._calls.catalogue import CATALOGUE, Entry
from gpufilt._calls.execution import evaluate
from gpufilt._calls.fusing import Fused
from gpufilt._files import depth
from gpufilt._files.gaps import present, present_in
from gpufilt._graph import channels, ops
from gpufilt._graph.values import Trace, Value, as_value
from gpufilt._pipeline import lineage, parsing
from gpufilt._pipeline.alpha import with_alpha
from gpufilt._pipeline.calls import Call
from gpufilt._pipeline.gaps import GappedCall, Gaps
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
                key == "weights" and "separable" not in self.name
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
        view = self._view(operand, options)
        options |= view.keywords()
        if "axis" in options:
            options["axis"] = view.placed_among_filtered(options["axis"])
        images = [operand.array] if entry.images else [[level.array for level in inputs]]
        if entry.images == 2:
            key = parameters[0].name
            other = options.pop(key)
            images.append(
                _beside(key, self._counts.get(key, other) if operand.maximum else other, operand)
            )
        if entry.alpha == "own" and operand.alpha is not None:
            options.setdefault("alpha", operand.alpha)

        call = Call(self.name, options)
        gapped = operand.gaps and GappedCall(call, [level.gaps for level in inputs if level.gaps])
        if not operand.alpha or options["channel_axis"] is None or entry.alpha == "own":
            merged = operand if operand.channel_axis is not None else view
            results = (gapped or call)(images)
            outputs = [
                (operand if r.ndim == operand.array.ndim else merged).holding(r) for r in results
            ]
        else:
            results = with_alpha(call, gapped or call, images, operand.array.dtype)
            outputs = [operand._replace(array=result) for result in results]
        if gapped:
            outputs = list(map(_with_gaps, outputs, gapped.present))
        return _with_lineage(outputs, inputs, call) if operand.lineage else outputs


def _with_gaps(operand: Operand, present: Array) -> Operand:
    """`present` may have a channel for alpha, or lack the axis that alpha has brought back."""
    assert operand.gaps is not None
    if operand.alpha and (channel := operand.keywords()["channel_axis"]) is not None:
        colors, is_complete = (
            operand.array.shape[channel] - 1,
            operand.gaps._replace(present=present).is_known_empty,
        )
        if present.ndim < operand.array.ndim:
            present = ops.insert_axes(present, (channel,))
        present = ops.along(present, channel, 0, colors)
        present = ops.full(present.shape, True, dtypes.BOOL) if is_complete else present
    return operand._replace(gaps=operand.gaps._replace(present=present))


def _without_channels(operand: Operand, channel: int | None, ndim: int | None = None) -> Shape:
    """The array's shape, with length 1 for its channels if it is to have `ndim` axes."""
    shape = list(operand.array.shape)
    if channel is not None:
        shape[channel : channel + 1] = [1] * (ndim in (None, len(shape)))
    return tuple(shape)


def _with_lineage(outputs: list[Operand], inputs: list[Operand], call: Call) -> list[Operand]:
    channel, results = call.options["channel_axis"], []
    filtered = call.options["axes"] or range(inputs[0].array.ndim - (channel is not None))
    for index, operand in enumerate(outputs):
        ndim, coarsest = operand.array.ndim, inputs[-1].lineage
        assert operand.lineage is not None
        assert coarsest is not None
        is_merged = ndim < inputs[0].array.ndim
        before = _without_channels(inputs[0], channel, ndim)
        after = _without_channels(operand, None if is_merged else channel)
        values = lineage.values_of(call.name, call.options, is_last=index == len(outputs) - 1)
        gain = lineage.gain_of(call.name, values, call.options, len(filtered))
        # A pyramid lies where its first level does, and has the brightness of its last.
        own = operand.lineage._replace(gain=coarsest.gain)
        own = own.moved(call.placement(index, ndim), before, after).valued(values, gain)
        results.append(operand._replace(lineage=own))
    return results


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
            options = {**shared, **operand.keywords()}
            keywords = {k: v for k, v in options.items() if k in named and v is not None}
            result = self.function(operand.array, **keywords)
            results = result if isinstance(result, list | tuple) else [result]
            outputs += (_after_function(operand, array) for array in results)
        return outputs


def _after_function(operand: Operand, array: Array) -> Operand:
    """Nothing is known of a function's window or units, so gaps and units stay as they were."""
    result = operand.holding(array)
    if result.lineage is None:
        return result
    channel = operand.keywords()["channel_axis"]
    is_merged = array.ndim != operand.array.ndim
    before = _without_channels(operand, channel, array.ndim)
    after = _without_channels(result, None if is_merged else channel)
    result = result._replace(lineage=result.lineage.moved(None, before, after))
    if operand.gaps is None or array.shape == operand.array.shape:
        return result
    if isinstance(array, Value):
        return _with_new_gaps(operand, result, before == after)
    with Trace() as trace:
        traced = [each.on(functools.partial(trace.input, "image")) for each in (result, operand)]
        gaps = _with_new_gaps(traced[1], traced[0], before == after).gaps
    assert gaps is not None
    return result._replace(gaps=gaps._replace(present=evaluate(trace, [gaps.present])[0]))


def _with_new_gaps(operand: Operand, result: Operand, has_same_pixels: bool) -> Operand:
    """For a function's result of another shape."""
    assert operand.gaps is not None
    present, channel = (
        present_in(result.array, operand.gaps.nodata),
        operand.keywords()["channel_axis"],
    )
    if has_same_pixels and channel is not None:
        was_there = channels.extreme(operand.gaps.present, channel, maximum=False)
        present = present & (
            ops.squeeze(was_there, channel) if present.ndim < was_there.ndim else was_there
        )
    return _with_gaps(result._replace(gaps=Gaps(present, operand.gaps.nodata)), present)


Step = Filter | Function


def step_from(given: Any) -> Step:
    """The step for a text or a callable."""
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
    names = [name for name, entry in CATALOGUE.items() if entry.function is function]
    return Filter(names[0], arguments) if names else Function(given)
