"""One step of a pipeline, applied to layers."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from gpufilt._core import arrays, checks, dtypes
from gpufilt._core.adoption import host_array
from gpufilt._core.catalogue import CATALOGUE, Entry
from gpufilt._core.typing import Array
from gpufilt._pipeline import layer as layers
from gpufilt._pipeline import parsing
from gpufilt._pipeline.layer import Layer


class Filter:
    """A filter of the catalogue with its arguments."""

    def __init__(self, name: str, arguments: Mapping[str, Any]) -> None:
        self.name, self.arguments = name, dict(arguments)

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

                array = read(value.path).array
                is_drawn_mask = (
                    key in ("mask", "footprint") and array.dtype.kind == "u" and array.max() > 1
                )
                self.arguments[key] = array / dtypes.white(array.dtype) if is_drawn_mask else array

    def __call__(self, inputs: list[Layer], shared: Mapping[str, Any]) -> list[Layer]:
        if self.entry.images == 0:
            return self._applied(inputs[0], [[layer.array for layer in inputs]], shared)
        return [
            result for layer in inputs for result in self._applied(layer, [layer.array], shared)
        ]

    def _applied(self, layer: Layer, images: list[Any], shared: Mapping[str, Any]) -> list[Layer]:
        entry, parameters = self.entry, parsing.settable(self.name)
        options = {p.name: shared[p.name] for p in parameters if p.name in shared} | self.arguments
        axes = options.pop("axes", layer.axes)
        view = layer._replace(
            channel_axis=options.pop("channel_axis", layer.channel_axis),
            axes=axes if axes is None or checks.is_sequence(axes) else (axes,),
        )
        options |= view.keywords()
        if "axis" in options:
            options["axis"] = view.placed("axis", options["axis"])
        if entry.images == 2:
            images.append(_beside(parameters[0].name, options.pop(parameters[0].name), layer))
        if entry.alpha == "own" and layer.alpha is not None:
            options.setdefault("alpha", layer.alpha)

        def run(images: list[Any], **changes: Any) -> list[Array]:
            result = entry.function(*images, **(options | changes))
            return [result[index] for index in range(len(result))] if entry.several else [result]

        if not layer.alpha or options["channel_axis"] is None or entry.alpha == "own":
            merged = layer if layer.channel_axis is not None else view
            return [
                (layer if r.ndim == layer.array.ndim else merged).holding(r) for r in run(images)
            ]
        return [
            layer._replace(array=result)
            for result in self._with_alpha(run, images, options, dtypes.of(layer.array))
        ]

    def _with_alpha(
        self,
        run: Callable[..., list[Array]],
        images: list[Any],
        options: Mapping[str, Any],
        source: Any,
    ) -> list[Array]:
        policy, channel = self.entry.alpha, options["channel_axis"]
        is_derivative = any(
            options["order"] if checks.is_sequence(options.get("order")) else [options.get("order")]
        )
        if policy == "kept" or is_derivative:
            colors, rejoins = zip(
                *(layers.without_opacity(image, channel) for image in images), strict=True
            )
            return [rejoins[0](result) for result in run(colors)]
        if policy == "filtered":
            return [layers.with_rescaled_opacity(result, channel, source) for result in run(images)]
        dtype = dtypes.checked("dtype", options.get("dtype") or dtypes.smoothed(source))
        real = dtypes.working(source, dtype)
        weighted = run([layers.premultiplied(image, channel, real) for image in images], dtype=real)
        return [layers.unpremultiplied(result, channel, dtype) for result in weighted]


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
            outputs += map(layer.holding, result if isinstance(result, list | tuple) else [result])
        return outputs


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
