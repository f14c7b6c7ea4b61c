"""Modules that only an extra installs."""

import importlib
from typing import Any


def optional(module: str) -> Any:
    """A module of the dask extra."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{error.name} is missing; install gpufilt with the dask extra"
        ) from error
