"""NumPy's ufuncs as nodes, with its promotion and its wrap-around."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpufilt._base import dtypes, symbols
from gpufilt._base.dtypes import BOOL, FLOAT16, FLOAT32, UINT8
from gpufilt._base.symbols import kind_of
from gpufilt._graph.conversions import cast
from gpufilt._graph.nodes import Constant, Guard, Node, broadcast, constant, node, pointwise

Operand = Node | int | float  # A Python number takes the type of what it meets.


# What every engine implements, besides the comparisons, `where` and the conversions.
OF_ANY_NUMBER = (
    *("add", "subtract", "multiply", "negative", "absolute", "minimum", "maximum"),
    *("floor_divide", "remainder", "power"),
)
OF_INTEGERS = ("bitwise_and", "bitwise_or", "bitwise_xor", "left_shift", "right_shift")
OF_FLOATS = (
    *("divide", "sqrt", "exp", "log", "hypot", "arctan2", "copysign", "floor", "ceil", "trunc"),
    *("rint", "expm1", "log1p", "log2", "log10", "sin", "cos", "tan", "arcsin", "arccos"),
    *("arctan", "sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"),
)
COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
}
_OF_BOOLEANS = {"add": "bitwise_or", "maximum": "bitwise_or", "multiply": "bitwise_and"}
_OF_BOOLEANS |= {"minimum": "bitwise_and"}


def _call(name: str, *operands: Operand) -> Node:
    return apply(getattr(np, name), operands)


def _compare(name: str, a: Node, b: Node) -> Node:
    if name.startswith("greater"):
        return _compare(name.replace("greater", "less"), b, a)
    if a.dtype != b.dtype:  # int64 and uint64, which no type holds both of.
        is_first = a.dtype.kind == "i"
        same = _compare(name, *(cast(x, np.dtype(np.uint64)) for x in (a, b)))
        if_negative = COMPARISONS[name](*((-1, 0) if is_first else (0, -1)))
        return where(_call("less", a if is_first else b, 0), constant(if_negative, BOOL), same)
    return pointwise(name, [cast(x, UINT8) if x.dtype == BOOL else x for x in (a, b)], BOOL)


def _power(base: Node, exponent: Node) -> Node:
    value = exponent.op.value if isinstance(exponent.op, Constant) else None
    if value == 2:
        return pointwise("multiply", [base, base])
    if value == 0.5:
        return pointwise("sqrt", [base])
    result = pointwise("power", [base, exponent])
    if base.dtype.kind != "i" or (value is not None and value >= 0):
        return result
    return guarded(
        result, _call("less", exponent, 0), "Integers to negative integer powers are not allowed."
    )


def _sign(x: Node) -> Node:
    return where(
        _call("greater", x, 0),
        1,
        where(_call("less", x, 0), -(x.dtype.kind != "u"), _call("absolute", x)),
    )


def _ignoring_nan(name: str) -> Callable[[Node, Node], Node]:
    return lambda a, b: where(_call("isnan", a), b, where(_call("isnan", b), a, _call(name, a, b)))


def _logical(name: str) -> Callable[..., Node]:
    return lambda *operands: pointwise(name, [cast(x, BOOL) for x in operands])


def _scaled(factor: float) -> Callable[[Node], Node]:
    return lambda x: _call("multiply", x, factor)


_COMPOSED: dict[str, Callable[..., Node]] = {
    "power": _power,
    "float_power": _power,
    "sign": _sign,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "fabs": lambda x: pointwise("absolute", [x]),
    "square": lambda x: pointwise("multiply", [x, x]),
    "reciprocal": lambda x: cast(_call("divide", 1, x), x.dtype),
    "exp2": lambda x: _call("power", 2, x),
    "cbrt": lambda x: _call("copysign", _call("power", _call("absolute", x), 1 / 3), x),
    "invert": lambda x: pointwise("bitwise_xor", [x, constant(~x.dtype.type(0), x.dtype)]),
    "isnan": lambda x: _compare("not_equal", x, x),
    "isinf": lambda x: _call("equal", _call("absolute", x), math.inf),
    "isfinite": lambda x: _call("less", _call("absolute", x), math.inf),
    "signbit": lambda x: _call("less", _call("copysign", 1, x), 0),
    "fmin": _ignoring_nan("minimum"),
    "fmax": _ignoring_nan("maximum"),
    "logical_and": _logical("bitwise_and"),
    "logical_or": _logical("bitwise_or"),
    "logical_xor": _logical("bitwise_xor"),
    "logical_not": lambda x: _call("invert", cast(x, BOOL)),
    **dict.fromkeys(("degrees", "rad2deg"), _scaled(180 / math.pi)),
    **dict.fromkeys(("radians", "deg2rad"), _scaled(math.pi / 180)),
}
SUPPORTED = frozenset({*OF_ANY_NUMBER, *OF_INTEGERS, *OF_FLOATS, *COMPARISONS, *_COMPOSED})


def _typed(name: str, operands: list[Node]) -> Node:
    kind = operands[0].dtype.kind
    if name in COMPARISONS:
        return _compare(name, *operands)
    if name in _COMPOSED:
        return _COMPOSED[name](*operands)
    if (name in OF_FLOATS and kind != "f") or (name == "absolute" and kind in "bu"):
        return operands[0]  # Rounding a whole number.
    return pointwise(_OF_BOOLEANS.get(name, name) if kind == "b" else name, operands)


def _beyond_range(name: str, operands: Sequence[Operand]) -> Node | None:
    """The comparison of integers with a Python integer that their type cannot hold."""
    array = next(x for x in operands if isinstance(x, Node))
    low, high = dtypes.extremes(array.dtype)
    if array.dtype.kind not in "iu" or not any(
        isinstance(x, int) and not low <= x <= high for x in operands
    ):
        return None
    outcome = COMPARISONS[name](*(low if x is array else x for x in operands))
    return broadcast(constant(outcome, BOOL), array.shape)


def apply(ufunc: np.ufunc, operands: Sequence[Operand], dtype: Any = None) -> Node:
    """A supported ufunc of operands, of which at least one is a node."""
    name = ufunc.__name__
    if name in COMPARISONS and (known := _beyond_range(name, operands)):
        return known
    given = tuple(x.dtype if isinstance(x, Node) else kind_of(x) for x in operands)
    wanted = {} if dtype is None else {"signature": (*[None] * len(given), np.dtype(dtype))}
    *types, result = ufunc.resolve_dtypes((*given, None), **wanted)  # type: ignore[arg-type]
    types = [dtypes.checked(f"the type for {name}", own) for own in types]
    typed = [
        cast(x, t) if isinstance(x, Node) else constant(x, t)
        for x, t in zip(operands, types, strict=True)
    ]
    # As in NumPy, float16 is only a way to store.
    computed = _typed(name, [cast(x, FLOAT32) if x.dtype == FLOAT16 else x for x in typed])
    return cast(computed, dtypes.checked(f"the type of {name}", result))


def where(condition: Operand, *choices: Operand) -> Node:
    """`np.where`."""
    samples = [np.zeros((), x.dtype) if isinstance(x, Node) else x for x in choices]
    values: Any = symbols.call(np.where, (True, False), *samples)
    dtype = dtypes.checked("the type of where", values.dtype)
    test = cast(condition, BOOL) if isinstance(condition, Node) else constant(condition, BOOL)
    typed = (
        cast(x, dtype) if isinstance(x, Node) else constant(values[place], dtype)
        for place, x in enumerate(choices)
    )
    return pointwise("where", [test, *typed])


def clip(values: Node, low: Operand | None, high: Operand | None) -> Node:
    """`np.clip`, to which a Python integer beyond the type's range is no bound."""
    least, most = dtypes.extremes(values.dtype)
    if values.dtype.kind in "iu":
        low = None if isinstance(low, int) and low <= least else low
        high = None if isinstance(high, int) and high >= most else high
    # All three are promoted together, so a float bound makes room for the other.
    operands = (x for x in (values, low, high) if x is not None)
    given = (x.dtype if isinstance(x, Node) else kind_of(x)() for x in operands)
    values = cast(values, dtypes.checked("the type of clip", np.result_type(*given)))
    if low is not None:
        values = _call("maximum", values, low)
    if high is not None:
        values = _call("minimum", values, high)
    return values


def guarded(values: Node, violation: Node, message: str) -> Node:
    """`values`, which may only be computed if `violation` is false everywhere."""
    if 0 in values.shape:
        return values
    return node(
        Guard(message), [values, broadcast(violation, values.shape)], values.shape, values.dtype
    )
