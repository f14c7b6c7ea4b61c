"""What a fused function does, noted step by step and without building its graph.

The function runs on every call, so that it sees its present variables. Its steps are then the key
of its plan, and the graph is only built if no recipe holds. A step that cannot be noted builds the
graph so far, and goes on with ordinary values.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.typing import Array, DType, Shape
from gpufilt._calls import execution, inputs, plans, signatures
from gpufilt._calls.request import may_hold_colors_first
from gpufilt._calls.signatures import Filler, NoTemplateError, Signature, Template
from gpufilt._graph import nodes
from gpufilt._graph.nodes import Node
from gpufilt._graph.placement import Placement
from gpufilt._graph.values import ReusedTrace, Trace, Value, open_trace

_OUTLINE_BYTES = 4096
_REAL = "real"  # Stands for any float that is a variable.


class _Outline(NamedTuple):
    """All that a function may ask of a value."""

    shape: Shape
    dtype: DType
    placement: Placement | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class _Form:
    """`function(*filled(template))`, with so many `variables`. It is a key that takes no time to hash.

    Without a function it is the input whose slot is the template.
    """

    function: Callable[..., Any] | None
    template: Template
    variables: int


_form = functools.lru_cache(maxsize=4096)(_Form)
_Step = tuple[_Form, tuple[int, ...]]  # With the places of its operands.


class _Builder:
    """Makes the nodes of one step after another."""

    def __init__(self, variables: Sequence[Any], input_at: Callable[[int], Node]) -> None:
        self._variables, self._input_at = variables, input_at
        self.made: list[Node] = []
        self.steps = self._used = 0

    def take(self, step: _Step) -> None:
        form, operands = step
        if form.function is None:
            self.made.append(self._input_at(form.template))
        else:
            own = self._variables[self._used : self._used + form.variables]
            filler = Filler(own, [Value(self.made[place]) for place in operands])
            result = form.function(*filler.filled(form.template))
            self.made += [result.node] if isinstance(result, Value) else [x.node for x in result]
        self._used += form.variables
        self.steps += 1


def _replayed(trace: ReusedTrace, filler: Filler, template: Template) -> list[Value]:
    steps, outputs = template
    builder = _Builder(filler.variables, [value.node for value in trace.inputs].__getitem__)
    for step in steps:
        builder.take(step)
    return [Value(builder.made[place]) for place in outputs]


@functools.lru_cache(maxsize=1024)
def _pointwise_form(function: Callable[..., Any], kinds: tuple[Any, ...]) -> tuple[_Form, DType]:
    """The form and the result's type. A kind is a type, an integer, `_REAL`, or a float's digits."""
    signature, count = Signature(), 0
    samples: list[Any] = []
    items = []
    with Trace():
        for kind in kinds:
            if isinstance(kind, np.dtype):
                samples.append(Value(nodes.node(nodes.Input(count), (), (1,), kind)))
                items.append(signatures.operand(count))
                count += 1
            else:
                samples.append(kind if type(kind) is int else 1.5 if kind == _REAL else float(kind))
                items.append(signature.of(samples[-1]))
        form = _form(function, signatures.sequence(tuple, items), len(signature.variables))
        return form, function(*samples).dtype


class _Outlined(NamedTuple):
    """A step whose arguments have been checked. `may_mix_colors` if it names no axes."""

    form: _Form
    variables: plans.Variables
    outlines: tuple[_Outline, ...]
    may_mix_colors: bool

    def run(self, given: Sequence["Logged"]) -> list["Logged"] | None:
        """Notes it, as a plan would run. None if it has to be traced."""
        log, operands = given[0].log, tuple([value.place for value in given])
        if log.trace is None or log.trace is not open_trace() or None in operands:
            return None
        # With the tensor itself a filter sees that it has to warn.
        if self.may_mix_colors and may_hold_colors_first(log.trace.arrays[0]):
            return None
        first = log.add((self.form, operands), self.variables, len(self.outlines))  # type: ignore[arg-type]
        return [Logged(log, first + at, *each) for at, each in enumerate(self.outlines)]


def noted(
    function: Callable[..., Any],
    template: Template,
    signature: "Operands",
    *,
    may_mix_colors: bool = False,
    call: plans.Call | None = None,
) -> Any:
    """What `function(*filled(template))` gives, as one step of its operands' log. None if it cannot be."""
    given, lengths = signature.values, Signature()
    shapes = tuple([lengths.shape(value.shape) for value in given])
    types, count = tuple([value.dtype for value in given]), len(lengths.variables)

    def build(variables: Sequence[Any]) -> tuple[Any, int]:
        numbers = tuple(variables[count:])
        with ReusedTrace((), list(map(Filler(variables).filled, shapes)), types) as trace:
            result = function(*Filler(numbers, trace.inputs).filled(template))
        container = None if isinstance(result, Value) else type(result)
        listed = result if container else [result]
        outlines = tuple(_Outline(v.shape, v.dtype, v.placement) for v in listed)
        step = _Outlined(_form(function, template, len(numbers)), numbers, outlines, may_mix_colors)
        return (step, container, ()), _OUTLINE_BYTES

    def otherwise() -> tuple[Any, int]:
        return (None, None, ()), _OUTLINE_BYTES

    key, variables = (function, template, shapes, types), (*lengths.variables, *signature.variables)
    step, container, _ = plans.planned(key, variables, build, otherwise, call, given)
    if step is None or (results := step.run(given)) is None:
        return None
    return container(results) if container else results[0]


class Operands(Signature):
    """The signature of one step, which also gathers the logged values among its arguments."""

    __slots__ = ("_log", "values")

    def __init__(self, log: "Log") -> None:
        super().__init__()
        self._log = log
        self.values: list[Logged] = []

    def image(self, item: Any) -> Template:
        """For a value, an array, or a list of them."""
        if type(item) in (list, tuple) and item:
            return signatures.sequence(type(item), list(map(self.image, item)))
        value = item if type(item) is Logged else self._log.input("an operand", item)
        if value is None or value.log is not self._log or value.place is None:
            raise NoTemplateError
        self.values.append(value)
        return signatures.operand(len(self.values) - 1)


class Log:
    """The steps of one call. Its values go by their places among the steps' results."""

    def __init__(self, trace: Trace) -> None:
        self.trace: Trace | None = trace
        self._steps: list[_Step] = []
        self._variables: list[Hashable] = []
        self._count = 0  # Of values.
        self._places: dict[Hashable, int] = {}  # An equal step is taken once.
        self._slots: set[int] = set()
        self._builder: _Builder | None = None

    def add(self, step: _Step, variables: Sequence[Hashable], results: int = 1) -> int:
        """The place of a step's first result."""
        place = self._places.setdefault((step, *variables), self._count)
        if place == self._count:
            self._steps.append(step)
            self._variables += variables
            self._count += results
        return place

    def input(self, name: str, array: Array) -> "Logged | None":
        """The value for an array, or None unless it is a plain one that has axes."""
        if self.trace is None or not inputs.is_in_memory(array) or not array.ndim:
            return None
        slot = self.trace.slot_for(name, array)
        self._slots.add(slot)
        place = self.add((_form(None, slot, 0), ()), ())
        return Logged(self, place, tuple(array.shape), dtypes.of(array))

    def pointwise(self, function: Callable[..., Any], given: Sequence[Any]) -> "Logged | None":
        """The result of a function that goes pixel by pixel, or None if it cannot be noted."""
        if self.trace is not open_trace():
            return None
        kinds: list[Any] = []
        operands, variables, shape = [], [], None
        for item in given:
            kind = type(item)
            if kind is Logged and item.log is self and (shape is None or shape == item.shape):
                kinds.append(item.dtype)
                operands.append(item.place)
                shape = item.shape
            elif kind is float and (item == 0 or not math.isfinite(item)):
                kinds.append(repr(item))
            elif kind is float:
                kinds.append(_REAL)
                variables.append(item)
            elif kind is int:
                kinds.append(item)  # By its value, which the array's type may be unable to hold.
                if signatures.is_variable(item):
                    variables.append(item)
            else:
                return self._broadcast(function, given)
        if shape is None or None in operands:
            return None
        form, dtype = _pointwise_form(function, tuple(kinds))
        return Logged(self, self.add((form, tuple(operands)), variables), shape, dtype)

    def _broadcast(self, function: Callable[..., Any], given: Sequence[Any]) -> "Logged | None":
        """For arrays of several shapes, and for NumPy's scalars."""
        signature = Operands(self)
        try:
            items = [
                signature.of(x) if x is None or np.isscalar(x) else signature.image(x)
                for x in given
                if type(x) not in (list, tuple)
            ]
        except NoTemplateError:
            return None
        if len(items) < len(given):
            return None
        return noted(function, signatures.sequence(tuple, items), signature)  # type: ignore[no-any-return]

    def node_at(self, place: int) -> Node:
        """Builds the graph as far as a value."""
        if self.trace is None:
            raise Trace.escape_error()
        self._builder = self._builder or _Builder(self._variables, self.trace.node_for)
        with self.trace:
            while len(self._builder.made) <= place:
                self._builder.take(self._steps[self._builder.steps])
        return self._builder.made[place]

    def evaluate(self, values: Sequence[Value]) -> list[Array]:
        """The arrays for the function's results. This is the end of the log."""
        trace = self.trace
        assert trace is not None
        places = tuple([v.place if type(v) is Logged else None for v in values])
        try:
            if values and None not in places and len(self._slots) == len(trace.arrays):
                signature = Signature()
                signature.variables = self._variables.copy()
                shapes = tuple([signature.shape(tuple(array.shape)) for array in trace.arrays])
                template, variables = (tuple(self._steps), places), tuple(signature.variables)
                work = execution.Work(_replayed, template, variables, trace.arrays, shapes)
                if (results := execution.perform(work, trace.names)) is not None:
                    return results  # type: ignore[no-any-return]
            return execution.evaluate(trace, values)
        finally:
            self.trace = self._builder = (
                None  # A value that has escaped must not keep the arrays alive.
            )


def _as_type(value: Value, dtype: DType) -> Value:
    return value.astype(dtype)


@functools.cache
def _in_place(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda out, *given: ufunc(*given, out=(Value(out.node),))


def _operator(ufunc: np.ufunc, name: str, *, is_reflected: bool = False) -> Any:
    """Saves the way through NumPy's dispatch, which takes as long as the step."""
    inherited = getattr(Value, name)

    def method(self: "Logged", other: Any) -> Any:
        result = self.log.pointwise(ufunc, (other, self) if is_reflected else (self, other))
        return inherited(self, other) if result is None else result

    return method


class Logged(Value):
    """A value whose node is built when it is asked for. Once that is replaced it has no `place`."""

    __slots__ = ("_node", "dtype", "log", "place", "shape")

    def __init__(
        self, log: Log, place: int, shape: Shape, dtype: DType, placement: Placement | None = None
    ) -> None:
        self.log, self.shape, self.dtype, self.placement = log, shape, dtype, placement  # type: ignore[misc]
        self.place: int | None = place
        self.facts, self._owner = None, log.trace and log.trace.identity

    @property
    def node(self) -> Node:
        """See `Log.node_at`."""
        return self._node if self.place is None else self.log.node_at(self.place)

    @node.setter
    def node(self, node: Node) -> None:
        self._node, self.place = node, None

    def astype(self, dtype: Any, *, copy: bool = True) -> Value:
        signature = Operands(self.log)
        try:
            template = signatures.sequence(tuple, [signature.image(self), signature.of(dtype)])
        except NoTemplateError:
            return super().astype(dtype)
        result = noted(_as_type, template, signature)
        return super().astype(dtype) if result is None else result

    def clip(self, min: Any = None, max: Any = None) -> Value:
        result = self.log.pointwise(Value.clip, (self, min, max))
        return super().clip(min, max) if result is None else result

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        result = None
        if method == "__call__" and not options:
            result = self.log.pointwise(ufunc, given)
        elif method == "__call__" and options.keys() == {"out"}:
            out = options["out"][0]
            if type(out) is Logged:
                result = self.log.pointwise(_in_place(ufunc), (out, *given))
            if result is not None:
                out.place = result.place
                return out
        return (
            super().__array_ufunc__(ufunc, method, *given, **options) if result is None else result
        )

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> Any:
        is_where = function is np.where and len(given) == 3
        result = self.log.pointwise(np.where, given) if is_where else None
        return (
            super().__array_function__(function, types, given, options)
            if result is None
            else result
        )

    __add__ = _operator(np.add, "__add__")
    __sub__ = _operator(np.subtract, "__sub__")
    __mul__ = _operator(np.multiply, "__mul__")
    __truediv__ = _operator(np.divide, "__truediv__")
    __radd__ = _operator(np.add, "__radd__", is_reflected=True)
    __rsub__ = _operator(np.subtract, "__rsub__", is_reflected=True)
    __rmul__ = _operator(np.multiply, "__rmul__", is_reflected=True)
    __rtruediv__ = _operator(np.divide, "__rtruediv__", is_reflected=True)
