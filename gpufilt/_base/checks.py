"""Argument checks. Each message names the argument, its value and what is allowed."""

import math
import numbers
import operator
import reprlib
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeVar

import numpy as np

from gpufilt._base import arrays, symbols
from gpufilt._base.symbols import kind_of

T = TypeVar("T")
_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 80


def shown(value: object) -> str:
    """A value as a message should show it: on one line, and short."""
    if isinstance(value, int) and abs(value) > 10**30:
        return "a number of more than 30 digits"
    return " ".join(_SHORT.repr(value).split())


def suggestion(word: object, allowed: Iterable[str]) -> str:
    """A sentence that proposes the nearest allowed word, or nothing."""
    import difflib

    close = difflib.get_close_matches(str(word)[:64].lower(), list(allowed), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def _bounds(low: float, high: float) -> str:
    if high == math.inf:
        return "" if low == -math.inf else f" of at least {low:,}"
    return f" from {low:,} to {high:,}"


def scalar(name: str, value: Any) -> Any:
    """The number in any library's array of no dimensions, and anything else as it is."""
    if getattr(value, "ndim", None) != 0 or not (
        isinstance(value, np.generic) or arrays.is_standard(value)
    ):
        return value
    if arrays.is_traced(value):
        raise TypeError(f"{name} must be a constant: a transform follows the image alone")
    return value.item() if hasattr(value, "item") else np.asarray(value).item()


def integer(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> int:
    """A whole number within bounds."""
    value = value if type(value) is int else scalar(name, value)
    try:
        number = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        number = None
    if number is None or not low <= number <= high:
        kind = TypeError if number is None else ValueError
        raise kind(f"{name} must be an integer{_bounds(low, high)}, not {shown(value)}")
    return number


def length(name: str, value: Any, most: int) -> int:
    """A positive `integer`, which may stay a symbol."""
    if kind_of(value) is int and 1 <= value <= most:
        return value  # type: ignore[no-any-return]
    return integer(name, value, 1, most)


def number(name: str, value: Any) -> float:
    """Any real scalar, NaN and infinities too. Integers stay exact."""
    value = value if kind_of(value) in (int, float) else scalar(name, value)
    if not isinstance(value, float | int | numbers.Real):
        raise TypeError(f"{name} must be a real number, not {shown(value)}")
    if isinstance(value, int) and not -(2**1023) < value < 2**1023:
        raise ValueError(f"{name} must fit in a float, not {shown(value)}")
    if kind_of(value) in (int, float):
        return value  # type: ignore[return-value]
    return int(value) if isinstance(value, int) else float(value)


def _float(name: str, value: Any) -> float:
    result = number(name, value)
    return result if isinstance(result, float) else symbols.call(float, result)


def real(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite number within bounds."""
    result = _float(name, value)
    if not (low <= result <= high and -math.inf < result < math.inf):
        raise ValueError(f"{name} must be a finite number{_bounds(low, high)}, not {shown(value)}")
    return result


def positive(name: str, value: Any, high: float = 1e30) -> float:
    """A number above 0, by which float32 can divide."""
    result = _float(name, value)
    if not 1e-30 <= result <= high:
        raise ValueError(
            f"{name} must be a positive number from 1e-30 to {high:g}, not {shown(value)}"
        )
    return result


def flag(name: str, value: Any) -> bool:
    """True or False, and nothing that merely looks true."""
    if not isinstance(value := scalar(name, value), int) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {shown(value)}")
    return bool(value)


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    """One of a few words."""
    if isinstance(value, str) and value in allowed:
        return value
    listed = ", ".join(map(repr, allowed))
    hint = suggestion(value, allowed)
    raise ValueError(f"{name} must be one of {listed}, not {shown(value)}.{hint}")


def is_sequence(value: Any) -> bool:
    """Whether a parameter holds several values."""
    return isinstance(value, tuple | list | range) or getattr(value, "ndim", 0) > 0


def per_axis(
    name: str, value: Any, count: int, check: Callable[..., T], *bounds: float
) -> tuple[T, ...]:
    """One checked value for each of `count` axes, from one value or as many."""
    if not is_sequence(value):
        return (check(name, value, *bounds),) * count
    if len(value) != count:
        raise ValueError(
            f"{name} must be one value, or one for each of the {count} filtered axes, "
            f"not {shown(value)}"
        )
    return tuple(check(name, item, *bounds) for item in value)


def axis(name: str, value: Any, ndim: int) -> int:
    """An axis of an array of `ndim` dimensions, counted from the front."""
    index = integer(name, value)
    if not -ndim <= index < ndim:
        raise ValueError(f"{name}={shown(value)} is no axis of an array of {ndim} dimensions")
    return index % ndim
