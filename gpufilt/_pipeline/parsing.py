"""The text form of a step: name[:value]...[:keyword=value]... It is parsed, never evaluated."""

import difflib
import functools
import inspect
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

from gpufilt import masks
from gpufilt._base import checks
from gpufilt._calls.entry import CATALOGUE

_LONGEST_TEXT = 100_000
_WORDS = {"true": True, "false": False, "none": None}
_MASK_CALL = re.compile(r"([a-z_]+)\(([^()]*)\)")
_MASKS = [name for name in masks.__all__ if name not in ("compose", "separate")]
# Colons divide fields, except after a drive letter in a path.
_FIELD_BREAK = re.compile(r"(?<!@[A-Za-z]):")

_ELSEWHERE = {
    "gaussian": "blur smooth soften gauss lowpass",
    "mean": "box average uniform",
    "median": "denoise despeckle",
    "unsharp_mask": "unsharp usm",
    "canny": "edge edges",
    "minimum": "min",
    "maximum": "max",
    "erode": "erosion",
    "dilate": "dilation",
    "opening": "open",
    "closing": "close",
    "white_tophat": "tophat",
    "black_tophat": "blackhat",
    "laplacian": "laplace",
    "laplacian_of_gaussian": "log gaussian_laplace",
    "difference_of_gaussians": "dog bandpass",
    "to_gray": "gray grey grayscale greyscale",
    "threshold": "otsu binarize",
    "local_threshold": "adaptive_threshold sauvola niblack",
    "clahe": "equalize",
    "normalize": "stretch autocontrast",
    "rolling_ball": "background",
    "richardson_lucy": "deblur deconvolve",
    "thin": "skeletonize",
    "correlate": "filter2d",
}


class FileArgument(NamedTuple):
    """`@path`: an image or a .npy array, still to be read."""

    path: Path


@functools.cache
def settable(name: str) -> tuple[inspect.Parameter, ...]:
    """The parameters of a filter that a step may give."""
    parameters = list(inspect.signature(CATALOGUE[name].function).parameters.values())
    return tuple(parameter for parameter in parameters[1:] if parameter.name != "out")


def _scalar(text: str) -> Any:
    if re.fullmatch(r"[+-]?[0-9]{1,30}", text):
        return int(text)
    if re.fullmatch(
        r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|nan)", text, re.IGNORECASE
    ):
        return float(text)
    if re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", text):
        return _WORDS.get(text.lower(), text)
    raise ValueError(
        f"{checks.shown(text)} is not a number or a word" if text else "a value is missing"
    )


def _value(text: str) -> Any:
    if text.startswith("@"):
        return FileArgument(Path(text[1:]))
    if text.startswith("["):
        try:
            return json.loads(text)
        except (ValueError, RecursionError):
            raise ValueError(f"{checks.shown(text)} is not a well-formed list") from None
    if call := _MASK_CALL.fullmatch(text):
        build = getattr(masks, checks.choice("a mask", call[1], _MASKS))
        return build(*(_scalar(part.strip()) for part in call[2].split(",") if call[2].strip()))
    if ";" in text:
        return [
            [_scalar(part.strip()) for part in row.split(",")]
            for row in text.removesuffix(";").split(";")
        ]
    if "," in text:
        return tuple(_scalar(part.strip()) for part in text.split(","))
    return _scalar(text)


def _arguments(name: str, fields: list[str]) -> dict[str, Any]:
    parameters = {parameter.name: parameter for parameter in settable(name)}
    positional = [key for key, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    arguments: dict[str, Any] = {}
    for index, field in enumerate(fields):
        named = re.fullmatch(r"([A-Za-z_-]+)\s*=(.*)", field, re.DOTALL)
        if named:
            key, field = named[1].replace("-", "_"), named[2].strip()
        elif index < len(positional):
            key = positional[index]
        else:
            raise ValueError(
                f"{name} takes {len(positional)} values without a name; write keyword=value"
            )
        if key not in parameters:
            raise ValueError(
                f"{name} has no parameter {checks.shown(key)}.{checks.suggestion(key, parameters)}"
            )
        if key in arguments:
            raise ValueError(f"{key} is given twice")
        arguments[key] = _value(field)
    if missing := [
        key for key, p in parameters.items() if p.default is p.empty and key not in arguments
    ]:
        raise ValueError(f"{name} needs {' and '.join(missing)}")
    return arguments


def _hint(name: str) -> str:
    """By what other programs call a filter, and failing that by its spelling."""
    known = {other: own for own, others in _ELSEWHERE.items() for other in others.split()}
    known |= {own: own for own in CATALOGUE}
    stem = re.sub(r"_?(filter|blur)$", "", name)
    close = [word for word in (name, stem) if word in known] or difflib.get_close_matches(
        name[:64], known, 1
    )
    return f" Did you mean {known[close[0]]!r}?" if close else ""


def filter_name(text: str) -> str:
    """A filter's name in the catalogue."""
    name = text.replace("-", "_").removeprefix("effects.")
    if name not in CATALOGUE:
        hint = _hint(name.lower()) or " `gpufilt filters` lists them."
        raise ValueError(f"there is no filter {checks.shown(text)}.{hint}")
    return name


def parse(text: str) -> tuple[str, dict[str, Any]]:
    """A filter's name and its arguments. Any fault is a ValueError."""
    try:
        if len(text) > _LONGEST_TEXT:
            raise ValueError("it is too long; give large weights as @file.npy")
        head, *fields = (field.strip() for field in _FIELD_BREAK.split(text))
        name = filter_name(head)
        return name, _arguments(name, fields)
    except (ValueError, TypeError) as error:
        raise ValueError(f"in step {checks.shown(text)}: {error}") from None
