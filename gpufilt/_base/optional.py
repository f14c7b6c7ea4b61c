"""Modules that only an extra installs."""

import importlib
import importlib.util
import re
from typing import Any

_EXTRAS = {"av": "video", "pillow_heif": "heic"}  # Any other is the dask extra's.
# Other programs bring PyAV along, so one may be there that the extra has not chosen.
_OLDEST = {"av": (18, 1, 1)}


def extra_of(module: str) -> str:
    """The extra that installs a module."""
    return _EXTRAS.get(module.partition(".")[0], "dask")


def _advice(trouble: str, module: str) -> str:
    extra = extra_of(module)
    return f"{trouble}; install gpufilt with the {extra} extra, as gpufilt[{extra}]"


def optional(module: str) -> Any:
    """The module, or an error that says what to install."""
    try:
        found = importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(_advice(f"{error.name or module} is missing", module)) from error
    if (
        module in _OLDEST
        and tuple(map(int, re.findall(r"\d+", found.__version__))) < _OLDEST[module]
    ):
        raise ImportError(_advice(f"{module} {found.__version__} is too old", module))
    return found


def obstacle(module: str) -> str | None:
    """What to install, if a module is not there. It is not loaded to find out."""
    return None if importlib.util.find_spec(module) else _advice(f"{module} is missing", module)
