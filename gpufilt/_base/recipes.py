"""A recipe: what a piece of Python did with some variables, as steps that can be done again.

`symbols.py` records one. It holds for all values that take the same branches, and says if they do not.
"""

import contextvars
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

Bounds = tuple[float, float]  # Both ends are included.
UNBOUNDED: Bounds = (-math.inf, math.inf)


class Step(NamedTuple):
    """Fills the register `result` with a function of other registers. Without one it is a variable.

    The recipe only holds if the value has the type `kind`, and lies within any `bounds`.
    """

    result: int
    function: Callable[..., Any] | None
    arguments: tuple[int, ...]
    kind: Any
    bounds: Bounds | None


class Recipe(NamedTuple):
    """`registers` are as they were recorded: first the variables, and then constants and results."""

    registers: list[Any]
    steps: list[Step]
    result: int

    def replay(self, variables: Sequence[Any]) -> Any:
        """The result for these variables, or None if the recipe does not hold for them.

        replay.cpp does the same sooner, and passes over the steps whose arguments have not changed.
        """
        registers = [*variables, *self.registers[len(variables) :]]
        for result, function, arguments, kind, bounds in self.steps:
            if function is not None:
                try:
                    registers[result] = function(*[registers[place] for place in arguments])
                except Exception:  # The code that was recorded will meet it too, and word it.
                    return None
            value = registers[result]
            if type(value) is not kind or (bounds and not bounds[0] <= value <= bounds[1]):
                return None
        return registers[self.result]


def _without_warnings() -> contextvars.Context:
    with np.errstate(all="ignore"):
        return contextvars.copy_context()


# Recipes are recorded without NumPy's warnings. A copy of this is far sooner entered than `errstate`.
QUIET = contextvars.Context().run(_without_warnings)


def packed(*items: Any) -> tuple[Any, ...]:
    """The step that makes a tuple."""
    return items
