"""Skips the checking and planning of a call that has been made before.

Planning takes longer than a small image's kernel, and far longer than most GPU kernels. So the
compiled engines report each kernel that they run. If a call turns out to be a plain chain of
kernels from its image to its result, the same arguments on a like image rerun just that chain.
Code between kernels must therefore not change their arrays in place, or must call `forbid`.
"""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from gpufilt._base.typing import Array
from gpufilt._graph.primitives import Window

Step = Callable[[Array], Array]

_MOST_CALLS = 128
_MOST_STEPS = 8
_LARGEST_WINDOW = 1 << 16  # A step keeps its masks and tables alive.
_LARGEST_ARGUMENT = 4096
_SCALARS = frozenset({int, bool, str, type(None), type})


class _Tape(threading.local):
    steps: list[Step] | None = None
    latest: Array = None


_tape = _Tape()
_chains: dict[Any, list[Step]] = {}


def _frozen(value: Any) -> Any:
    """Equal only for values that are alike in type too, since 3, 3.0 and True are checked differently."""
    kind = type(value)
    if kind in _SCALARS or isinstance(value, np.dtype):
        return kind, value
    if kind is float:
        return value.hex()
    if kind in (tuple, list) and len(value) <= _LARGEST_ARGUMENT:
        return tuple(map(_frozen, value))
    if (
        (kind is np.ndarray or isinstance(value, np.number))
        and value.size <= _LARGEST_ARGUMENT
        and not value.dtype.hasobject
    ):
        return value.dtype, value.shape, value.tobytes()
    raise TypeError


def forbid() -> None:
    """The current call depends on the image's values, and must not be replayed."""
    _tape.steps = _tape.latest = None


def record(step: Step, window: Window, image: Array, result: Array) -> None:
    """`step` has just made `result` from `image`, and would do the same for a like image."""
    steps = _tape.steps
    if (
        steps is not None
        and image is _tape.latest
        and len(steps) < _MOST_STEPS
        and math.prod(window.size) <= _LARGEST_WINDOW
    ):
        steps.append(step)
        _tape.latest = result
    else:
        forbid()


def forget() -> None:
    """Drop every chain."""
    _chains.clear()


def remembered(
    identity: Any, image: Array, arguments: tuple[Any, ...], call: Callable[[], Any]
) -> Any:
    """call(), or the chain that it ran for these arguments and an image of this shape and type."""
    try:
        key = identity, type(image), image.shape, image.dtype, _frozen(arguments)
    except (TypeError, RecursionError):
        return call()
    if chain := _chains.get(key):
        for step in chain:
            image = step(image)
        return image
    _tape.steps, _tape.latest = [], image
    try:
        result = call()
        if _tape.steps and result is _tape.latest:
            if len(_chains) >= _MOST_CALLS:
                forget()
            _chains[key] = _tape.steps
        return result
    finally:
        forbid()
