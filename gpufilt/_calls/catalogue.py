"""The list of filters, from which pipelines, the command line and the tests work."""

import functools
import inspect
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

from gpufilt._base import checks, host
from gpufilt._base.arrays import has_bfloat16
from gpufilt._calls import destination, each, labelled, masked, plans, wrappers
from gpufilt._calls.entry import CATALOGUE, Alpha, Entry, FromRange, MasksForEach, Values
from gpufilt._calls.facts import filtering
from gpufilt._calls.facts import images as file_images
from gpufilt._calls.formula import Formula
from gpufilt._graph.values import Value

P = ParamSpec("P")
R = TypeVar("R")

SHARED_KEYWORDS: dict[str, tuple[Any, str, str]] = {
    "axes": (
        None,
        "int or sequence of int, optional",
        "The axes to filter; the others are a batch. Default: all but `channel_axis`.",
    ),
    "channel_axis": (None, "int, optional", "An axis whose planes are filtered independently."),
    "mode": (
        "reflect",
        "str, optional",
        "The border rule: 'reflect', 'mirror', 'nearest', 'wrap', 'constant' and, where they\n"
        "    have a meaning, 'shrink', 'valid' and 'frame'.",
    ),
    "cval": (0, "scalar, optional", "The value that 'constant' and 'frame' use."),
    "origin": (
        0,
        "int or sequence of int, optional",
        "Moves the anchor of a window of size n from index ``n // 2``.",
    ),
    "dtype": (None, "dtype, optional", "The result's type. Integers round and saturate."),
    "out": (None, "array, optional", "Receives the result. It may be the image, or overlap it."),
    "nan_policy": (
        "propagate",
        "{'propagate', 'omit'}, optional",
        "Whether a NaN makes its windows NaN, or is left out of them.",
    ),
    "mask": (
        None,
        "array of bool, optional",
        "True marks the pixels that count. The others are left out, and keep their own value.",
    ),
}
_FRAGMENTS = {
    "{image}": "image : array\n    Any array API array, or anything that NumPy can convert.",
    "{window}": (
        "size : int or sequence of int, optional\n    The sides of a box.\n"
        "footprint : array of bool, optional\n    A window of any shape, in place of `size`."
    ),
    "{spacing}": (
        "spacing : float or sequence of float, optional\n"
        "    A pixel's size along each axis. Lengths are then in its units, and derivatives per unit."
    ),
    "{element}": (
        "size : int or sequence of int, optional\n    The sides of a box. Default: 3.\n"
        "footprint : array of bool, optional\n    A structuring element, in place of `size`.\n"
        "iterations : int, optional\n    How often each erosion and dilation is repeated."
    ),
}


def _shared_keywords(function: Callable[..., Any]) -> list[str]:
    group = function.__annotations__.get("shared")
    keys = typing.get_args(group)[0].__optional_keys__ if group else ()
    return [name for name in SHARED_KEYWORDS if name in keys]


def _documented(docstring: str, shared: list[str]) -> str:
    listing = "\n".join(
        f"{name} : {SHARED_KEYWORDS[name][1]}\n    {SHARED_KEYWORDS[name][2]}" for name in shared
    )
    text = inspect.cleandoc(docstring)
    for placeholder, fragment in (_FRAGMENTS | {"{shared}": listing}).items():
        text = text.replace(placeholder, fragment)
    return text


def public_filter(
    alpha: Alpha,
    values: Values = "unitless",
    *,
    last_values: Values | None = None,
    images: int = 1,
    several: bool = False,
    from_range: Mapping[str, FromRange] | None = None,
    is_separable: bool = False,
    is_magnitude: bool = False,
    masks_for_each: MasksForEach | None = None,
    joins_fields: bool = False,
    **defaults: Any,
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """List a filter, and spell its `**shared` keywords out in its signature and docstring.

    `defaults` replace the usual defaults of shared keywords. `Entry` explains the rest.
    """

    def register(function: Callable[P, R]) -> Callable[P, R]:
        name, shared = function.__name__, _shared_keywords(function)
        declared = inspect.signature(function)
        parameters = [p for p in declared.parameters.values() if p.kind is not p.VAR_KEYWORD]
        pictures = [parameter.name for parameter in parameters[: images or 1]]
        for key in shared:
            default = defaults.get(key, SHARED_KEYWORDS[key][0])
            parameters.append(
                inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=default)
            )
        known = frozenset(parameter.name for parameter in parameters)
        signature = declared.replace(parameters=parameters)

        def build(*args: Any, **kwargs: Any) -> Any:
            if each.is_among(args, kwargs):
                return each.mapped(function, CATALOGUE[name], *with_images_first(args, kwargs))
            return function(*args, **kwargs)

        def with_images_first(args: Sequence[Any], kwargs: Any) -> tuple[Any, dict[str, Any]]:
            named = [key for key in pictures[len(args) :] if key in kwargs]
            others = {key: value for key, value in kwargs.items() if key not in named}
            return (*args, *(kwargs[key] for key in named)), others

        def unwrapped(args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
            """The result of a call on another library's wrapper or type, and otherwise None."""
            if filtering.has_facts(args, kwargs):
                bound = signature.bind(*args, **kwargs)
                bound.apply_defaults()
                return filtering.filtered(CATALOGUE[name], checked, bound.arguments)
            given = (*args[: len(pictures)], *map(kwargs.get, pictures[len(args) :]))
            if any(map(host.is_image, (*given, kwargs.get("guide")))):
                return file_images.call(checked, args, kwargs)
            if "mask" in shared and any(map(masked.is_masked, given)):
                return masked.call(checked, images, *with_images_first(args, kwargs))
            if labelled.starts_with_one(given[0]):
                named = declared.bind(*args, **kwargs).arguments
                named |= named.pop("shared", {})
                return labelled.call(
                    checked,
                    [named.pop(key) for key in pictures],
                    named,
                    takes_mask="mask" in shared,
                )
            if has_bfloat16((*args, *kwargs.values())):
                return wrappers.pytorch().in_float32(
                    checked, len(pictures), *with_images_first(args, kwargs)
                )
            return None

        planes = known & {"mask", "guide"}
        formula = Formula(
            build, pictures, defaults, planes=planes, takes_weights="weights" in known
        )

        @functools.wraps(function)
        def checked(*args: P.args, **kwargs: P.kwargs) -> R:
            if wrappers.is_compiling():
                return wrappers.compiler().compiled(checked, name, images, args, kwargs)  # type: ignore[no-any-return]
            call = formula, args, kwargs, kwargs.get("out")
            if (result := plans.take(*call)) is not None:
                return result  # type: ignore[no-any-return]
            if not known.issuperset(kwargs):
                unknown = min(kwargs.keys() - known)
                hint = checks.suggestion(unknown, known)
                raise TypeError(f"{name}() got an unexpected keyword argument {unknown!r}.{hint}")
            if (result := unwrapped(args, kwargs)) is not None:
                return result  # type: ignore[no-any-return]
            options = dict(kwargs)
            out: Any = options.pop("out", None)
            if out is not None and not isinstance(out, Value):
                image: Any = args[0] if args else kwargs.get(pictures[0])
                like = (
                    image[0] if not images and isinstance(image, list | tuple) and image else image
                )
                # A filter's own default gives way to the buffer's type.
                dtype = (
                    None if kwargs.get("dtype") is defaults.get("dtype") else kwargs.get("dtype")
                )
                options["dtype"] = destination.checked_type(out, like, dtype)
            return formula(args, options, out, call)  # type: ignore[no-any-return]

        checked.__signature__ = signature  # type: ignore[attr-defined]
        checked.__doc__ = _documented(function.__doc__ or "", shared)
        # Pickles then name the public path, which outlives any private one.
        checked.__module__ = (
            "gpufilt.effects" if function.__module__.endswith("effects") else "gpufilt"
        )
        CATALOGUE[name] = Entry(
            checked,
            alpha,
            values,
            last_values,
            images,
            several,
            takes_mask="mask" in shared,
            from_range=from_range or {},
            is_separable=is_separable,
            is_magnitude=is_magnitude,
            masks_for_each=masks_for_each,
            joins_fields=joins_fields,
        )
        return checked

    return register
