"""The one cache. For each key it holds recipes, which make a plan from a call's variables."""

import collections
import contextlib
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufilt import _threads
from gpufilt._base import caches, recipes, symbols
from gpufilt._base.arrays import is_cupy
from gpufilt._base.recipes import Recipe
from gpufilt._base.recording import Recording
from gpufilt._engines import selection
from gpufilt._engines.cpu import extension
from gpufilt._graph.values import Value

Variables = tuple[Hashable, ...]
# Takes the variables as symbols. It gives what is to be kept, and about how many bytes that holds.
Build = Callable[[Sequence[Any]], tuple[Any, int]]

MOST_BYTES = 64 << 20
_MOST_RECIPES, _MOST_BOUND, _MOST_SEEN = 64, 32, 128  # For one key.


class _Family:
    """What one key has come to. shortcuts.cpp reads `shortcut`, and calls `bind`."""

    __slots__ = ("_latest", "_seen", "bound", "each_bytes", "most_bound", "replayers", "shortcut")

    def __init__(self) -> None:
        self.replayers: list[Callable[[Variables], Any]] = []
        # The latest result, and those of calls that have come again after others.
        self.bound: dict[Variables, Any] = {}
        self._latest: Variables | None = None
        self._seen: set[int] = set()
        self.each_bytes, self.most_bound = 0, 1
        self.shortcut: tuple[Any, ...] = ()

    @property
    def size(self) -> int:
        """The most bytes that it holds."""
        return self.each_bytes * (len(self.replayers) + self.most_bound)

    def bind(self, variables: Variables) -> Any:
        """The result of the first recipe that holds, or None."""
        for replay in self.replayers:
            if (result := recipes.QUIET.copy().run(replay, variables)) is not None:
                self._keep_for_now(variables, result)
                return result
        return None

    def _keep_for_now(self, variables: Variables, result: Any) -> None:
        """A data set's sizes seldom come again. Dropping each plan at once lets the next reuse its memory."""
        if self._latest is not None:
            self.bound.pop(self._latest, None)
        if len(self._seen) >= _MOST_SEEN:
            self._seen.clear()
        digest = hash(variables)
        self._latest = None if digest in self._seen else variables
        self._seen.add(digest)
        self.keep(variables, result)

    def keep(self, variables: Variables, result: Any) -> None:
        if len(self.bound) >= self.most_bound:
            self._make_room()
        self.bound[variables] = result

    def _make_room(self) -> None:
        if self.most_bound < _MOST_BOUND and self.size < MOST_BYTES // 16:
            self.most_bound *= 2
            _trim()
            return
        with contextlib.suppress(KeyError, RuntimeError, StopIteration):  # Another thread did.
            del self.bound[next(iter(self.bound))]


# The least recently used comes first. Each of its methods is atomic, so it needs no lock.
_families: collections.OrderedDict[Hashable, _Family] = collections.OrderedDict()
caches.register(_families.clear)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_families.clear)  # Shortcuts name the main thread.


def held_bytes() -> int:
    """About how much memory the cache holds, at most."""
    return sum(family.size for family in list(_families.values()))


def _trim() -> None:
    excess = held_bytes() - MOST_BYTES
    with contextlib.suppress(KeyError):
        while excess > 0:
            excess -= _families.popitem(last=False)[1].size


def _touch(key: Hashable) -> None:
    try:  # noqa: SIM105 - This is on the way of every call.
        _families.move_to_end(key)
    except KeyError:  # Another thread has dropped it.
        pass


def _replayer(recipe: Recipe) -> Callable[[Variables], Any]:
    if extension.obstacle():
        return recipe.replay
    return extension.kernels().Replayer(recipe, recipes.packed).replay  # type: ignore[no-any-return]


def _recorded(variables: Variables, build: Build) -> tuple[Recipe, int]:
    with Recording(variables) as source, np.errstate(all="ignore"):
        result, size = build([symbols.at(source, place) for place in range(len(variables))])
        return source.recipe(symbols.place_of(source, result)), size


def planned(
    key: Hashable,
    variables: Variables,
    build: Build | None,
    otherwise: Callable[[], tuple[Any, int]],
    call: "Call | None" = None,
    arrays: Sequence[Any] = (),
) -> Any:
    """What `build` gives, which is only called if no recipe for the key holds for these variables.

    If it is None or fails, `otherwise` gives the result for these variables alone, or raises the
    error in its proper words. With a `call` on some `arrays`, `take` will find the result too.
    """
    named = None
    if call and (shortcut := _shortcut_for(call, variables, arrays)):
        key, named = shortcut
    family = _families.get(key)
    if family is not None:
        _touch(key)
        if (result := family.bound.get(variables) or family.bind(variables)) is not None:
            return result
    recipe = None
    if build is not None:
        with contextlib.suppress(Exception):
            recipe, size = _recorded(variables, build)
    if recipe is None:
        result, size = otherwise()
    else:
        result = recipe.registers[recipe.result]
    if size > MOST_BYTES // 4:
        return result
    if family is None:
        family = _Family()
        if named is not None:
            main = threading.main_thread().ident
            family.shortcut = family.bound, _threads.get_threads(), main, named
    family.each_bytes = max(family.each_bytes, size)
    if recipe is not None:
        family.replayers = [*family.replayers[1 - _MOST_RECIPES :], _replayer(recipe)]
    family.keep(variables, result)
    _families[key] = family
    _trim()
    return result


class Call(NamedTuple):
    """As the user made it. If `out` is an array, it is among the arguments too."""

    function: object
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    out: Any


def _miss(*call: Any) -> None:
    return None


# Takes the fields of a `Call`. It gives its result, or None if it has no plan.
take: Callable[..., Any] = _miss
_shortcuts: dict[Any, Any] = {}  # For each build of the kernels.


def _shortcut_for(
    call: Call, variables: Variables, arrays: Sequence[Any]
) -> tuple[bytes, Any] | None:
    """The key by which `take` will look for a call, and the objects that it names.

    None unless `take` finds just these variables and arrays in the call.
    """
    global take
    if extension.obstacle():
        return None
    kernels = extension.kernels()
    if kernels not in _shortcuts:
        settings = (*_threads.SETTINGS, *selection.SETTINGS)
        _shortcuts[kernels] = kernels.Shortcuts(_families, settings)
    native = _shortcuts[kernels]
    if is_cupy(arrays[0]):
        native.device_type = type(arrays[0])
    elif isinstance(arrays[0], Value):
        native.logged_type = type(arrays[0])
    take = native.take
    if (found := native.signature(*call)) is None:
        return None
    key, own_variables, own_arrays, named = found
    is_same = own_variables == variables and [*map(id, own_arrays)] == [*map(id, arrays)]
    return (key, named) if is_same else None
