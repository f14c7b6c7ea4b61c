"""Warnings that point at the caller's own line."""

import sys
import warnings
from types import FrameType


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """However deep within the package it is raised."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("gpufilt."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
