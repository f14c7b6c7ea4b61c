"""`gpufilt.each`: a parameter with its own value for each image of a batch."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gpufilt._base import checks, host
from gpufilt._calls import wrappers
from gpufilt._calls.request import Request
from gpufilt._graph import ops
from gpufilt._graph.primitives import PerImage, Separable
from gpufilt._graph.values import Value, as_value

_ARRAYS = ("mask", "guide")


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


def _in_one_pass(batch: Value, results: Iterable[Any]) -> Value | None:
    """Each result is the whole batch's with one image's values. None unless all are plain separable filters."""
    filters, kinds = [], set()
    for result in results:
        op = result.node.op if isinstance(result, Value) else None
        if not isinstance(op, Separable) or result.node.operands != (batch.node,):
            return None
        if len(op.terms) > 1 or op.magnitude or op.truncated or op.window.mode == "valid":
            return None
        filters.append(op)
        kinds.add((result.dtype, result.shape, op.window.mode, repr(op.window.cval)))
    if len(kinds) > 1 or result.shape != batch.shape:
        return None
    before, after = (
        np.max([getattr(op.window, side) for op in filters], 0) for side in ("before", "after")
    )
    window = filters[0].window._replace(
        size=tuple((before + after + 1).tolist()), before=tuple(before.tolist())
    )
    return ops.apply(PerImage(window, tuple(filters)), batch, result.dtype)


def mapped(
    function: Callable[..., Any], images: int, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> Any:
    """A formula's result, from its result for each run of images that have the same values."""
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

    count = len(given[0])
    if (merged := _in_one_pass(given[0], (result(i, 0, count) for i in range(count)))) is not None:
        return merged
    runs = itertools.groupby(zip(*columns, strict=True), repr)
    ends = itertools.accumulate((len(list(run)) for _, run in runs), initial=0)
    return _joined(
        [result(start, start, stop) for start, stop in itertools.pairwise(ends)], request.ndim
    )
