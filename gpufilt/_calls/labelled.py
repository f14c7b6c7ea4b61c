"""xarray's DataArrays, whose names, coordinates and attributes pass round a filter."""

import math
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from gpufilt._base import arrays, checks
from gpufilt._base.typing import Array
from gpufilt._calls import destination, execution
from gpufilt._calls.request import within_mask
from gpufilt._graph.placement import Span
from gpufilt._graph.values import Trace, Value, is_tracing

_MARKERS = ("_FillValue", "missing_value", "nodata")
_AXES = ("axes", "channel_axis", "axis")


def is_labelled(array: Any) -> bool:
    """Whether this is a DataArray."""
    return arrays.is_instance(array, "xarray", "DataArray")


def starts_with_one(image: Any) -> bool:
    """Whether this is a DataArray, or a pyramid of them, that can be given back as such."""
    first = image[0] if type(image) in (list, tuple) and image else image
    return is_labelled(first) and not is_tracing()


def with_axes_numbered(options: Mapping[str, Any], like: Any) -> dict[str, Any]:
    """With a number for each name of a dimension."""

    def numbered(key: str, axis: Any) -> Any:
        if isinstance(axis, list | tuple):
            return [numbered(key, each) for each in axis]
        return (
            like.dims.index(checks.choice(key, axis, like.dims)) if isinstance(axis, str) else axis
        )

    return {key: numbered(key, value) if key in _AXES else value for key, value in options.items()}


def aligned(name: str, array: Any, like: Any, *, broadcasts: bool = True) -> Any:
    """The data of another array of the call, with its dimensions in the order of `like`."""
    if not is_labelled(array):
        return array
    if {*array.dims}.isdisjoint(like.dims):  # Its names say nothing, as those of weights may not.
        return array.data
    try:
        sys.modules["xarray"].align(like, array, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(f"{name} must have the image's coordinates: {error}") from None
    turned = array.transpose(*(dim for dim in like.dims if dim in array.dims), ...)
    if not broadcasts:
        return turned.data
    if not {*array.dims} <= {*like.dims}:
        raise ValueError(f"{name} must have dimensions among {like.dims}, not {array.dims}")
    return turned.data[tuple(slice(None) if dim in array.dims else None for dim in like.dims)]


def _markers(array: Any) -> list[float]:
    """The values that stand for missing ones, in an array that xarray has not decoded."""
    found = [x for key in _MARKERS for x in np.ravel(array.attrs.get(key, [])).tolist()]
    return [x for x in found if isinstance(x, int | float) and not math.isnan(x)]


def _refusing(data: Array, markers: Sequence[float]) -> Array:
    if any((data == marker).any() for marker in markers):
        raise ValueError(
            f"the DataArray's attributes mark {markers[0]} as missing, which only a plain call of a "
            "filter that takes mask can honour. Open it with mask_and_scale=True, for NaN in its place"
        )
    return data


def complete(array: Any) -> Array:
    """The data, which must have no missing values. Dask's is checked as it is computed."""
    data, markers = array.data, _markers(array)
    if markers and arrays.is_dask(data):
        return data.map_blocks(_refusing, markers, meta=data._meta)
    return _refusing(data, markers)


def complete_beside(array: Any, like: Any) -> Any:
    """Another image of the call, as `aligned` and `complete` have it."""
    return (
        aligned("another image", array.copy(data=complete(array)), like)
        if is_labelled(array)
        else array
    )


def _continued(coordinate: Any, dim: str, places: Array) -> Any:
    """A coordinate at places that may lie beyond its ends, where an evenly spaced one goes on."""
    last = coordinate.sizes[dim] - 1
    taken, beyond = coordinate.isel({dim: places.clip(0, last)}), places - places.clip(0, last)
    if not beyond.any():
        return taken
    if coordinate.ndim == 1 and last and coordinate.dtype.kind in "ifmM":
        steps = np.diff(coordinate.values)
        if (abs(steps - steps[0]) <= abs(steps[0]) * 1e-3).all():
            step = (
                (coordinate.values[-1] - coordinate.values[0]) / last
                if steps.dtype.kind == "f"
                else steps[0]
            )
            return taken.copy(data=(taken.values + beyond * step).astype(coordinate.dtype))
    return taken.where(type(taken)(dim, beyond == 0))


def _dimensions(result: Array, like: Any, channel_axis: int | None) -> list[Any] | None:
    """A result may have lost the channels of `like`, or gained frames in front."""
    dims = list(like.dims)
    if result.ndim == like.ndim + 1:
        return ["frame" + "_" * ("frame" in dims), *dims]
    if result.ndim == like.ndim:
        return dims
    if channel_axis is None:
        fitting = [
            a for a in range(like.ndim) if like.shape[:a] + like.shape[a + 1 :] == result.shape
        ]
        channel_axis = fitting[0] if len(fitting) == 1 else None
    if channel_axis is None or result.ndim != like.ndim - 1:
        return None
    del dims[channel_axis]
    return dims


def relabelled(
    result: Array,
    like: Any,
    placement: Sequence[Span | None] | None,
    channel_axis: int | None = None,
) -> Any:
    """A result as a DataArray, unless there is no telling which dimensions it has."""
    if (dims := _dimensions(result, like, channel_axis)) is None:
        return result
    placed = list(placement or ())
    named = like.dims if len(placed) == like.ndim else dims
    spans = dict(zip(named[::-1], placed[::-1], strict=False))
    sizes = dict(zip(dims, result.shape, strict=True))
    moved = {
        dim
        for dim, n in like.sizes.items()
        if sizes.get(dim) != n or spans.get(dim, Span()) != Span()
    }
    places = {
        dim: span.start + span.step * np.arange(sizes[dim])
        for dim, span in spans.items()
        if span and dim in sizes and like.sizes.get(dim)
    }
    coordinates = {}
    for name, coordinate in like.coords.items():
        if (changed := moved & {*coordinate.dims}) <= places.keys():
            coordinates[name] = coordinate.variable
            for dim in changed:
                coordinates[name] = _continued(
                    coordinates[name].to_base_variable(), dim, places[dim]
                )
    labelled = type(like)(result, dims=dims, name=like.name, attrs=dict(like.attrs))
    return labelled.assign_coords(coordinates if moved else like.coords)


def _traced(
    function: Callable[..., Any],
    given: Sequence[Array],
    options: dict[str, Any],
    markers: Sequence[float],
    is_pyramid: bool,
) -> tuple[Trace, Any]:
    with Trace() as trace:
        values = [trace.input("image", image) for image in given]
        for marker in markers:
            options = options | {"mask": within_mask(values[0] != marker, values[0], options)}
        return trace, function(*([values] if is_pyramid else values), **options)


def call(
    function: Callable[..., Any],
    images: Sequence[Any],
    options: Mapping[str, Any],
    *,
    takes_mask: bool,
) -> Any:
    """A filter's result. `images` are its first arguments, of which the first may be a pyramid."""
    is_pyramid = isinstance(images[0], list | tuple)
    like = images[0][0] if is_pyramid else images[0]
    options, markers = with_axes_numbered(options, like), _markers(like) if takes_mask else []
    for key in options.keys() & {"mask", "guide"}:
        options[key] = aligned(key, options[key], like, broadcasts=key == "mask")
    if is_pyramid:
        given = [
            complete(level.transpose(*like.dims)) if is_labelled(level) else level
            for level in images[0]
        ]
    else:
        given = [
            like.data if markers else complete(like),
            *(complete_beside(x, like) for x in images[1:]),
        ]
    out = options.pop("out", None)
    target = (
        out.transpose(*(d for d in like.dims if d in out.dims), ...).data
        if is_labelled(out)
        else out
    )
    if out is not None:
        options["dtype"] = destination.checked_type(target, given[0], options.get("dtype"))
    try:
        trace, result = _traced(function, given, options, markers, is_pyramid)
    except ValueError:  # With some arguments, such as negative weights, a filter takes no mask.
        if not markers:
            raise
        trace, result = _traced(function, [complete(like), *given[1:]], options, (), is_pyramid)
    parts = [result] if isinstance(result, Value) else list(result)
    computed = execution.evaluate(trace, parts)
    if out is not None:
        destination.check_shape(target, result.shape)
        target[...] = computed[0]
        return out
    channel_axis = options.get("channel_axis", -1)
    results = [
        relabelled(x, like, part.placement, channel_axis)
        for x, part in zip(computed, parts, strict=True)
    ]
    return results[0] if isinstance(result, Value) else type(result)(results)
