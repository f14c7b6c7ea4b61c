"""Calls a function that builds a graph, on arrays or within another such function.

Tracing takes longer than a small image's kernel, and far longer than most GPU kernels. So a call
whose arguments were met before goes straight to its plan.
"""

import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufilt._base import host
from gpufilt._base.arrays import is_cupy, resolved
from gpufilt._base.caches import Cache
from gpufilt._base.typing import Array, Shape
from gpufilt._calls import destination, execution, inputs, shortcuts
from gpufilt._calls.request import may_hold_colors_first
from gpufilt._devices import cupy_view, on_device_of
from gpufilt._engines import selection
from gpufilt._engines.base import Plan
from gpufilt._engines.checked import plan_of
from gpufilt._graph.graph import Graph
from gpufilt._graph.values import Trace, Value, current_trace, is_tracing, own

_LARGEST_ARGUMENT = 4096
_NAMING_AXES = frozenset({"axes", "channel_axis"})
_SCALARS = frozenset({int, bool, str, type(None), type})


class _Planned(NamedTuple):
    plan: Plan
    inputs: list[int]  # Their places among the call's arrays.
    shape: Shape  # Of the first result.
    container: type | None


_planned: Cache[Hashable, _Planned] = Cache(128)
_traced: Cache[Hashable, Any] = Cache(256)
_numbers = itertools.count()


def _frozen(value: Any) -> Any:
    """Equal only for values that are alike in type too, since 3, 3.0 and True are checked differently."""
    kind = type(value)
    if kind in _SCALARS or isinstance(value, np.dtype):
        return kind, value
    if kind is float:
        return value.hex()
    if (kind is list or isinstance(value, tuple)) and len(value) <= _LARGEST_ARGUMENT:
        return kind, *map(_frozen, value)
    if kind is Value:
        return own(value).node
    if (
        (kind is np.ndarray or isinstance(value, np.number))
        and value.size <= _LARGEST_ARGUMENT
        and not value.dtype.hasobject
    ):
        return kind, value.dtype, value.shape, value.tobytes()
    raise TypeError


def _key(identity: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Hashable:
    try:
        return identity, *kwargs, *map(_frozen, (*args, *kwargs.values()))
    except (TypeError, RecursionError):
        return None


def _layouts(images: Sequence[Any]) -> tuple[list[Array], Any] | None:
    """The arrays in these arguments and all that a plan may depend on, if one engine has them all."""
    arrays: list[Array] = []
    for image in images:
        arrays += image if type(image) in (list, tuple) else [image]
    kind = type(arrays[0]) if arrays else None
    if not (kind is np.ndarray or (kind and is_cupy(arrays[0]))):
        return None
    if len(arrays) == 1 and arrays[0] is images[0]:
        return arrays, (kind, arrays[0].shape, arrays[0].dtype)
    if any(type(array) is not kind or array.device != arrays[0].device for array in arrays):
        return None
    # An array that is given twice is one input.
    places = {id(array): place for place, array in enumerate(arrays)}
    nesting = [len(image) if type(image) in (list, tuple) else None for image in images]
    return arrays, (kind, *nesting, *((a.shape, a.dtype, places[id(a)]) for a in arrays))


def _holds_values(argument: Any) -> bool:
    """Whether an argument is a traced array, or a list with one."""
    listed = argument if type(argument) in (list, tuple) else (argument,)
    return Value in map(type, listed)


def _copied(result: Any) -> Any:
    """Augmented assignment changes a value, so no two callers may hold the same."""
    return (
        Value(result.node, result.placement)
        if isinstance(result, Value)
        else type(result)(map(_copied, result))
    )


class Formula:
    """`images` names the function's first parameters, which it takes as values, as it does a `mask`.

    If it `takes_weights` next, it may ask the trace for them as `resident`.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        images: Sequence[str],
        defaults: Mapping[str, Any],
        *,
        takes_weights: bool = False,
    ) -> None:
        self._function, self._images, self._defaults = function, images, defaults
        self.number, self._takes_weights = next(_numbers), takes_weights

    def __call__(
        self, args: Sequence[Any], kwargs: Mapping[str, Any], out: Array, call: tuple[Any, ...]
    ) -> Any:
        """The result of a call, in `out` if there is one, which must have its type.

        `call` is what `shortcuts.take` has just missed.
        """
        if is_tracing():
            args, kwargs = self._with_constants(args, kwargs)
            if any(map(_holds_values, (*args, *kwargs.values(), out))):
                if out is not None:
                    raise TypeError("out= and output= cannot be traced: use the filter's result")
                return self._within_trace(args, kwargs)
        if self._takes_weights and len(args) == 1 and "weights" in kwargs:
            args, kwargs = (
                (*args, kwargs["weights"]),
                {k: v for k, v in kwargs.items() if k != "weights"},
            )
        key, count, arrays, forced = (
            None,
            len(self._images),
            list[Array](),
            selection.forced_engine(),
        )
        found, is_for_gpus = _layouts(args[:count]), forced in (None, "cuda")
        if (
            found
            and self._takes_weights
            and is_for_gpus
            and is_cupy(args[0])
            and (both := _layouts(args[:2]))
        ):
            found, count = both, 2
        if found:
            arrays, layouts = found
            # An array that has to travel to the forced engine has no plan of its own.
            if forced != ("cuda" if type(arrays[0]) is np.ndarray else "cpu"):
                key = _key((self, forced, layouts), args[count:], kwargs)
        elif (
            is_for_gpus
            and args
            and inputs.is_foreign_cuda(args[0])
            # A view would hide from the filter that it has to warn.
            and not (may_hold_colors_first(args[0]) and _NAMING_AXES.isdisjoint(kwargs))
            and (out is None or (inputs.is_foreign_cuda(out) and resolved(out) is out))
        ):
            return self._on_views(args, kwargs, out, call)
        if (planned := _planned.get(key)) is None:
            results, container = self._first_call(key, arrays, args, kwargs, out)
        else:
            if out is not None:
                destination.check_shape(out, planned.shape)
            given = [arrays[place] for place in planned.inputs]
            results, container = execution.run(planned.plan, given, out), planned.container
            if len(arrays) == 1 and type(arrays[0]) is np.ndarray:
                made = shortcuts.Call(*call)
                if results[0] is made.out or (out is None and type(made.out) is not np.ndarray):
                    shortcuts.add(made, planned.plan, container)
        if container:
            return container(results)
        if out is None or results[0] is out:
            return results[0]
        with on_device_of(out):
            out[...] = results[0]
        return out

    def _on_views(
        self, args: Sequence[Any], kwargs: Mapping[str, Any], out: Array, call: tuple[Any, ...]
    ) -> Any:
        """Another library's CUDA arrays take the plans of CuPy's views of them."""
        count = len(self._images) + self._takes_weights
        host.checked_array(self._images[0], args[0])
        views = [cupy_view(each) if inputs.is_foreign_cuda(each) else each for each in args[:count]]
        result = self(
            (*views, *args[count:]), kwargs, None if out is None else cupy_view(out), call
        )
        # Even for `out`, since this is what makes the library's stream wait.
        restore = inputs.restorer(args[0])
        result = (
            type(result)(map(restore, result)) if type(result) in (list, tuple) else restore(result)
        )
        return result if out is None else out

    def _built(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
        with np.errstate(all="ignore"):
            return self._function(*args, **{**self._defaults, **kwargs})

    def _first_call(
        self,
        key: Hashable,
        arrays: list[Array],
        args: Sequence[Any],
        kwargs: Mapping[str, Any],
        out: Array,
    ) -> tuple[list[Array], type | None]:
        with Trace(arrays[1:] if self._takes_weights else ()) as trace:
            result = self._built(args, kwargs)
        container = None if isinstance(result, Value) else type(result)
        graph = Graph([value.node for value in (result if container else [result])])
        if out is not None:
            destination.check_shape(out, result.shape)
        places = {id(array): place for place, array in enumerate(arrays)}
        used = [places.get(id(array), -1) for array in trace.arrays]
        takes_all = {*used} == {*places.values()} and (
            self._takes_weights or trace.uses == len(arrays)
        )
        if not (key and trace.is_repeatable and takes_all):
            return execution.compute(graph, trace.arrays, trace.names, out), container
        plan = plan_of(selection.engine_of(arrays[0]), graph)
        if execution.is_worth_keeping(graph):
            _planned.put(key, _Planned(plan, used, graph.outputs[0].shape, container))
        return execution.run(plan, trace.arrays, out), container

    def _with_constants(
        self, args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> tuple[list[Any], dict[str, Any]]:
        """Weights and footprints that a fused function was given as arrays are arrays again."""
        concrete, count, traced = (
            current_trace().concrete,
            len(self._images),
            (*self._images, "mask"),
        )
        named = {k: v if k in traced else concrete(v) for k, v in kwargs.items()}
        return [*args[:count], *map(concrete, args[count:])], named

    def _within_trace(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
        trace = current_trace()
        key = _key((self, trace.bands, *map(type, trace.arrays[:1])), args, kwargs)
        if (result := _traced.get(key)) is None:
            uses, result = trace.uses, self._built(args, kwargs)
            listed = [result] if isinstance(result, Value) else result
            if (
                key
                and trace.is_repeatable
                and trace.uses == uses
                and execution.is_worth_keeping(Graph([v.node for v in listed]))
            ):
                _traced.put(key, result)
        return _copied(result)
