"""What a filter's values mean, from what its input's did."""

import functools
import math
from collections.abc import Sequence

from gpufilt._base import dtypes
from gpufilt._calls.facts.call import Call, Outline
from gpufilt._graph import gains
from gpufilt._graph.facts import Units
from gpufilt._graph.intervals import ANYTHING
from gpufilt._graph.ranges import Estimate
from gpufilt._graph.values import Value


def defaults(call: Call, image: Value, units: Units) -> dict[str, float]:
    """Those that depend on white, for an image that does not fill its type."""
    if units.span == dtypes.black_and_white(image.dtype):
        return {}
    rules = call.entry.from_range.items()
    return {name: rule(*units.span) for name, rule in rules if call.options.get(name) is None}


def _product(first: float | None, second: float | None) -> float | None:
    return None if first is None or second is None else first * second


def _following(
    call: Call, outline: Outline, given: Sequence[Units | None], index: int, result: Value
) -> Units:
    """All but the estimate's formula."""
    known = [units for units in given[: call.pictures] if units is not None]
    # A pyramid has the brightness of its coarsest level.
    units = known[0] if call.entry.images else known[-1]
    values = call.entry.values_with(call.options, is_last=index == -1)
    units = units._replace(is_selected=units.is_selected and values in ("rank", "selection"))
    own: float | None = 1.0
    match values:
        case "shade":
            return Units.between(*units.span)._replace(calibration=None, is_selected=False)
        case "tone" | "share":
            white = dtypes.white(result.dtype) if values == "tone" else 1
            return Units.between(0, white)._replace(calibration=None, is_selected=False)
        case "unitless":
            black, white = dtypes.black_and_white(result.dtype)
            return units._replace(black=black, white=white, gain=None, calibration=None)
        case "difference":
            own = 0.0
        case "sum":
            own = gains.of(outline.result(index), {outline.leaves[0]: 1.0})
    gain = _product(units.gain, own)
    if not call.entry.images:
        levels = zip(outline.leaves, given, strict=True)
        gain = gains.of(outline.result(index), {leaf: u and u.gain for leaf, u in levels})
    return units._replace(gain=gain, calibration=_product(units.calibration, own))


def of_results(
    call: Call, inputs: Sequence[Value], given: Sequence[Units | None], results: Sequence[Value]
) -> list[Units | None]:
    """`given` are the units of the `inputs` from which the formula made its results."""
    if not any(given[: call.pictures]):
        return [None] * len(results)
    outline, first = Outline(call, inputs), next(filter(None, given))
    # A second image that came as a bare array is taken to be in the units of the first.
    estimates = {
        leaf: units.estimate if units else Estimate.between(*first.span)
        for leaf, units in zip(outline.leaves, given, strict=True)
    }
    found: list[Units | None] = []
    for index, result in enumerate(results, -len(results)):
        units = _following(call, outline, given, index, result)
        values = call.entry.values_with(call.options, is_last=index == -1)
        limit = (0, math.inf) if call.entry.is_magnitude else ANYTHING
        # Intervals would wildly overrate what a clever filter can make of a picture.
        if units.keeps_scale and values not in ("rank", "selection", "sum"):
            limit = units.span
        estimate = Estimate(functools.partial(outline.result, index), estimates, limit)
        found.append(units._replace(estimate=estimate))
    return found
