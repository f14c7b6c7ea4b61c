"""What filters and fused functions compute with: arrays that only remember what is done to them."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from gpufilt._base import arrays, dtypes, host
from gpufilt._base.recording import NotSymbolicError
from gpufilt._base.symbols import kind_of
from gpufilt._base.typing import Array, DType, Shape
from gpufilt._graph import arithmetic, conversions, nodes, ufuncs
from gpufilt._graph.facts import Facts
from gpufilt._graph.nodes import Node
from gpufilt._graph.placement import Placement

_ALLOWED = "use gpufilt's filters, operators, astype, NumPy's common ufuncs, np.where and np.clip"
_ESCAPED = "a traced array cannot be used outside the call of the fused function that made it"


class _UnsupportedAttributeError(TypeError, AttributeError):
    """`hasattr` must go on working, for the libraries that probe their arguments."""


def _refuse(what: str) -> NoReturn:
    raise TypeError(f"{what} cannot be traced: {_ALLOWED}")


class Value(NDArrayOperatorsMixin):
    """A node with NumPy's operators. A filter's result has a `placement` if it has moved.

    One that comes from a file has `facts`. The operators keep them, and `ops` does not.
    """

    __slots__ = ("_owner", "facts", "node", "placement")

    def __init__(
        self, node: Node, placement: Placement | None = None, facts: Facts | None = None
    ) -> None:
        self.node, self.placement, self.facts, self._owner = node, placement, facts, _owner()

    @property
    def shape(self) -> Shape:
        """The length of each axis."""
        return self.node.shape

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.shape)

    @property
    def dtype(self) -> DType:
        """NumPy's type, whatever library the array is from."""
        return self.node.dtype

    def astype(self, dtype: Any, *, copy: bool = True) -> "Value":
        """NumPy's conversion: toward zero, and wrapping round."""
        target = dtypes.checked("dtype", dtype)
        return _result(lambda node: conversions.cast(node, target), self)

    def clip(self, min: Any = None, max: Any = None) -> "Value":
        """`np.clip`."""
        if min is None and max is None:
            return self.astype(self.dtype)
        if min is None:
            return _result(lambda node, high: ufuncs.clip(node, None, high), self, max)
        if max is None:
            return _result(lambda node, low: ufuncs.clip(node, low, None), self, min)
        return _result(ufuncs.clip, self, min, max)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        name, (out,) = ufunc.__name__, options.pop("out", (None,))[:1]
        if method != "__call__" or name not in ufuncs.SUPPORTED:
            _refuse(name if method == "__call__" else f"{name}.{method}")
        if options.keys() - {"dtype"} or not (out is None or isinstance(out, Value)):
            _refuse(f"{name} with {min(options.keys() - {'dtype'}, default='out')}=")
        dtype = options.get("dtype")
        result = _result(lambda *operands: ufuncs.apply(ufunc, operands, dtype), *given)
        if out is None:
            return result
        if not np.can_cast(result.dtype, out.dtype, "same_kind"):
            raise TypeError(f"cannot cast the result of {name} from {result.dtype} to {out.dtype}")
        if nodes.broadcast_shapes(result.shape, out.shape) != out.shape:
            raise ValueError(f"a result of shape {result.shape} does not fit into {out.shape}")
        dtype, shape = out.dtype, out.shape
        stored = _result(lambda node: nodes.broadcast(conversions.cast(node, dtype), shape), result)
        out.node, out.facts = stored.node, stored.facts
        return out

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> Any:
        if function is np.where and len(given) == 3:
            return _result(ufuncs.where, *given)
        if function is np.clip and "out" not in options and len(given) < 4:
            bounds = {key.removeprefix("a_"): bound for key, bound in options.items()}
            return as_value("the array", given[0]).clip(*given[1:], **bounds)
        if function in (np.shape, np.ndim, np.astype):
            found = getattr(self, function.__name__)
            return found(*given[1:], **options) if function is np.astype else found
        return _refuse(f"{function.__module__}.{function.__name__}")

    def __bool__(self) -> NoReturn:
        _refuse("branching on pixel values (bool, if, and, or, min, max)")

    def __array__(self, *args: Any, **options: Any) -> NoReturn:
        _refuse("conversion to a NumPy array (np.asarray)")

    def __float__(self) -> NoReturn:
        _refuse("conversion to a number (float, int)")

    __int__ = __index__ = __float__

    def __getitem__(self, index: Any) -> NoReturn:
        _refuse("indexing or slicing (__getitem__)")

    def __setitem__(self, index: Any, value: Any) -> NoReturn:
        _refuse("assignment by index (__setitem__)")

    def __iter__(self) -> NoReturn:
        _refuse("iteration")

    def __len__(self) -> int:
        return len(range(*self.shape[:1]))

    def __getattr__(self, name: str) -> NoReturn:
        raise _UnsupportedAttributeError(f".{name} cannot be traced: {_ALLOWED}")

    def __repr__(self) -> str:
        return f"<traced {self.dtype} array of shape {self.shape}>"


_current: ContextVar["Trace | None"] = ContextVar("gpufilt_trace", default=None)
open_trace = _current.get


class _Input(NamedTuple):
    given: Any  # Held, so that no other object takes its id.
    slot: int
    is_copy: bool


def _is_unchanged(array: Array, copy: Array) -> bool:
    """Only host arrays are compared, by their bytes."""
    if not isinstance(array, np.ndarray) or (array.shape, array.dtype) != (copy.shape, copy.dtype):
        return False
    bits = np.dtype(f"u{array.itemsize}")
    return np.array_equal(array.view(bits), copy.view(bits))


class Trace:
    """Within its block, each array that meets a value or a filter becomes an input of the graph."""

    def __init__(self, residents: Sequence[Array] = ()) -> None:
        self._residents = residents
        self.arrays: list[Array] = []
        self.names: list[str] = []
        self.identity = object()  # For its values, which must not keep its arrays alive.
        self.bands = 0  # Of a Pillow image among the arrays.
        self._known: dict[int, _Input] = {}
        self._copies = False
        self._tokens: list[Any] = []

    def __enter__(self) -> Self:
        self._tokens.append(_current.set(self))
        return self

    def __exit__(self, *error: object) -> None:
        _current.reset(self._tokens.pop())

    def call(self, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        """A user's function, which may change an array between its use and the plan's run."""
        was_copying, self._copies = self._copies, True
        try:
            return function(*args, **kwargs)
        finally:
            self._copies = was_copying

    @staticmethod
    def escape_error() -> TypeError:
        """For a value that is used outside its trace."""
        return TypeError(_ESCAPED)

    def note_side_effect(self) -> None:
        """For code that is about to do more than build a graph, such as to warn."""

    def input(self, name: str, given: Any) -> Value:
        """The value for an array."""
        return Value(self.node_for(self.slot_for(name, given)))

    def slot_for(self, name: str, given: Any) -> int:
        """An array's place among the inputs."""
        known = self._known.get(id(given))
        if known is not None and not known.is_copy:
            return known.slot
        array = host.checked_array(name, given)
        if known is not None and _is_unchanged(array, self.arrays[known.slot]):
            return known.slot
        if array is not given:
            self.bands = self.bands or host.bands_of(given)
        slot, kept = len(self.arrays), arrays.snapshot(array) if self._copies else array
        self._known[id(given)] = _Input(given, slot, kept is not array)
        if kept is not given:  # `concrete` hands it out.
            self._known[id(kept)] = _Input(kept, slot, False)
        self.arrays.append(kept)
        self.names.append(name)
        return slot

    def node_for(self, slot: int) -> Node:
        """That of an input."""
        array = self.arrays[slot]
        return nodes.node(nodes.Input(slot), (), tuple(map(int, array.shape)), dtypes.of(array))

    def resident(self, name: str, weights: Any) -> Value | None:
        """The value for weights that may stay on their GPU, and None for any others."""
        is_resident = any(weights is array for array in self._residents)
        return self.input(name, weights) if is_resident else None

    def concrete(self, argument: Any) -> Any:
        """The array itself, for an argument that is one of the inputs and no more."""
        if type(argument) in (list, tuple) and any(isinstance(x, Value) for x in argument):
            return type(argument)(map(self.concrete, argument))
        op = own(argument).node.op if isinstance(argument, Value) else None
        return self.arrays[op.slot] if isinstance(op, nodes.Input) else argument


class ReusedTrace(Trace):
    """One whose graph will serve later calls. It has `inputs` of given shapes, and refuses all else."""

    def __init__(
        self, arrays: Sequence[Array], shapes: Sequence[Shape], types: Sequence[DType]
    ) -> None:
        super().__init__()
        self._given = arrays
        self._inputs = [
            nodes.node(nodes.Input(slot), (), shape, types[slot])
            for slot, shape in enumerate(shapes)
        ]
        self._kept: dict[int, Value] = {}
        self._unused: set[int] = set()

    @property
    def inputs(self) -> list[Value]:
        """A value for each array."""
        return [Value(node) for node in self._inputs]

    def note_side_effect(self) -> None:
        raise NotSymbolicError

    def slot_for(self, name: str, given: Any) -> int:
        raise NotSymbolicError

    def concrete(self, argument: Any) -> Any:
        listed = argument if type(argument) in (list, tuple) else [argument]
        if any(isinstance(x, Value) and isinstance(x.node.op, nodes.Input) for x in listed):
            raise NotSymbolicError
        return argument

    @contextlib.contextmanager
    def keeping(self, weights: Any) -> Iterator[Any]:
        """Gives the arrays behind one input or a list of them, each of which must become `resident`."""
        is_list = not isinstance(weights, Value)
        values: list[Any] = weights if is_list else [weights]
        arrays = [self._given[value.node.op.slot] for value in values]
        self._kept = dict(zip(map(id, arrays), values, strict=True))
        self._unused = set(self._kept)
        yield type(weights)(arrays) if is_list else arrays[0]
        if self._unused:  # Its present values are in the graph.
            raise NotSymbolicError

    def resident(self, name: str, weights: Any) -> Value | None:
        self._unused.discard(id(weights))
        return self._kept.get(id(weights))


def _owner() -> object:
    return trace.identity if (trace := _current.get()) else None


def own(value: Value) -> Value:
    """A value of the current trace. The inputs of another would be taken for this one's."""
    if value._owner is not None and value._owner is not _owner():
        raise TypeError(_ESCAPED)
    return value


def current_trace() -> Trace:
    """The innermost trace."""
    if (trace := _current.get()) is None:
        raise TypeError(_ESCAPED)
    return trace


def is_tracing() -> bool:
    """Whether a trace is open."""
    return _current.get() is not None


def as_value(name: str, array: Any) -> Value:
    """A value as it is, or any other array as an input of the current trace."""
    return own(array) if isinstance(array, Value) else current_trace().input(name, array)


def _result(operation: arithmetic.Operation, *given: Any) -> Value:
    """Of a pointwise operation on nodes and Python's numbers."""
    operands = list(map(_operand, given))
    facts = [each.facts if isinstance(each, Value) else None for each in given]
    if not any(facts):
        return Value(operation(*operands))
    node, known = arithmetic.followed(operation, operands, facts)
    return Value(node, None, known)


def _operand(given: Any) -> ufuncs.Operand:
    if isinstance(given, Value):
        return own(given).node
    if kind_of(given) in (int, float):
        return given  # type: ignore[no-any-return]
    if isinstance(given, np.generic) and given.dtype in dtypes.SUPPORTED:
        return nodes.constant(given, dtypes.SUPPORTED[given.dtype])
    if isinstance(given, np.generic | bool | complex) or not (
        arrays.is_standard(given) or np.ndim(given)
    ):
        scalar = host.host_array("an operand", given)
        return nodes.constant(scalar[()], dtypes.of(scalar))
    return as_value("an operand", given).node
