"""Notes what is done with some variables, step by step, and gives that as a `Recipe`."""

import math
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any

import numpy as np

from gpufilt._base.recipes import UNBOUNDED, Bounds, Recipe, Step

_current: ContextVar["Recording | None"] = ContextVar("gpufilt_recording", default=None)
current = _current.get

# A result's place, its function, and the places of its arguments.
_Placed = tuple[int, Callable[..., Any] | None, tuple[int, ...]]


class NotSymbolicError(Exception):
    """Planning has to be done with the values themselves."""


def _constant_key(value: Any) -> Hashable:
    """Equal only for constants that cannot be told apart."""
    kind: Any = type(value)
    if kind is float:
        return value.hex()  # type: ignore[no-any-return]
    if kind in (int, bool, str):
        return kind, value
    if kind is tuple:
        return kind, *map(_constant_key, value)
    if isinstance(value, np.generic):
        return kind, value.tobytes()
    return id(value)


class Recording:
    """Values are known by their places among the registers. Equal steps are taken once."""

    def __init__(self, variables: tuple[Any, ...]) -> None:
        self.registers, self._count = list(variables), len(variables)
        self.symbols: dict[int, Any] = {}  # The one `Symbol` for each place that has one.
        self.interned: dict[Hashable, Any] = {}  # Things that hold its symbols, and go with it.
        self._steps: dict[int, tuple[Callable[..., Any] | None, tuple[int, ...]]]
        self._steps = dict.fromkeys(range(len(variables)), (None, ()))
        self._places: dict[Hashable, int] = {}
        self._bounds: dict[int, Bounds] = {}

    def __enter__(self) -> "Recording":
        self._token = _current.set(self)
        return self

    def __exit__(self, *error: object) -> None:
        _current.reset(self._token)
        # These refer to the recording in their turn.
        self.symbols.clear()
        self.interned.clear()
        self._places.clear()
        self._steps.clear()
        self.registers = []

    def constant(self, value: Any) -> int:
        """The place of a value that no variable changes."""
        key = _constant_key(value)
        if (place := self._places.get(key)) is None:
            place = self._places[key] = len(self.registers)
            self.registers.append(value)
        return place

    def step(self, function: Callable[..., Any], arguments: tuple[int, ...]) -> int:
        """The place of a function's result."""
        key = id(function), arguments
        if (place := self._places.get(key)) is None:
            token = _current.set(None)  # The function sees plain values, and no recording.
            try:
                value = function(*[self.registers[argument] for argument in arguments])
            finally:
                _current.reset(token)
            place = self._places[key] = len(self.registers)
            self.registers.append(value)
            self._steps[place] = function, arguments
        return place

    def bounds(self, place: int) -> Bounds:
        """What a number is known to lie within, for all variables for which the recipe will hold."""
        return self._bounds.get(place, UNBOUNDED)

    def require(self, place: int, low: float = -math.inf, high: float = math.inf) -> None:
        """Let the recipe hold only while a number lies within these bounds, as it now does."""
        assert low <= self.registers[place] <= high
        old_low, old_high = self.bounds(place)
        self._bounds[place] = max(low, old_low), min(high, old_high)

    def _plain_numbers_first(self, steps: list[_Placed]) -> list[_Placed]:
        """A recipe that does not hold mostly fails on those, and then has made no mask in vain."""
        later: set[int] = set()
        for place, function, arguments in steps:
            is_number = type(self.registers[place]) in (int, float, bool)
            if function is not None and not (is_number and later.isdisjoint(arguments)):
                later.add(place)
        return sorted(steps, key=lambda step: step[0] in later)

    def recipe(self, result: int) -> Recipe:
        """Without the steps that neither the result nor a requirement needs."""
        needed, live = {result, *self._bounds}, []
        for place, (function, arguments) in reversed(self._steps.items()):
            if place in needed:
                needed.update(arguments)
                live.append((place, function, arguments))
        live = self._plain_numbers_first(live[::-1])
        kept = sorted(needed.union(range(self._count)))
        moved = {place: index for index, place in enumerate(kept)}
        steps = [
            Step(
                moved[place],
                function,
                tuple([moved[argument] for argument in arguments]),
                type(self.registers[place]),
                self._bounds.get(place),
            )
            for place, function, arguments in live
        ]
        return Recipe([self.registers[place] for place in kept], steps, moved[result])
