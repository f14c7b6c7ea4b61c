"""One step of a pipeline, applied to layers."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gpufilt._core import arrays, checks, dtypes
from gpufilt._core.adoption import host_array
from gpufilt._core.catalogue import CATALOGUE, Entry
from gpufilt._core.typing import Array, DType, Shape
from gpufilt._files import depth
from gpufilt._files.gaps import present, present_in
from gpufilt._pipeline import layer as layers
from gpufilt._pipeline import lineage, parsing
from gpufilt._pipeline.calls import Call
from gpufilt._pipeline.gaps import GappedCall, Gaps
from gpufilt._pipeline.layer import Layer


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

    def __call__(self, inputs: list[Layer], shared: Mapping[str, Any]) -> list[Layer]:
        if self.entry.images == 0:
            return self._applied(inputs, shared)
        return [result for layer in inputs for result in self._applied([layer], shared)]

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

    def _view(self, layer: Layer, options: dict[str, Any]) -> Layer:
        """The layer with the axes that this step filters."""
        if layer.may_widen and "axes" not in options:
            # A step that speaks of the axes which a file's names leave out is taken at its word.
            counts, has_channels = self._axis_counts(), layer.channel_axis is not None
            named = {layer.placed("axis", options["axis"])} if "axis" in options else set()
            keywords = layer.keywords()
            if has_channels and (layer.ndim in counts or keywords["channel_axis"] in named):
                layer = layer._replace(axes=tuple(range(layer.ndim)), channel_axis=None)
            elif layer.ndim - has_channels in counts or not named <= {*(keywords["axes"] or named)}:
                layer = layer._replace(axes=None)
        axes = options.pop("axes", layer.axes)
        view = layer._replace(
            channel_axis=options.pop("channel_axis", layer.channel_axis),
            axes=axes if axes is None or checks.is_sequence(axes) else (axes,),
        )
        keywords = view.keywords()
        is_across = layer.may_widen and keywords["channel_axis"] in (keywords["axes"] or ())
        return view._replace(channel_axis=None) if is_across else view

    def _applied(self, inputs: list[Layer], shared: Mapping[str, Any]) -> list[Layer]:
        """The results for one image, or for the levels of one pyramid."""
        entry, parameters, layer = self.entry, parsing.settable(self.name), inputs[0]
        options = {p.name: shared[p.name] for p in parameters if p.name in shared} | self.arguments
        view = self._view(layer, options)
        options |= view.keywords()
        if "axis" in options:
            options["axis"] = view.placed("axis", options["axis"])
        images = [layer.array] if entry.images else [[level.array for level in inputs]]
        if entry.images == 2:
            key = parameters[0].name
            other = options.pop(key)
            images.append(
                _beside(key, self._counts.get(key, other) if layer.maximum else other, layer)
            )
        if entry.alpha == "own" and layer.alpha is not None:
            options.setdefault("alpha", layer.alpha)

        call = Call(self.name, options)
        gapped = layer.gaps and GappedCall(call, [level.gaps for level in inputs if level.gaps])
        if not layer.alpha or options["channel_axis"] is None or entry.alpha == "own":
            merged = layer if layer.channel_axis is not None else view
            results = (gapped or call)(images)
            outputs = [
                (layer if r.ndim == layer.array.ndim else merged).holding(r) for r in results
            ]
        else:
            results = _with_alpha(call, gapped or call, images, dtypes.of(layer.array))
            outputs = [layer._replace(array=result) for result in results]
        if gapped:
            outputs = list(map(_with_gaps, outputs, gapped.present))
        return _with_lineage(outputs, inputs, call) if layer.lineage else outputs


def _with_alpha(
    call: Call, run: Callable[..., list[Array]], images: list[Any], source: DType
) -> list[Array]:
    policy, channel = call.entry.alpha, call.options["channel_axis"]
    if policy == "kept" or (policy == "weights" and call.values == "difference"):
        colors, rejoins = zip(
            *(layers.without_opacity(image, channel) for image in images), strict=True
        )
        return [
            rejoins[0](result, call.placement(index, images[0].ndim))
            for index, result in enumerate(run(list(colors)))
        ]
    if policy == "filtered":
        return [layers.with_rescaled_opacity(result, channel, source) for result in run(images)]
    dtype = dtypes.checked("dtype", call.options.get("dtype") or dtypes.smoothed(source))
    real = dtypes.working(source, dtype)
    weighted = run([layers.premultiplied(image, channel, real) for image in images], dtype=real)
    return [layers.unpremultiplied(result, channel, dtype) for result in weighted]


def _with_gaps(layer: Layer, present: Array) -> Layer:
    """`present` may have a channel for alpha, or lack the axis that alpha has brought back."""
    assert layer.gaps is not None
    if layer.alpha and (channel := layer.keywords()["channel_axis"]) is not None:
        if present.ndim < layer.array.ndim:
            present = arrays.namespace(present).expand_dims(present, axis=channel)
        present = present[arrays.along(channel, slice(layer.array.shape[channel] - 1))]
    return layer._replace(gaps=layer.gaps._replace(present=present))


def _without_channels(layer: Layer, channel: int | None, ndim: int | None = None) -> Shape:
    """The array's shape, with length 1 for its channels if it is to have `ndim` axes."""
    shape = list(layer.array.shape)
    if channel is not None:
        shape[channel : channel + 1] = [1] * (ndim in (None, len(shape)))
    return tuple(shape)


def _with_lineage(outputs: list[Layer], inputs: list[Layer], call: Call) -> list[Layer]:
    channel, results = call.options["channel_axis"], []
    filtered = call.options["axes"] or range(inputs[0].array.ndim - (channel is not None))
    for index, layer in enumerate(outputs):
        ndim, coarsest = layer.array.ndim, inputs[-1].lineage
        assert layer.lineage is not None
        assert coarsest is not None
        is_merged = ndim < inputs[0].array.ndim
        before = _without_channels(inputs[0], channel, ndim)
        after = _without_channels(layer, None if is_merged else channel)
        values = lineage.values_of(call.name, call.options, is_last=index == len(outputs) - 1)
        gain = lineage.gain_of(call.name, values, call.options, len(filtered))
        # A pyramid lies where its first level does, and has the brightness of its last.
        own = layer.lineage._replace(gain=coarsest.gain)
        own = own.moved(call.placement(index, ndim), before, after).valued(values, gain)
        results.append(layer._replace(lineage=own))
    return results


def _beside(name: str, other: Any, layer: Layer) -> Array:
    """A second image on the layer's device, repeated over its batch."""
    if not arrays.is_standard(other) or arrays.namespace(other) is not arrays.namespace(
        layer.array
    ):
        other = arrays.copy_beside(host_array(name, other), layer.array)
    shape = tuple(layer.array.shape)
    if other.ndim < layer.ndim or tuple(other.shape) != shape[len(shape) - other.ndim :]:
        raise ValueError(
            f"{name} must have the image's shape {shape[layer.batch :]}, not {tuple(other.shape)}"
        )
    return arrays.namespace(other).broadcast_to(other, shape)


class Function:
    """Any other callable. It gets those shared keywords that its signature names."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, inputs: list[Layer], shared: Mapping[str, Any]) -> list[Layer]:
        try:
            named = set(inspect.signature(self.function).parameters) - set(
                getattr(self.function, "keywords", ())
            )
        except ValueError:  # A compiled function without a signature.
            named = set()
        outputs: list[Layer] = []
        for layer in inputs:
            options = {**shared, **layer.keywords()}
            result = self.function(
                layer.array, **{k: v for k, v in options.items() if k in named and v is not None}
            )
            results = result if isinstance(result, list | tuple) else [result]
            outputs += (_after_function(layer, array) for array in results)
        return outputs


def _after_function(layer: Layer, array: Array) -> Layer:
    """Nothing is known of a function's window or units, so gaps and units stay as they were."""
    result = layer.holding(array)
    if result.lineage is None:
        return result
    channel = layer.keywords()["channel_axis"]
    is_merged = array.ndim != layer.array.ndim
    before = _without_channels(layer, channel, array.ndim)
    after = _without_channels(result, None if is_merged else channel)
    result = result._replace(lineage=result.lineage.moved(None, before, after))
    if layer.gaps is None or array.shape == layer.array.shape:
        return result
    present = present_in(array, layer.gaps.nodata)
    if before == after and channel is not None:
        xp = arrays.namespace(array)
        present = present & xp.all(layer.gaps.present, axis=channel, keepdims=not is_merged)
    return _with_gaps(result._replace(gaps=Gaps(present, layer.gaps.nodata)), present)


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
