"""`gpufilt.each`: a parameter with its own value for each image of a batch."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from gpufilt._base import checks, dtypes, host
from gpufilt._base.rounding import round_up
from gpufilt._base.typing import Weights
from gpufilt._calls import wrappers
from gpufilt._calls.entry import Entry, MasksForEach
from gpufilt._calls.request import Request
from gpufilt._engines import flatness
from gpufilt._graph import ops
from gpufilt._graph.primitives import Separable, Weighted
from gpufilt._graph.values import Value, as_value

_ARRAYS = ("mask", "guide")
_LARGEST_RADIUS = 84  # Longer masks have methods of their own.


class _Each:
    def __init__(self, values: tuple[Any, ...]) -> None:
        self.values = values

    def __repr__(self) -> str:
        return f"each({checks.shown(list(self.values))})"

    def __reduce__(self) -> tuple[Any, ...]:
        return each, (self.values,)


def each(values: Any) -> Any:
    """Give a filter's parameter one value for each index of axis 0, which must be a batch axis.

    The result is that of a loop over the images, and is computed as one plan. For a Gaussian or an
    unsharp mask on two axes that is one pass.

    Parameters
    ----------
    values : sequence or array
        Numbers, or a sequence of them for each image where the parameter takes one for each axis.

    Examples
    --------
    >>> gf.maximum([[0, 0, 1, 0, 0], [0, 0, 1, 0, 0]], gf.each([1, 3]), axes=1)
    array([[0, 0, 1, 0, 0],
           [0, 1, 1, 1, 0]])
    """
    if wrappers.is_compiling():
        return wrappers.compiler().outside_the_compiler(each, [values], {})
    if not checks.is_sequence(values):
        raise TypeError(f"each needs a sequence of values, not {checks.shown(values)}")
    is_listed = isinstance(values, list | tuple | range)
    return _Each(
        tuple(values if is_listed else host.unmasked("the values of each", values).tolist())
    )


each.__module__ = "gpufilt"


def is_among(args: Sequence[Any], kwargs: Mapping[str, Any]) -> bool:
    """Whether any argument is an `each`."""
    return _Each in map(type, (*args, *kwargs.values()))


def _part(array: Any, like: Value, start: int, stop: int) -> Any:
    """Of a mask, a guide or a pyramid's level, unless it is the same for the whole batch."""
    value = as_value("an array argument", array)
    return ops.along(value, 0, start, stop) if value.shape[:1] == like.shape[:1] else value


def _has_batch(array: Any, request: Request) -> bool:
    value = as_value("an array argument", array)
    is_plane = value.ndim == request.ndim - 1 and request.channel_axis is not None
    return value.ndim >= request.ndim or (is_plane and request.as_plane(value) is not None)


def _joined(parts: list[Any], ndim: int) -> Any:
    first = parts[0]
    if not isinstance(first, Value):
        if len(set(map(len, parts))) > 1:
            raise ValueError("with each, every image must give the same number of results")
        return type(first)(_joined(list(column), ndim) for column in zip(*parts, strict=True))
    axis = max(first.ndim - ndim, 0)  # Frames come in front of the batch.
    if len({(part.shape[:axis], part.shape[axis + 1 :], part.dtype) for part in parts}) > 1:
        found = sorted({f"{part.dtype} {part.shape[axis + 1 :]}" for part in parts})
        raise ValueError(
            f"with each, the images' results must be alike, not {' and '.join(found[:2])}"
        )
    placements = {part.placement for part in parts}
    return Value(ops.concat(parts, axis).node, first.placement if len(placements) == 1 else None)


def _column(values: Sequence[Any]) -> Weights | None:
    """A row for each image, with one number or one for each axis. None for anything but numbers."""
    kinds = set(map(type, values))
    if kinds <= {list, tuple}:
        kinds = {type(item) for value in values for item in value}
        if len(set(map(len, values))) > 1:
            return None
    if not all(kind in (int, float) or issubclass(kind, np.number) for kind in kinds):
        return None
    column = np.array(values)
    return column.reshape(len(values), -1).astype(float) if column.dtype.kind in "iuf" else None


def _plain_separable(result: Any, batch: Value) -> Separable | None:
    """The primitive, if that is all that a formula has done to the batch, and a table can stand for it."""
    if not isinstance(result, Value) or not isinstance(op := result.node.op, Separable):
        return None
    is_centred = op.window.before == op.window.after and op.window.mode != "valid"
    return op if is_centred and result.node.operands == (batch.node,) else None


def _in_one_pass(
    function: Callable[..., Any], masks_for: MasksForEach, request: Request, named: dict[str, Any]
) -> Value | None:
    """A separable filter, whose masks for all images are one table. `named` are its other arguments."""
    batch, columns = request.image, dict[str, Any]()
    for key, argument in named.items():
        if type(argument) is _Each:
            columns[key] = _column(argument.values)
    if len(request.axes) != 2 or any(column is None for column in columns.values()):
        return None
    if not (columns.keys() <= {*masks_for.parameters} and all(c.size for c in columns.values())):
        return None
    # The formula checks the least and the greatest values, and so all between them.
    found = []
    for extreme in (np.min, np.max):
        ends = {key: extreme(column, 0).tolist() for key, column in columns.items()}
        given = {k: v if checks.is_sequence(named[k].values[0]) else v[0] for k, v in ends.items()}
        result = function(batch, **named | given)
        if (op := _plain_separable(result, batch)) is None:
            return None
        found.append(op)
    window = found[-1].window
    radius = round_up(max(max(window.size) // 2, 1), 2)  # So that few kernels serve all.
    if radius > _LARGEST_RADIUS:
        return None
    if (rows := masks_for.function(len(batch), radius, **named | columns)) is None:
        return None
    is_precise = any(op.precise for op in found)
    real = dtypes.FLOAT64 if is_precise else dtypes.working(batch.dtype, result.dtype)
    first, second = (rows.masks[axis] for axis in np.argsort(request.axes))
    down = flatness.gridded(first, real)
    across = down if second is first else flatness.gridded(second, real)
    zeros = np.zeros((len(batch), 1))
    table = np.concatenate([down, across * rows.scale, zeros + rows.keep, zeros], 1, dtype=real)
    size, before = request.spread([2 * radius + 1] * 2, 1), request.spread([radius] * 2, 0)
    weighted = Weighted(window._replace(size=size, before=before), is_per_image=True)
    return ops.apply(weighted, batch, result.dtype, as_value("the masks", table[:, None]))


def mapped(
    function: Callable[..., Any], entry: Entry, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> Any:
    """A formula's result, from its result for each run of images that have the same values."""
    images = entry.images
    is_pyramid = isinstance(args[0], list | tuple) and not images
    given = [as_value("image", x) for x in (args[0] if is_pyramid else args[: images or 1])]
    rest, placed = args[images or 1 :], {key: kwargs.get(key) for key in ("axes", "channel_axis")}
    request = Request(given[0], placed, ())
    if 0 in (*request.axes, request.channel_axis) or not given[0].shape:
        raise ValueError("with each, axis 0 must be a batch: name the others with axes")
    columns = [x.values for x in (*rest, *kwargs.values()) if type(x) is _Each]
    if any(len(column) != len(given[0]) or not column for column in columns):
        raise ValueError(
            f"each must have a value for each of the {len(given[0])} images, and at least one, "
            f"not {' and '.join(str(len(column)) for column in columns)}"
        )
    batched = [k for k in _ARRAYS if kwargs.get(k) is not None and _has_batch(kwargs[k], request)]

    def result(index: int, start: int, stop: int) -> Any:
        """With one image's values, on a run of the images."""
        own = [x.values[index] if type(x) is _Each else x for x in (*rest, *kwargs.values())]
        options = dict(zip(kwargs, own[len(rest) :], strict=True))
        options |= {key: _part(kwargs[key], given[0], start, stop) for key in batched}
        taken = [_part(image, given[0], start, stop) for image in given]
        return function(*([taken] if is_pyramid else taken), *own[: len(rest)], **options)

    if entry.masks_for_each and kwargs.get("mask") is None:
        named = dict(zip(entry.masks_for_each.parameters, rest, strict=False))
        if len(named) == len(rest) and named.keys().isdisjoint(kwargs):
            merged = _in_one_pass(function, entry.masks_for_each, request, {**named, **kwargs})
            if merged is not None:
                return merged
    runs = itertools.groupby(zip(*columns, strict=True), repr)
    ends = itertools.accumulate((len(list(run)) for _, run in runs), initial=0)
    return _joined(
        [result(start, start, stop) for start, stop in itertools.pairwise(ends)], request.ndim
    )
