"""Which engine serves an array."""

import contextlib
import functools
import os
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

import numpy as np

from gpufilt import _devices
from gpufilt._base import arrays, checks, warning
from gpufilt._base.typing import Array

if TYPE_CHECKING:
    from gpufilt._engines.base import Engine

ENGINES = ("cuda", "cpu", "portable")
_forced: ContextVar[str | None] = ContextVar("gpufilt_engine", default=None)
SETTINGS = (_forced, "GPUFILT_ENGINE")  # All that the choice depends on, but the array.


def forced_engine() -> str | None:
    """The engine that `use_engine` or GPUFILT_ENGINE asks for."""
    name = _forced.get() or os.environ.get("GPUFILT_ENGINE")
    return checks.choice("GPUFILT_ENGINE", name, ENGINES) if name else None


def obstacle(name: str) -> str | None:
    """Why an engine cannot run here, or None if it can."""
    if name == "cpu":
        from gpufilt._engines.cpu import extension

        return extension.obstacle()
    return _devices.cuda_obstacle() if name == "cuda" else None


def require(name: str) -> None:
    """Refuse an engine that cannot run here."""
    if reason := obstacle(name):
        raise RuntimeError(f"the {name} engine is not available: {reason}")


@contextlib.contextmanager
def use_engine(name: str) -> Iterator[None]:
    """Force an engine within a block, for this thread alone.

    Arrays travel to the engine's device if they have to; results still come back as the
    caller's own kind of array.

    Parameters
    ----------
    name : {'cuda', 'cpu', 'portable'}

    Examples
    --------
    >>> with gf.use_engine("portable"):
    ...     gf.engine_for(np.zeros(3))
    'portable'
    """
    require(checks.choice("engine", name, ENGINES))
    token = _forced.set(name)
    try:
        yield
    finally:
        _forced.reset(token)


def engine_for(array: Any) -> str:
    """The engine that would filter an array: 'cuda', 'cpu' or 'portable'.

    Examples
    --------
    >>> gf.engine_for(np.zeros(3)) in ("cpu", "portable")
    True
    """
    if forced := forced_engine():
        return forced
    if arrays.is_dask(array):
        array = array._meta
    on_host = isinstance(array, np.ndarray | np.generic) or not arrays.is_standard(array)
    name = "cpu" if on_host else _devices.dlpack_kind(array)
    return name if name and not obstacle(name) else "portable"


@functools.cache
def engine_named(name: str) -> "Engine":
    """One of `ENGINES`, if it can run here."""
    require(name)
    if name == "cpu":
        from gpufilt._engines.cpu.engine import CpuEngine

        return CpuEngine()
    if name == "cuda":
        from gpufilt._engines.cuda.engine import CudaEngine

        return CudaEngine()
    from gpufilt._engines.portable.engine import PortableEngine

    return PortableEngine()


@functools.cache
def _host_engine() -> "Engine":
    if reason := obstacle("cpu"):
        message = f"gpufilt runs on its portable engine, which is much slower, because {reason}"
        warning.warn(message, RuntimeWarning)
    return engine_named("portable" if reason else "cpu")


def engine_of(array: Array, forced: str | None) -> "Engine":
    """The engine for an adopted array in memory, given the `forced_engine`."""
    if isinstance(array, np.ndarray):
        return engine_named(forced) if forced else _host_engine()
    return engine_named(forced or ("cuda" if arrays.is_cupy(array) else "portable"))
