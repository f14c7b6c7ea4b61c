"""An `io.Image` that is given straight to a filter or to a fused function, which give back arrays."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from gpufilt._base import dtypes
from gpufilt._calls import destination, execution
from gpufilt._calls.facts import channels
from gpufilt._graph import gaps
from gpufilt._graph.values import Trace, Value, is_tracing


@functools.singledispatch
def traced(argument: Any) -> Any:
    """An image as a value with its facts, by `_files/tracing.py`, and anything else as it is."""
    return argument


def _marker(value: Value, nodata: float | None) -> float:
    if value.dtype.kind == "b":
        return False
    if nodata is not None:
        try:
            return dtypes.held("nodata", nodata, value.dtype)
        except ValueError:
            pass
    if value.dtype.kind != "f":
        raise TypeError(
            f"the Image has missing pixels, which an array of {value.dtype} cannot mark. "
            "Apply a Pipeline, which gives an Image, or ask for a float dtype"
        )
    return math.nan


def as_array(result: Value, sources: Sequence[Value]) -> Value:
    """A result that says by its own values what is transparent and what is missing."""
    result = channels.with_true_alpha(result)
    marks = result.facts.gaps if result.facts else None
    if marks is None or marks.present is None:
        return result
    is_unchanged = any(source.facts and source.facts.gaps == marks for source in sources)
    if is_unchanged and marks.nodata is None:  # The image's own mask marks them.
        return result
    present = Value(marks.present)
    if result.facts and (opacity := result.facts.opacity):
        present = present | ~channels.is_color(present, opacity.axis)
    return Value(gaps.filled(result.node, present.node, _marker(result, marks.nodata)))


def call(function: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """A filter's result. Within a fused function that has traced arrays too, it is traced."""
    options = dict(kwargs)
    if is_tracing() and any(isinstance(each, Value) for each in (*args, *options.values())):
        return function(*map(traced, args), **{key: traced(x) for key, x in options.items()})
    if (out := options.pop("out", None)) is not None:
        options["dtype"] = destination.checked_type(out, None, options.get("dtype"))
    with Trace() as trace:
        args, options = list(map(traced, args)), {key: traced(x) for key, x in options.items()}
        result = function(*args, **options)
        sources = [each for each in (*args, *options.values()) if isinstance(each, Value)]
        listed = [result] if isinstance(result, Value) else result
        values = [as_array(each, sources) for each in listed]
    arrays = execution.evaluate(trace, values)
    if not isinstance(result, Value):
        return type(result)(arrays)
    if out is None:
        return arrays[0]
    destination.check_shape(out, result.shape)
    out[...] = arrays[0]
    return out
