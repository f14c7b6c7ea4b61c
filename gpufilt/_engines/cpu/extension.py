"""Finds the build of the C++ kernels that suits this processor."""

import functools
import importlib.util
import os
from typing import Any

from gpufilt._base import checks


def _module(level: str) -> Any:
    return importlib.import_module(f"{__package__}._{level}")


@functools.cache
def obstacle() -> str | None:
    """Why there is no cpu engine, or None if there is one."""
    try:
        _module("baseline")
    except ModuleNotFoundError:
        from pathlib import Path  # It is slow to load.

        note = Path(__file__).with_name("not_built.txt")
        return note.read_text() if note.exists() else "its C++ kernels have not been built"
    except ImportError as error:
        return f"its C++ kernels do not load ({error})"
    return None


def supported_levels() -> list[str]:
    """The instruction sets that this processor has and that were built, from the oldest."""
    levels = _module("baseline").supported_levels()
    return [level for level in levels if importlib.util.find_spec(f"{__package__}._{level}")]


@functools.cache
def level() -> str:
    """The instruction set in use: GPUFILT_ISA, or else the newest."""
    supported = supported_levels()
    wanted = os.environ.get("GPUFILT_ISA") or supported[-1]
    return checks.choice("GPUFILT_ISA, on this machine,", wanted, supported)


@functools.cache
def kernels() -> Any:
    """The extension module for `level()`."""
    return _module(level())
