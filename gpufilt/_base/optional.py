"""Modules that only an extra installs."""

import importlib
import importlib.util
from typing import Any

_EXTRAS = {"av": "video", "pillow_heif": "heic"}  # Any other is the dask extra's.


def extra_of(module: str) -> str:
    """The extra that installs a module."""
    return _EXTRAS.get(module.partition(".")[0], "dask")


def _advice(missing: str, module: str) -> str:
    extra = extra_of(module)
    return f"{missing} is missing; install gpufilt with the {extra} extra, as gpufilt[{extra}]"


def optional(module: str) -> Any:
    """The module, or an error that says what to install."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(_advice(error.name or module, module)) from error


def obstacle(module: str) -> str | None:
    """What to install, if a module is not there. It is not loaded to find out."""
    return None if importlib.util.find_spec(module) else _advice(module, module)
