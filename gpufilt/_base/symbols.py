"""Lengths and numbers that stand for any that would take the same branches.

Filters and planners are ordinary Python. They are run once on symbols, which know their present
values, and note what is done with them in a `Recording`:

- Arithmetic, NumPy's functions and `call` give new symbols.
- A comparison gives a plain bool, and the recipe then only holds where it comes out the same.
- Whatever else reads a symbol (`int`, `float`, `range`, `len`, `hash`, a message) *pins* it: the
  recipe then holds for that value alone.

A symbol is no subclass of a number, so no code can read one unnoticed. Code that was written
without a thought for symbols is therefore right, and at worst planned again for each value.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import numpy as np

from gpufilt._base import recording
from gpufilt._base.recipes import packed
from gpufilt._base.recording import Recording

P = ParamSpec("P")
T = TypeVar("T")

_OPERANDS = (int, float, np.generic, np.ndarray)
_PLAIN = frozenset({int, float, str, bool, type(None)})
_LARGEST_BOUND = 2**53  # Bounds are floats, which hold every integer up to here.
_NEUTRAL: dict[Any, int] = {operator.add: 0, operator.sub: 0, operator.mul: 1, operator.floordiv: 1}


def _is_same(a: Any, b: Any) -> bool:
    """Unlike `==`, this tells the two zeros apart and takes NaN for itself."""
    if isinstance(a, float | np.generic | np.ndarray):
        a, b = np.asarray(a), np.asarray(b)
        return (a.dtype, a.shape, a.tobytes()) == (b.dtype, b.shape, b.tobytes())
    if isinstance(a, tuple | list):
        return type(a) is type(b) and len(a) == len(b) and all(map(_is_same, a, b))
    return bool(a == b)


def _is_bounded(value: Any) -> bool:
    """Whether it is a number that can be held to bounds, or be one."""
    if type(value) is int:
        return abs(value) < _LARGEST_BOUND
    return type(value) in (float, np.float64) and math.isfinite(value)


def _is_far(value: Any) -> bool:
    """Whether it is an infinity, or a larger integer than can be a bound."""
    return type(value) in (int, float) and abs(value) >= _LARGEST_BOUND


def _arithmetic(function: Callable[[Any, Any], Any], *, is_reflected: bool = False) -> Any:
    def method(self: "Symbol", other: Any) -> Any:
        if type(other) is not Symbol and not isinstance(other, _OPERANDS):
            return NotImplemented
        if type(self.value) is type(other) is int:
            # Lengths stay in one form, so that the same length is the same symbol.
            is_commuting = function in (operator.add, operator.mul)
            if _NEUTRAL.get(function) == other and (is_commuting or not is_reflected):
                return self
            if function is operator.add or (function is operator.sub and not is_reflected):
                return self._shifted(function(0, other))
        return call(function, other, self) if is_reflected else call(function, self, other)

    return method


def _comparison(function: Callable[[Any, Any], Any]) -> Any:
    def method(self: "Symbol", other: Any) -> Any:
        if type(other) is Symbol and other.is_pinned:
            other = other.value
        if self.is_pinned:
            return function(self.value, other)
        if _is_bounded(self.value) and (_is_bounded(other) or _is_far(other)):
            return self._compared(function, other)
        if other is self and type(self.value) is int:
            return function(0, 0)
        is_number = isinstance(self.value, int | float | np.generic)
        if is_number and type(other) is not Symbol and not isinstance(other, _OPERANDS):
            return NotImplemented
        return call(function, self, other)

    return method


def _unary(function: Callable[..., Any]) -> Any:
    return lambda self, *more: call(function, self, *more)


def _pinning(function: Callable[..., Any]) -> Any:
    return lambda self, *more, **options: function(self.pin(), *more, **options)


def _in_place(self: "Symbol", other: Any) -> Any:
    """A number is replaced by a new one. Whoever else holds an array would expect to see it change."""
    if isinstance(self.value, int | float | np.generic):
        return NotImplemented
    raise TypeError("a symbol cannot be changed in place")


def _called_on(owner: Any, name: str, /, *args: Any, **options: Any) -> Any:
    if (result := getattr(owner, name)(*args, **options)) is None:
        raise TypeError("a symbol cannot be changed in place")
    return result


class Symbol:
    """A value in a recording. An integer may be another one, its `_base`, plus an `_offset`."""

    __slots__ = ("_base", "_offset", "_recording", "is_pinned", "length", "place", "token", "value")

    def __init__(self, source: Recording, place: int) -> None:
        self._recording, self.place, self.value = source, place, source.registers[place]
        self._base: Symbol | None = None
        self._offset, self.is_pinned = 0, False
        self.length: Any = None  # See `with_length`.
        self.token = object()  # Stands for it in a dictionary's key, without pinning it.

    @property
    def recording(self) -> Recording:
        """Its own, which must be open: afterwards its value may be out of date."""
        if self._recording is not recording.current():
            raise RuntimeError("a symbol has outlived its recording")
        return self._recording

    def pin(self) -> Any:
        """The value, for which alone the recipe will hold."""
        if self.is_pinned:  # It is a constant now, which a cache may keep after the recording.
            return self.value
        source, value = self.recording, self.value
        if self._base is not None:
            self._base.pin()
        elif _is_bounded(value) and (value or type(value) is int):
            source.require(self.place, value, value)
        else:
            source.require(source.step(_is_same, (self.place, source.constant(value))), 1, 1)
        self.is_pinned = True
        return value

    def _shifted(self, offset: int) -> Any:
        base = self if self._base is None else self._base
        offset += self._offset
        if not offset:
            return base
        result: Any = call(operator.add, base, offset)
        if type(result) is Symbol:
            result._base, result._offset = base, offset
        return result

    def _compared(self, function: Callable[[Any, Any], Any], other: float) -> bool:
        """With a constant. All such comparisons of one symbol add up to one pair of bounds."""
        value, source = self.value, self.recording
        if _is_far(other) and not _is_bounded(other):
            if abs(value) >= _LARGEST_BOUND:
                return bool(call(function, self, other))
            source.require(self.place, 1 - _LARGEST_BOUND, _LARGEST_BOUND - 1)
            return bool(function(value, other))
        if self._base is not None and type(other) is int:
            return bool(function(self._base, other - self._offset))
        outcome = bool(function(value, other))
        if value == other:
            is_below, is_above = False, False
        else:
            is_below, is_above = value < other, value > other
        # On which sides of the constant the outcome is the same, and whether it is so at it too.
        holds_below = is_below or (not is_above and function(0, 1) == outcome)
        holds_above = is_above or (not is_below and function(1, 0) == outcome)
        holds_at = function(0, 0) == outcome
        low, high = -math.inf, math.inf
        if not holds_below:
            low = other if holds_at else math.nextafter(other, math.inf)
        if not holds_above:
            high = other if holds_at else math.nextafter(other, -math.inf)
        source.require(self.place, low, high)
        return outcome

    __add__, __radd__ = _arithmetic(operator.add), _arithmetic(operator.add, is_reflected=True)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, is_reflected=True)
    __mul__, __rmul__ = _arithmetic(operator.mul), _arithmetic(operator.mul, is_reflected=True)
    __mod__, __rmod__ = _arithmetic(operator.mod), _arithmetic(operator.mod, is_reflected=True)
    __pow__, __rpow__ = _arithmetic(operator.pow), _arithmetic(operator.pow, is_reflected=True)
    __and__, __rand__ = _arithmetic(operator.and_), _arithmetic(operator.and_, is_reflected=True)
    __or__, __ror__ = _arithmetic(operator.or_), _arithmetic(operator.or_, is_reflected=True)
    __truediv__ = _arithmetic(operator.truediv)
    __rtruediv__ = _arithmetic(operator.truediv, is_reflected=True)
    __floordiv__ = _arithmetic(operator.floordiv)
    __rfloordiv__ = _arithmetic(operator.floordiv, is_reflected=True)
    __lshift__ = _arithmetic(operator.lshift)
    __rlshift__ = _arithmetic(operator.lshift, is_reflected=True)
    __lt__, __le__ = _comparison(operator.lt), _comparison(operator.le)
    __gt__, __ge__ = _comparison(operator.gt), _comparison(operator.ge)
    __eq__, __ne__ = _comparison(operator.eq), _comparison(operator.ne)
    __neg__, __abs__, __invert__ = _unary(operator.neg), _unary(abs), _unary(operator.invert)
    __floor__, __ceil__, __round__ = _unary(math.floor), _unary(math.ceil), _unary(round)
    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ifloordiv__ = __imod__ = _in_place
    __ipow__ = __iand__ = __ior__ = __ilshift__ = _in_place
    __getitem__ = _unary(operator.getitem)
    __int__, __float__, __index__ = _pinning(int), _pinning(float), _pinning(operator.index)
    __hash__, __format__ = _pinning(hash), _pinning(format)
    __repr__, __str__ = _pinning(repr), _pinning(str)
    __array__ = _pinning(np.asarray)

    def __bool__(self) -> bool:
        return bool(self != 0) if _is_bounded(self.value) else call(bool, self)

    def __len__(self) -> int:
        return int(call(len, self) if self.length is None else self.length)

    def __iter__(self) -> Iterator[Any]:
        return iter([self[index] for index in range(len(self))])

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """For `isinstance`. A recipe checks the type of each of its values."""
        return type(self.value)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if callable(getattr(self.value, name)):
            return lambda *args, **options: call(_called_on, self, name, *args, **options)
        if self.length is not None and name in ("size", "shape", "ndim"):
            return {"size": self.length, "shape": (self.length,), "ndim": 1}[name]
        found = call(getattr, self, name)
        if name == "shape":
            return tuple(found)
        return pinned(found) if name in ("dtype", "ndim", "itemsize") else found

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        if "out" in options or not all(isinstance(x, _OPERANDS) for x in given):
            return NotImplemented
        return call(ufunc if method == "__call__" else getattr(ufunc, method), *given, **options)

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> Any:
        if "out" in options or not all(issubclass(kind, Symbol | np.ndarray) for kind in types):
            return NotImplemented
        return call(function, *given, **options)


def at(source: Recording, place: int) -> Any:
    """The symbol for a register. A bool or None is for branching on, so it is given as it is."""
    value = source.registers[place]
    if type(value) in (bool, np.bool_):
        source.require(place, int(value), int(value))
        return value
    if value is None:
        source.require(source.step(operator.is_, (place, source.constant(None))), 1, 1)
        return None
    if (symbol := source.symbols.get(place)) is None:
        symbol = source.symbols[place] = Symbol(source, place)
    return symbol


def _place_of(source: Recording, item: Any) -> int | None:
    """Of a symbol, or of a tuple, a list or a slice that holds some. None for a constant."""
    kind = type(item)
    if kind is Symbol:
        if item.is_pinned:
            return None
        assert item.recording is source
        return item.place  # type: ignore[no-any-return]
    if kind is slice:
        parts = item.start, item.stop, item.step
    elif kind is list or issubclass(kind, tuple):
        parts = item
    else:
        return None
    places = [None if type(part) in _PLAIN else _place_of(source, part) for part in parts]
    if places.count(None) == len(places):
        return None
    arguments = _with_constants(source, parts, places)
    if kind is slice:
        return source.step(slice, arguments)
    whole = source.step(packed, arguments)
    if kind is tuple:
        return whole
    if kind is list:
        return source.step(list, (whole,))
    return source.step(tuple.__new__, (source.constant(kind), whole))


def _with_constants(source: Recording, items: Any, places: list[int | None]) -> tuple[int, ...]:
    return tuple(
        [
            source.constant(pinned(item)) if place is None else place
            for item, place in zip(items, places, strict=True)
        ]
    )


def place_of(source: Recording, item: Any) -> int:
    """The register that holds an item, with the values of any symbols within it."""
    return _with_constants(source, [item], [_place_of(source, item)])[0]


def _with_keywords(function: Any, args: Any, options: Any) -> Any:
    return function(*args, **dict(options))


def call(function: Callable[..., T], /, *args: Any, **options: Any) -> T:
    """A function's result, as one step however much it does. Without symbols this is a plain call.

    The function gets plain values, also within tuples and lists. It must depend on them alone and
    change none of them. It is left out of the recipe if its result is not needed, so it is no check.
    """
    source = recording.current()
    if source is None:
        return function(*args, **options)
    if options:
        return call(_with_keywords, function, args, tuple(options.items()))  # type: ignore[no-any-return]
    places = [None if type(each) in _PLAIN else _place_of(source, each) for each in args]
    if places.count(None) == len(places):
        return function(*pinned(args))
    place = source.step(function, _with_constants(source, args, places))
    return at(source, place)  # type: ignore[no-any-return]


def one_step(function: Callable[P, T]) -> Callable[P, T]:
    """Makes each use of a function a `call`."""

    @functools.wraps(function)
    def called(*args: P.args, **options: P.kwargs) -> T:
        return call(function, *args, **options)

    return called


def pinned(item: T) -> T:
    """With plain values in place of its symbols, also within tuples and lists."""
    kind: Any = type(item)
    if kind is Symbol:
        return item.pin()  # type: ignore[attr-defined, no-any-return]
    if kind is slice:
        return slice(*pinned((item.start, item.stop, item.step)))  # type: ignore[attr-defined, return-value]
    if kind is not list and not issubclass(kind, tuple):
        return item
    if kind is tuple and _PLAIN.issuperset(map(type, item)):  # type: ignore[call-overload]
        return item
    parts = [x if type(x) in _PLAIN else pinned(x) for x in item]  # type: ignore[attr-defined]
    if kind is list:  # Always a copy, which a recipe can keep.
        return parts  # type: ignore[return-value]
    is_same = all(map(operator.is_, parts, item))  # type: ignore[call-overload]
    return item if is_same else tuple.__new__(kind, parts)


def with_length(line: T, length: int) -> T:
    """Says how long a 1-D array is. A recipe can then branch on that before it makes the array."""
    if type(line) is Symbol:
        line.length = length  # type: ignore[attr-defined]
    return line


def kind_of(item: Any) -> type:
    """`type`, which sees through a symbol."""
    return item.__class__ if type(item) is Symbol else type(item)


def least(*items: Any) -> Any:
    """`min`, for which a recipe holds whichever is the least."""
    return items[0] if all(item is items[0] for item in items) else call(min, *items)


def greatest(*items: Any) -> Any:
    """`max`, for which a recipe holds whichever is the greatest."""
    return items[0] if all(item is items[0] for item in items) else call(max, *items)
