"""Runs a filter so that no missing or invisible pixel reaches a valid result.

They become the `mask` of a filter that takes one. A pyramid or an effect that averages has none, so
it is run on the values and on their weights. Any other result is missing where a gap reaches it.
"""

import math
from collections.abc import Sequence
from typing import Any

from gpufilt._base import checks, dtypes
from gpufilt._calls.facts.call import Call, Outline
from gpufilt._calls.request import NegativeWeightsError, Request, within_mask
from gpufilt._graph import gaps, nodes, ops
from gpufilt._graph.facts import Facts, Gaps
from gpufilt._graph.gaps import Followed, Rule
from gpufilt._graph.nodes import Node
from gpufilt._graph.values import Value


def present_in(value: Value) -> Node | None:
    """Where a value is not missing, or None for everywhere."""
    return value.facts.gaps.present if value.facts and value.facts.gaps else None


def _zeroed(value: Value) -> Value:
    return Value(gaps.filled(value.node, present_in(value), 0))


class LeavingOut:
    """Stands in for a call. Its inputs and its results have gaps as their only facts."""

    def __init__(self, call: Call, marks: Gaps | None) -> None:
        self._call, self._marks = call, marks
        self.has_masked = False  # Whether the last run gave the filter a mask.
        options = call.options
        # A filter with a `cval` and no border rule has it as a background.
        self._mode = options.get("mode", "constant")
        self._uses_cval = "cval" in options and self._mode in ("constant", "frame")
        self._outside_is_missing = False
        if self._uses_cval and marks is not None:
            cval = checks.number("cval", options["cval"])
            self._outside_is_missing = cval == marks.nodata or math.isnan(cval)

    def __call__(
        self, inputs: Sequence[Value], visible: Node | None = None, **changes: Any
    ) -> list[Value]:
        """Pixels that are not `visible` are not counted either, but they make no gaps."""
        results = self._results(inputs, visible, changes)
        own = present_in(inputs[0])
        for result in results:
            is_in_place = (
                not result.placement and result.shape[-inputs[0].ndim :] == inputs[0].shape
            )
            if is_in_place and own is not None and self._marks is not None:
                # A gap stays one, even under a frame or where another image takes its place.
                present = gaps.both([present_in(result), own], result.shape)
                result.facts = Facts(self._marks._replace(present=present))
        return results

    def _results(
        self, inputs: Sequence[Value], visible: Node | None, changes: dict[str, Any]
    ) -> list[Value]:
        self.has_masked = False
        if self._outside_is_missing:
            changes["cval"] = 0
        elif visible is None and not any(map(present_in, inputs)):
            return [self._marked(result, None) for result in self._call(inputs, **changes)]
        if self._call.entry.takes_mask and (counted := self._counted(inputs)):
            try:
                return self._masked(inputs, counted, visible, changes)
            except NegativeWeightsError:
                pass
        if self._call.values == "average":
            return self._averaged(inputs, changes)
        return self._spread(inputs, visible, changes)

    def _marked(self, result: Value, present: Node | None, node: Node | None = None) -> Value:
        marks = None if self._marks is None else self._marks._replace(present=present)
        return Value(result.node if node is None else node, result.placement, Facts(marks))

    def _counted(self, inputs: Sequence[Value]) -> Node | None:
        """Where the image and all that goes with it are present, if they have the same pixels."""
        image, masks = Value(inputs[0].node), []
        placed = {key: self._call.options.get(key) for key in ("axes", "channel_axis")}
        for present in filter(None, map(present_in, inputs)):
            if present.shape != image.shape:
                plane = Request(image, placed, ()).as_plane(Value(present))
                if plane is None:
                    return None
                present = plane.node
            masks.append(present)
        return gaps.both(masks, image.shape) or nodes.full(image.shape, True, dtypes.BOOL)

    def _covered(
        self, inputs: Sequence[Value], present: Node | None, changes: dict[str, Any]
    ) -> list[Followed]:
        """Where results stand on a pixel that is present, and have something in their windows."""
        # Float32 has the plainest formulas.
        outline = Outline(self._call, inputs, dtypes.FLOAT32, **(changes | {"dtype": None}))
        given = dict.fromkeys(outline.leaves) | {outline.leaves[0]: present}
        rule = Rule(spread=False, outside_is_missing=self._outside_is_missing)
        return gaps.followed(outline.graph.outputs, given, rule)

    def _masked(
        self, inputs: Sequence[Value], present: Node, visible: Node | None, changes: dict[str, Any]
    ) -> list[Value]:
        call, image = self._call, Value(inputs[0].node)
        if self._outside_is_missing and self._mode == "constant":
            changes = changes | {"mode": "shrink"}
        has_gaps = any(map(present_in, inputs))
        counted = gaps.both([present if has_gaps else None, visible], image.shape) or present
        options = call.options | dict(zip(call.names, map(_zeroed, inputs), strict=True))
        mask = within_mask(Value(counted), image, options)
        others = list(map(_zeroed, inputs[1:]))
        (result,) = call([image, *others], **changes, mask=mask)
        self.has_masked = True
        if not (has_gaps or self._outside_is_missing):
            return [self._marked(result, None)]
        (covered,) = self._covered(inputs, present, changes)
        return [self._marked(result, covered.present)]

    def _averaged(self, inputs: Sequence[Value], changes: dict[str, Any]) -> list[Value]:
        call, (image, *others) = self._call, map(_zeroed, inputs)
        wanted = (call.options | changes).get("dtype")
        dtype = dtypes.smoothed(image.dtype) if wanted is None else dtypes.checked("dtype", wanted)
        real = dtypes.working(image.dtype, dtype)
        present = present_in(inputs[0])
        ones = ops.full(image.shape, 1, real) if present is None else Value(present).astype(real)
        sums = changes | {"dtype": real}
        outside = {"cval": 1} if self._uses_cval and not self._outside_is_missing else {}
        totals = call([ops.convert(image, real), *others], **sums)
        weights = call([ones, *others], **(sums | outside))
        results = []
        for total, weight, covered in zip(
            totals, weights, self._covered(inputs, present, changes), strict=True
        ):
            mean = ops.convert(total / ops.where(weight > 0, weight, 1), dtype)
            valid = gaps.both([covered.present, (weight > 0).node], mean.shape)
            results.append(self._marked(total, valid, mean.node))
        return results

    def _spread(
        self, inputs: Sequence[Value], visible: Node | None, changes: dict[str, Any]
    ) -> list[Value]:
        # A gap's own value could overflow a running sum, or drown a transform in its rounding.
        zeroed = list(map(_zeroed, inputs))
        results = self._call(zeroed, **changes)
        values = [result.node for result in results]
        if visible is not None:
            shown = dict.fromkeys(each.node for each in zeroed) | {zeroed[0].node: visible}
            values = [each.value for each in gaps.followed(values, shown, Rule(spread=False))]
        given = {new.node: present_in(old) for new, old in zip(zeroed, inputs, strict=True)}
        rule = Rule(outside_is_missing=self._outside_is_missing)
        return [
            self._marked(result, present, value)
            for result, (value, present) in zip(
                results, gaps.followed(values, given, rule), strict=True
            )
        ]
