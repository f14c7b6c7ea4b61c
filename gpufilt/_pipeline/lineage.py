"""What the steps so far have done to an image from a file, so that its metadata can follow."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpufilt._base import checks
from gpufilt._base.typing import Shape
from gpufilt._calls.catalogue import CATALOGUE, Values
from gpufilt._devices import to_numpy
from gpufilt._graph.placement import Placement, Span


class Lineage(NamedTuple):
    """`spans` belong to the array's last axes. `merged` is the channel axis that is gone, from the end."""

    spans: tuple[Span | None, ...]
    gain: float | None = 1.0
    selected: bool = True
    merged: int | None = None

    def moved(self, placement: Placement | None, before: Shape, after: Shape) -> "Lineage":
        """After a step between these shapes. Without a placement only a kept length is known to stay."""
        later: list[Span | None] = list(placement or ())
        if placement is None:
            lengths = zip(before[::-1], after[::-1], strict=False)
            later = [Span() if n == m and len(before) == len(after) else None for n, m in lengths][
                ::-1
            ]
        later = [*[None] * len(self.spans), *later][len(later) :]
        spans = (a and b and a.then(b) for a, b in zip(self.spans, later, strict=True))
        return self._replace(spans=tuple(spans))

    def valued(self, values: Values, gain: float | None) -> "Lineage":
        """After a step that gives such values."""
        total = None if gain is None or self.gain is None else gain * self.gain
        return self._replace(gain=total, selected=self.selected and values in ("rank", "selection"))


def values_of(name: str, options: Mapping[str, Any], *, is_last: bool = False) -> Values:
    """What a filter's values are with these arguments."""
    entry, order = CATALOGUE[name], options.get("order")
    if order is not None and entry.values in ("average", "difference"):
        if any(order if checks.is_sequence(order) else [order]):
            return "difference"
        return "average" if entry.values == "average" else "unitless"
    return entry.last_values if is_last else entry.values


def gain_of(name: str, values: Values, options: Mapping[str, Any], axis_count: int) -> float | None:
    """What a filter makes of a constant 1, or None if its result is not in the input's units."""
    if values != "sum":
        return {"difference": 0.0, "tone": None, "unitless": None}.get(values, 1.0)
    masks = [options["weights"]]
    if name.endswith("separable"):
        masks = masks[0] if checks.is_sequence(masks[0][0]) else masks * axis_count
    total = math.prod(float(np.sum(to_numpy(mask), dtype=float)) for mask in masks)
    return round(total * float(options.get("scale", 1)), 9)
