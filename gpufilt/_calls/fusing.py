"""`gpufilt.fuse`."""

import functools
import sys
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np

from gpufilt._base import arrays, checks, host
from gpufilt._base.arrays import has_bfloat16
from gpufilt._calls import inputs, labelled, wrappers
from gpufilt._calls.facts import images
from gpufilt._calls.log import Log, Logged
from gpufilt._graph.values import Trace, Value, current_trace, is_tracing, own

P = ParamSpec("P")
R = TypeVar("R")
_NOT_ARRAYS = (int, float, str, type(None), Value, np.generic)
_SEQUENCES = (list, tuple)
_NAME = "an array argument"
_INNER = ".__wrapped__"


def _is_array(argument: Any) -> bool:
    if isinstance(argument, _NOT_ARRAYS):
        return False
    return (
        isinstance(argument, np.ndarray)
        or arrays.is_standard(argument)
        or labelled.is_labelled(argument)
        or arrays.is_instance(argument, "PIL.Image", "Image")
        or host.is_image(argument)
    )


def _mapped(change: Callable[[Any], Any], item: Any) -> Any:
    """Lists, tuples and dictionaries are looked into."""
    if type(item) is dict:
        return {key: _mapped(change, value) for key, value in item.items()}
    if not isinstance(item, _SEQUENCES):
        return change(item)
    parts = [_mapped(change, part) for part in item]
    return item._make(parts) if hasattr(item, "_make") else type(item)(parts)


def _leaves(item: Any) -> list[Any]:
    if type(item) is not dict and not isinstance(item, _SEQUENCES):
        return [item]
    found = []
    for part in item.values() if type(item) is dict else item:
        if type(part) is dict or isinstance(part, _SEQUENCES):
            found += _leaves(part)
        else:
            found.append(part)
    return found


def values_in(item: Any) -> list[Value]:
    """The traced arrays among a function's arguments or results."""
    return [leaf for leaf in _leaves(item) if isinstance(leaf, Value)]


def traced(
    trace: Trace,
    function: Callable[..., Any],
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    log: Log | None = None,
) -> Any:
    """What a function returns when its array arguments are inputs of the open trace.

    With a `log` its steps are only noted, if its arrays are all plain.
    """
    given = list(filter(_is_array, _leaves([*args, *kwargs.values()])))
    # The first input says where the work is done, and host data goes to it.
    given.sort(key=lambda array: isinstance(array, np.ndarray) or host.is_image(array))
    is_logged = log is not None and all(map(inputs.is_in_memory, given))
    values: dict[int, Value] = {}
    for array in given:
        value = log.input(_NAME, array) if log and is_logged else None
        if value is None:
            is_image = host.is_image(array)
            values[id(array)] = images.traced(array) if is_image else trace.input(_NAME, array)
        else:
            values[id(array)] = value
    # Augmented assignment changes a value, so the function gets its own.
    sources = [] if is_logged else [Value(v.node, None, v.facts) for v in values.values()]

    def value_of(leaf: Any) -> Any:
        return values.get(id(leaf), leaf)

    args = [_mapped(value_of, argument) for argument in args]
    kwargs = {key: _mapped(value_of, argument) for key, argument in kwargs.items()}
    result = trace.call(function, args, kwargs)
    if type(result) is Logged:
        return own(result)
    return _mapped(
        lambda x: images.as_array(own(x), sources) if isinstance(x, Value) else x, result
    )


class Fused:
    """A function that is traced on each call, so that it always sees its present constants."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function, updated=())
        self._function = function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if wrappers.is_compiling():
            return wrappers.compiler().outside_the_compiler(self, args, kwargs)
        if is_tracing() and values_in([args, kwargs]):
            return current_trace().call(self._function, args, kwargs)
        if has_bfloat16((*args, *kwargs.values())):
            return wrappers.pytorch().in_float32(self, 0, args, kwargs)
        like = next(filter(labelled.is_labelled, _leaves([*args, *kwargs.values()])), None)
        if like is not None:
            args, kwargs = _mapped(lambda x: labelled.complete_beside(x, like), [args, kwargs])
        with Trace() as trace:
            log = Log(trace)
            result = traced(trace, self._function, args, kwargs, log)
        computed = iter(log.evaluate(values_in(result)))

        def delivered(leaf: Any) -> Any:
            if not isinstance(leaf, Value):
                return leaf
            array = next(computed)
            return array if like is None else labelled.relabelled(array, like, leaf.placement)

        return _mapped(delivered, result)

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else types.MethodType(self, instance)

    def __repr__(self) -> str:
        return f"fuse({self._function!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        # As a decorator this object has taken the function's name, by which pickle looks for it.
        name = getattr(self._function, "__qualname__", "")
        found: Any = sys.modules.get(self.__module__)
        for part in name.split("."):
            found = getattr(found, part, None)
        if found is self:
            self._function.__qualname__ = name + _INNER
        return fuse, (self._function,)


def fuse(function: Callable[P, R]) -> Callable[P, R]:
    """Make a function of filters and arithmetic run as one plan, without full-size temporaries.

    The result is what the plain function gives on NumPy arrays, with NumPy's promotion and
    wrap-around, on any array that the filters take. Array arguments are traced, and are never
    changed. The others are constants.

    Parameters
    ----------
    function : callable
        It may use gpufilt's filters, operators, comparisons, `astype`, `shape`, `ndim`, `dtype`,
        NumPy's common ufuncs, `np.where` and `np.clip`, and return one array or several.
        Anything else, such as a branch on pixel values, raises a TypeError that names it.

    Examples
    --------
    >>> @gf.fuse
    ... def above_its_surroundings(image, size):
    ...     return np.maximum(image - gf.mean(image, size), 0)
    >>> above_its_surroundings(np.array([0.0, 0, 9, 0, 0]), 3)
    array([0., 0., 6., 0., 0.])
    """
    if not callable(function):
        raise TypeError(f"fuse needs a function, not {checks.shown(function)}")
    return Fused(function)


fuse.__module__ = "gpufilt"
