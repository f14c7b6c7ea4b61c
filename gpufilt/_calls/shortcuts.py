"""Calls on NumPy arrays that the cpu engine repeats by itself, in a few microseconds."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from gpufilt import _threads
from gpufilt._base.caches import Cache
from gpufilt._engines import selection
from gpufilt._engines.base import Plan


class Call(NamedTuple):
    """As the user made it. If `out` is an array, it is among the arguments too."""

    function: int
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    out: Any


_known: Cache[bytes, tuple[Any, ...]] = Cache(256)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_known.items.clear)  # They name the main thread.


def _miss(*call: Any) -> None:
    return None


# Takes the fields of a `Call`, and gives its result, or None if it has no shortcut.
take: Callable[..., Any] = _miss


@functools.cache
def _native(kernels: Any) -> Any:
    return kernels.Shortcuts(_known.items, (*_threads.SETTINGS, *selection.SETTINGS))


def add(call: Call, plan: Plan, container: type | None) -> None:
    """Note that a call is this plan on its first argument, and nothing else."""
    global take
    if (procedure := plan.native()) is None:
        return
    from gpufilt._engines.cpu import extension

    native = _native(extension.kernels())
    if found := native.key_of(*call):
        key, named = found
        take, main = native.take, threading.main_thread().ident
        _known.put(key, (procedure, container, _threads.get_threads(), main, named))
