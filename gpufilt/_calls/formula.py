"""Calls a function that builds a graph, on arrays or within another such function."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from gpufilt._base.arrays import is_cupy
from gpufilt._base.typing import Array
from gpufilt._calls import destination, execution, inputs, plans, signatures
from gpufilt._calls.log import Logged, Operands, noted
from gpufilt._calls.request import may_hold_colors_first
from gpufilt._calls.signatures import Filler, NoTemplateError, Signature, Template
from gpufilt._devices import on_device_of
from gpufilt._engines import selection
from gpufilt._graph.graph import Graph
from gpufilt._graph.values import ReusedTrace, Trace, Value, current_trace, is_tracing


def _listed(argument: Any) -> Sequence[Any]:
    return argument if type(argument) in (list, tuple) else (argument,)


def _holds_values(argument: Any) -> bool:
    """Whether an argument is a traced array, or a list with one."""
    return any(isinstance(item, Value) for item in _listed(argument))


def _is_on_a_gpu(array: Any) -> bool:
    return is_cupy(array) or inputs.is_foreign_cuda(array)


def _names_no_axes(kwargs: Mapping[str, Any]) -> bool:
    return kwargs.get("axes") is None and kwargs.get("channel_axis") is None


class _Arrays:
    """Those of one call. An array that is given twice is one input."""

    def __init__(self, signature: Signature) -> None:
        self._signature = signature
        self.found: list[Array] = []
        self.names: list[str] = []
        self.shapes: list[Template] = []

    def template(self, name: str, argument: Any, *, has_fixed_shape: bool = False) -> Template:
        """For an array, or a list of them."""
        if type(argument) in (list, tuple) and argument:
            items = [self.template(name, x, has_fixed_shape=has_fixed_shape) for x in argument]
            return signatures.sequence(type(argument), items)
        if not inputs.is_in_memory(argument):
            raise NoTemplateError
        for slot, known in enumerate(self.found):
            if known is argument:
                return signatures.operand(slot)
        self.found.append(argument)
        self.names.append(name)
        shape = tuple(argument.shape)
        self.shapes.append(
            signatures.fixed(shape) if has_fixed_shape else self._signature.shape(shape)
        )
        return signatures.operand(len(self.found) - 1)


def _may_take_a_shortcut(call: plans.Call, arrays: Sequence[Array], out: Array) -> bool:
    """Whether a plan can write the result where the caller wants it."""
    if out is None:
        return not hasattr(call.out, "shape") or isinstance(call.out, type | np.dtype)
    return out is call.out and destination.is_direct(out, arrays)


class Formula:
    """`images` names the function's first parameters, which it takes as values.

    So it does the keywords in `planes`; shortcuts.cpp reads both. If it `takes_weights` next, it
    may ask the trace for them as `resident`.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        images: Sequence[str],
        defaults: Mapping[str, Any],
        *,
        planes: Collection[str] = (),
        takes_weights: bool = False,
    ) -> None:
        self._function, self.images, self._defaults = function, images, defaults
        self.planes, self._takes_weights = planes, takes_weights

    def __call__(
        self, args: Sequence[Any], kwargs: Mapping[str, Any], out: Array, call: tuple[Any, ...]
    ) -> Any:
        """The result of a call, in `out` if there is one, which must have its type.

        `call` is what `plans.take` has just missed. Its numbers are in the order of those here.
        """
        if is_tracing():
            args, kwargs = self._with_constants(args, kwargs)
            if any(map(_holds_values, (*args, *kwargs.values(), out))):
                if out is not None:
                    raise TypeError("out= and output= cannot be traced: use the filter's result")
                result = self._logged(args, kwargs, call)
                return self.built(args, kwargs) if result is None else result
        if self._takes_weights and len(args) == 1 and "weights" in kwargs and _is_on_a_gpu(args[0]):
            others = dict(kwargs)
            args, kwargs = (*args, others.pop("weights")), others
        result = self._by_template(args, kwargs, out, call)
        if result is None:
            result = self._by_tracing(args, kwargs, out)
        if out is None or result is out:
            return result
        with on_device_of(out):
            out[...] = result
        return out

    def built(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
        """The function's values."""
        with np.errstate(all="ignore"):
            return self._function(*args, **{**self._defaults, **kwargs})

    def _logged(self, args: Sequence[Any], kwargs: Mapping[str, Any], call: tuple[Any, ...]) -> Any:
        """The function's values as one step of a fused function's log, or None if they cannot be."""
        count = len(self.images)
        first = _listed(args[0])[:1] if len(args) >= count else ()
        if not first or type(first[0]) is not Logged:
            return None
        signature = Operands(first[0].log)
        try:
            items = [*map(signature.image, args[:count]), *map(signature.of, args[count:])]
            for key, value in kwargs.items():
                is_plane = key in self.planes and value is not None
                items.append(signature.image(value) if is_plane else signature.of(value))
        except (NoTemplateError, RecursionError):
            return None
        template = signatures.sequence(tuple, [signatures.fixed(tuple(kwargs)), *items])
        return noted(
            self._from_items,
            template,
            signature,
            may_mix_colors=_names_no_axes(kwargs),
            call=plans.Call(*call),
        )

    def _from_items(self, keys: Sequence[str], *items: Any) -> Any:
        count = len(items) - len(keys)
        return self.built(items[:count], dict(zip(keys, items[count:], strict=True)))

    def _residents(self, args: Sequence[Any]) -> Sequence[Array]:
        """The weights, if they may stay on the image's GPU."""
        if not (self._takes_weights and len(args) > 1 and _is_on_a_gpu(args[0])):
            return ()
        weights = _listed(args[1])
        if selection.forced_engine() not in (None, "cuda") or not all(map(_is_on_a_gpu, weights)):
            return ()
        gpus = {inputs.gpu_of(array) for array in (args[0], *weights)}
        return weights if len(gpus) == 1 else ()

    def _by_template(
        self, args: Sequence[Any], kwargs: Mapping[str, Any], out: Array, call: tuple[Any, ...]
    ) -> Any:
        count, signature = len(self.images), Signature()
        # With the tensor itself a filter sees that it has to warn.
        if len(args) < count or (_names_no_axes(kwargs) and may_hold_colors_first(args[0])):
            return None
        arrays, has_residents = _Arrays(signature), bool(self._residents(args))
        try:
            listed = list(map(arrays.template, self.images, args))
            if has_residents:
                listed.append(arrays.template("weights", args[1], has_fixed_shape=True))
            listed += map(signature.of, args[len(listed) :])
            named = [
                arrays.template(key, value)
                if key in self.planes and value is not None
                else signature.of(value)
                for key, value in kwargs.items()
            ]
        except (NoTemplateError, RecursionError):
            return None
        made = plans.Call(*call)
        work = execution.Work(
            self._from_template,
            (tuple(listed), tuple(kwargs), tuple(named), has_residents),
            tuple(signature.variables),
            arrays.found,
            tuple(arrays.shapes),
            made if _may_take_a_shortcut(made, arrays.found, out) else None,
        )
        return execution.perform(work, arrays.names, out)

    def _from_template(self, trace: ReusedTrace, filler: Filler, template: Template) -> Any:
        listed, keys, named, has_residents = template
        args = list(map(filler.filled, listed))
        kwargs = dict(zip(keys, map(filler.filled, named), strict=True))
        if not has_residents:
            return self.built(args, kwargs)
        with trace.keeping(args[1]) as weights:
            return self.built([args[0], weights, *args[2:]], kwargs)

    def _by_tracing(self, args: Sequence[Any], kwargs: Mapping[str, Any], out: Array) -> Any:
        with Trace(self._residents(args)) as trace:
            result = self.built(args, kwargs)
        container = None if isinstance(result, Value) else type(result)
        graph = Graph([value.node for value in (result if container else [result])])
        if out is not None:
            destination.check_shape(out, result.shape)
        results = execution.compute(graph, trace.arrays, trace.names, out)
        return container(results) if container else results[0]

    def _with_constants(
        self, args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> tuple[list[Any], dict[str, Any]]:
        """Weights and footprints that a fused function was given as arrays are arrays again."""
        concrete, count = current_trace().concrete, len(self.images)
        traced = (*self.images, *self.planes)
        named = {k: v if k in traced else concrete(v) for k, v in kwargs.items()}
        return [*args[:count], *map(concrete, args[count:])], named
