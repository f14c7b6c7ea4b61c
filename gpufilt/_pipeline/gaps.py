"""Runs a filter on an image with missing pixels, none of which reaches a valid result.

They become the `mask` of a filter that takes one. A pyramid or an effect that averages has none, so
it is run on the values and on their weights. Any other result is missing where its window holds a
gap, which the same filter shows on a picture of the gaps in NaN.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpufilt._base import checks, dtypes
from gpufilt._base.typing import Array
from gpufilt._calls.catalogue import CATALOGUE
from gpufilt._calls.request import within_mask
from gpufilt._devices import to_numpy
from gpufilt._files.gaps import filled
from gpufilt._graph import channels, ops
from gpufilt._graph.nodes import AxisMap
from gpufilt._graph.placement import Placement
from gpufilt._pipeline import parsing
from gpufilt._pipeline.calls import Call

_WINDOW = ("size", "footprint", "axes", "channel_axis", "mode", "cval", "origin")
_IGNORE_NAN = ("canny", "frangi", "normalize")


class Gaps(NamedTuple):
    """`present` has the shape of the colours, without alpha. A `cval` of `nodata` is missing too."""

    present: Array
    nodata: float | None

    @property
    def is_known_empty(self) -> bool:
        """Whether traced gaps say by themselves that no pixel is missing."""
        return bool(self.present.node is ops.full(self.present.shape, True, dtypes.BOOL).node)


def _plain(name: str, image: Array, options: Mapping[str, Any], **changes: Any) -> Array:
    kept = {key: options[key] for key in _WINDOW if key in options}
    return CATALOGUE[name].function(image, **(kept | changes))


def _reach_of_canny(probe: Array, options: Mapping[str, Any]) -> Array:
    shared = {key: value for key, value in options.items() if key != "size"}
    blurred = _plain("gaussian", probe, shared, sigma=options.get("sigma", 0))
    slopes = _plain("maximum", blurred, shared, size=max(options.get("size", 3), 3))
    return _plain(
        "maximum", slopes, shared, size=3, mode="nearest"
    )  # A ridge beats its neighbours.


def _reach_of_shadow(probe: Array, options: Mapping[str, Any]) -> Array:
    reach = 4 * np.max(options.get("sigma", 4)) + np.max(np.abs(options.get("offset", 6)))
    return _plain("maximum", probe, options, size=2 * math.ceil(reach) + 1)


# For the filters that do not pass a NaN on to all of its windows.
_REACH: dict[str, Callable[[Array, Mapping[str, Any]], Array]] = {
    "canny": _reach_of_canny,
    "drop_shadow": _reach_of_shadow,
    "normalize": lambda probe, options: probe,
    "thin": functools.partial(_plain, "maximum", size=3),
}


def _with_nan(image: Array, present: Array) -> Array:
    return filled(ops.convert(image, dtypes.signed(image.dtype)), present, math.nan)


def _at(present: Array, placement: Placement | None, like: Array) -> Array:
    """Whether the source has the pixel on which each of a result's lies; true beyond its edge."""
    if placement is None:
        return present if present.shape == like.shape else None
    if 0 in like.shape:
        return None
    maps = [AxisMap(axis, *span) for axis, span in enumerate(placement)]
    return ops.remap(present, maps, like.shape, "constant", True)


class GappedCall:
    """Stands in for a `Call`. Afterwards `present` says where each of its results is valid."""

    def __init__(self, call: Call, gaps: list[Gaps]) -> None:
        self._call, self._gaps = call, gaps
        self.present: list[Array] = []
        mode = call.options.get("mode", "constant" if call.name == "mosaic" else None)
        cval = checks.number("cval", call.options.get("cval", 0))
        self._uses_cval = mode in ("constant", "frame")
        self._outside_is_missing = self._uses_cval and (cval == gaps[0].nodata or math.isnan(cval))

    def _outside(self, if_missing: float, otherwise: float | None = None) -> dict[str, float]:
        cval = if_missing if self._outside_is_missing else otherwise
        return {"cval": cval} if self._uses_cval and cval is not None else {}

    def _beside(self, image: Array, present: Array) -> Array:
        """Alpha, if the filter sees it, is there wherever any colour is."""
        if present.shape == image.shape:
            return present
        channel = self._call.options["channel_axis"]
        return ops.concat([present, channels.extreme(present, channel, maximum=True)], channel)

    def _averages(self, image: Array, present: Array, dtype: Any) -> list[tuple[Array, Array]]:
        call, source = self._call, image.dtype
        dtype = dtypes.checked("dtype", dtype or dtypes.smoothed(source))
        real = dtypes.working(source, dtype)
        totals = call(
            [filled(ops.convert(image, real), present, 0)], dtype=real, **self._outside(0)
        )
        weights = call([ops.convert(present, real)], dtype=real, **self._outside(0, 1))
        return [
            (ops.convert(total / filled(weight, weight > 0, 1), dtype), weight > 0)
            for total, weight in zip(totals, weights, strict=True)
        ]

    def _can_mask(self) -> bool:
        call = self._call
        if not call.entry.takes_mask or call.values != call.entry.values:  # As for a derivative.
            return False
        weights = call.options.get("weights", [])
        return all((to_numpy(part) >= 0).all() for part in weights)

    def _masked(
        self, images: list[Array], present: Array, changes: dict[str, Any]
    ) -> list[tuple[Array, Array]]:
        call, options = self._call, self._call.options
        present = within_mask(present, images[0], options)
        is_framed = self._outside_is_missing and options.get("mode") == "frame"
        border: dict[str, Any] = {"cval": 0} if self._outside_is_missing else {}
        border |= {"mode": "shrink"} if self._outside_is_missing and not is_framed else {}
        (result,) = call(images, **changes, **border, mask=present)
        valid = ops.full(result.shape, True, dtypes.BOOL)
        if is_framed or "weights" in options or options.get("footprint") is not None:
            valid = self._has_a_value(present, border | ({"cval": math.nan} if is_framed else {}))
        return [(result, valid)]

    def _has_a_value(self, present: Array, border: dict[str, Any]) -> Array:
        """False in a frame that is missing, and where a window without its own pixel holds nothing."""
        call, ones = self._call, ops.full(present.shape, 1, dtypes.FLOAT32)
        takes = {parameter.name for parameter in parsing.settable(call.name)}
        more = {"nan_policy": "omit"} if "nan_policy" in takes else {}
        if call.entry.values == "rank" or call.name.startswith("local"):
            shared = {"size": 3} if call.options.get("footprint") is None else {}
            return ops.isfinite(
                _plain("maximum", ones, shared | call.options, **border, mask=present)
            )
        (probe,) = call([ones] * call.entry.images, **border, **more, mask=present, dtype=None)
        return ops.isfinite(probe)

    def _reach(self, probes: list[Array], others: list[Array]) -> list[Array]:
        call, changes = self._call, {"dtype": None, **self._outside(math.nan, 0)}
        if call.name in _REACH:
            return [_REACH[call.name](probes[0], call.options | changes)]
        zeros = [ops.full(probes[0].shape, 0, probes[0].dtype) for _ in others]
        reached = call([probes] if call.entry.images == 0 else [probes[0], *zeros], **changes)
        return [r if r.dtype.kind == "f" else reached[0] for r in reached]

    def _others(
        self,
        images: list[Array],
        present: list[Array],
        others: list[Array],
        changes: dict[str, Any],
    ) -> list[tuple[Array, Array]]:
        call = self._call
        fill = _with_nan if call.name in _IGNORE_NAN else functools.partial(filled, value=0)
        images = [fill(image, there) for image, there in zip(images, present, strict=True)]
        results = call(
            [images] if call.entry.images == 0 else [*images, *others],
            **changes,
            **self._outside(0),
        )
        probes = [filled(ops.convert(there, dtypes.FLOAT32), there, math.nan) for there in present]
        reached = self._reach(probes, others)
        return [(filled(r, p == p, 0), p == p) for r, p in zip(results, reached, strict=True)]

    def __call__(self, images: list[Any], **changes: Any) -> list[Array]:
        call = self._call
        own, others = (images[0], []) if call.entry.images == 0 else (images[:1], images[1:])
        present = [
            self._beside(image, gaps.present) for image, gaps in zip(own, self._gaps, strict=True)
        ]
        dtype = (call.options | changes).get("dtype")
        if not self._outside_is_missing and all(gaps.is_known_empty for gaps in self._gaps):
            results = call(images, **changes)
            self.present = [ops.full(result.shape, True, dtypes.BOOL) for result in results]
            return results
        if self._can_mask():
            pairs = self._masked([*own, *others], present[0], changes)
        elif call.values == "average":
            pairs = self._averages(own[0], present[0], dtype)
        else:
            pairs = self._others(own, present, others, changes)
        results, self.present = [], []
        for index, (result, valid) in enumerate(pairs):
            was_there = present[0]
            if result.ndim < was_there.ndim:
                was_there = ops.squeeze(
                    channels.extreme(
                        was_there, channel := call.options["channel_axis"], maximum=False
                    ),
                    channel,
                )
            was_there = _at(was_there, call.placement(index, result.ndim), result)
            self.present.append(valid if was_there is None else valid & was_there)
            if (result.shape, result.dtype) == (
                own[0].shape,
                own[0].dtype,
            ) and was_there is not None:
                result = ops.where(was_there, result, own[0]) if not call.placements else result
            results.append(result)
        return results
