"""One step of a pipeline, applied to operands."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gpufilt._base import arrays, checks, dtypes
from gpufilt._base.typing import Array, DType, Shape
from gpufilt._calls.catalogue import CATALOGUE, Entry
from gpufilt._calls.inputs import host_array
from gpufilt._files import depth
from gpufilt._files.gaps import present, present_in
from gpufilt._pipeline import lineage, parsing
from gpufilt._pipeline import operand as operands
from gpufilt._pipeline.calls import Call
from gpufilt._pipeline.gaps import GappedCall, Gaps
from gpufilt._pipeline.operand import Operand


class Filter:
    """A filter of the catalogue with its arguments."""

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
        return self.entry.images == 2 or "mask" in self.arguments

    def read_files(self) -> None:
        """Replace each `@path` by its content."""
        for key, value in self.arguments.items():
            if isinstance(value, parsing.FileArgument):
                from gpufilt._files.access import read

                image = read(value.path)
                if (valid := present(image)) is not None and not valid.all():
                    raise ValueError(f"{value.path} has missing pixels, which {key} must not have")
                array, self._counts[key] = image.array, depth.narrowed(image).array
                is_drawn_mask = (
                    key in ("mask", "footprint") and array.dtype.kind == "u" and array.max() > 1
                )
                self.arguments[key] = array / dtypes.white(array.dtype) if is_drawn_mask else array

    def __call__(self, inputs: list[Operand], shared: Mapping[str, Any]) -> list[Operand]:
        if self.entry.images == 0:
            return self._applied(inputs, shared)
        return [result for operand in inputs for result in self._applied([operand], shared)]

    def _axis_counts(self) -> set[int]:
        """How many axes its arguments speak of."""
        counts = set()
        for key, value in self.arguments.items():
            is_mask = key in ("footprint", "mask") or (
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
        axes = options.pop("axes", operand.axes)
        view = operand._replace(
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
            options["axis"] = view.placed("axis", options["axis"])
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
            results = _with_alpha(call, gapped or call, images, dtypes.of(operand.array))
            outputs = [operand._replace(array=result) for result in results]
        if gapped:
            outputs = list(map(_with_gaps, outputs, gapped.present))
        return _with_lineage(outputs, inputs, call) if operand.lineage else outputs


def _with_alpha(
    call: Call, run: Callable[..., list[Array]], images: list[Any], source: DType
) -> list[Array]:
    policy, channel = call.entry.alpha, call.options["channel_axis"]
    if policy == "kept" or (policy == "weights" and call.values == "difference"):
        colors, rejoins = zip(
            *(operands.without_opacity(image, channel) for image in images), strict=True
        )
        return [
            rejoins[0](result, call.placement(index, images[0].ndim))
            for index, result in enumerate(run(list(colors)))
        ]
    if policy == "filtered":
        return [operands.with_rescaled_opacity(result, channel, source) for result in run(images)]
    dtype = dtypes.checked("dtype", call.options.get("dtype") or dtypes.smoothed(source))
    real = dtypes.working(source, dtype)
    weighted = run([operands.premultiplied(image, channel, real) for image in images], dtype=real)
    return [operands.unpremultiplied(result, channel, dtype) for result in weighted]


def _with_gaps(operand: Operand, present: Array) -> Operand:
    """`present` may have a channel for alpha, or lack the axis that alpha has brought back."""
    assert operand.gaps is not None
    if operand.alpha and (channel := operand.keywords()["channel_axis"]) is not None:
        if present.ndim < operand.array.ndim:
            present = arrays.namespace(present).expand_dims(present, axis=channel)
        present = present[arrays.along(channel, slice(operand.array.shape[channel] - 1))]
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


def _beside(name: str, other: Any, operand: Operand) -> Array:
    """A second image on the operand's device, repeated over its batch."""
    if not arrays.is_standard(other) or arrays.namespace(other) is not arrays.namespace(
        operand.array
    ):
        other = arrays.copy_beside(host_array(name, other), operand.array)
    shape = tuple(operand.array.shape)
    if other.ndim < operand.ndim or tuple(other.shape) != shape[len(shape) - other.ndim :]:
        raise ValueError(
            f"{name} must have the image's shape {shape[operand.batch :]}, not {tuple(other.shape)}"
        )
    return arrays.namespace(other).broadcast_to(other, shape)


class Function:
    """Any other callable. It gets those shared keywords that its signature names."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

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
            result = self.function(
                operand.array, **{k: v for k, v in options.items() if k in named and v is not None}
            )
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
    present = present_in(array, operand.gaps.nodata)
    if before == after and channel is not None:
        xp = arrays.namespace(array)
        present = present & xp.all(operand.gaps.present, axis=channel, keepdims=not is_merged)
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
