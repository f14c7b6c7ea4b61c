"""Between operands, which last from one plan to the next, and the traced values that steps take."""

from gpufilt._base import dtypes
from gpufilt._base.typing import DType
from gpufilt._calls.facts import channels
from gpufilt._files import tracing
from gpufilt._graph import nodes, ops
from gpufilt._graph.facts import Facts, Gaps, Units, opacity_as
from gpufilt._graph.intervals import ANYTHING
from gpufilt._graph.nodes import Node
from gpufilt._graph.ranges import Estimate
from gpufilt._graph.values import Value
from gpufilt._pipeline.operand import Operand


def _alpha_axis(operand: Operand) -> int | None:
    """From the end."""
    channel: int | None = operand.keywords()["channel_axis"]
    return channel - operand.array.ndim if operand.alpha and channel is not None else None


def value_of(operand: Operand) -> Value:
    """A traced operand's array, with all that is known of it."""
    array: Value = operand.array
    if operand.span is None:  # No file has said anything, unless to a fused function around us.
        return array
    marks = None
    if operand.gaps is not None:
        present = operand.gaps.present.node
        is_complete = present is nodes.full(present.shape, True, dtypes.BOOL)
        marks = Gaps(None if is_complete else present, operand.gaps.nodata)
    units = operand.units or Units.between(*operand.span)
    return tracing.with_facts(array, marks, _alpha_axis(operand), operand.has_holes, units)


def _as_stored(result: Value) -> Value:
    """With opacity in its last channel, for which booleans become black and white."""
    opacity = result.facts.opacity if result.facts else None
    if opacity is not None and result.dtype == dtypes.BOOL:
        result = Value(opacity_as(result.node, opacity.plane.dtype), None, result.facts)
    return channels.with_true_alpha(result)


def _with_gaps(operand: Operand, marks: Gaps | None, source: Operand) -> Operand:
    """A gap keeps the value that it had, for a later function of the user's to see."""
    assert operand.gaps is not None
    array, axis = operand.array, _alpha_axis(operand)
    present = ops.full(array.shape, True, dtypes.BOOL)
    if marks is not None and marks.present is not None:
        present = Value(marks.present)
        fill = ops.scalar(0, array.dtype)
        if (array.shape, array.dtype) == (source.array.shape, source.array.dtype):
            was_there = (value_of(source).facts or Facts()).gaps
            if was_there is not None and was_there.present is not None:
                fill = ops.where(Value(was_there.present), fill, source.array)
        is_kept = present if axis is None else present | ~channels.is_color(array, axis)
        array = ops.where(is_kept, array, fill)
        present = present if axis is None else Value(channels.colors_of(present, axis).node)
    elif axis is not None:
        present = ops.full(channels.colors_of(array, axis).shape, True, dtypes.BOOL)
    return operand._replace(array=array, gaps=operand.gaps._replace(present=present))


def operand_for(result: Value, like: Operand, source: Operand) -> Operand:
    """A step's result, with the axes of `like`. `source` was the step's input."""
    if source.span is None:
        return like.holding(result)
    facts = result.facts or Facts()
    operand = like.holding(Value(_as_stored(result).node))._replace(
        has_holes=facts.opacity is None or facts.opacity.has_holes,
        units=facts.units or units_after_function(source, result.dtype),
    )
    return operand if operand.gaps is None else _with_gaps(operand, facts.gaps, source)


def units_after_function(source: Operand, dtype: DType) -> Units | None:
    """A function that cannot be traced is taken to keep the units. Of floats no range is known."""
    if source.span is None:
        return None
    units = source.units or Units.between(*source.span)
    black, white = units.span
    if dtype.kind != "f" and dtype != dtypes.of(source.array):
        black, white = dtypes.black_and_white(dtype)
    if dtype.kind != "f":
        return Units.between(black, white)._replace(
            calibration=units.calibration, is_selected=units.is_selected
        )
    # Its floats may be in those units or, as scikit-image's are, from 0 to 1.
    return units._replace(black=0.0, white=1.0, gain=None, estimate=Estimate.between(*ANYTHING))


def frames(stack: Value) -> list[Value]:
    """The results that a filter has put along a new first axis, each with its own facts."""

    def frame(node: Node, index: int) -> Node:
        return ops.squeeze(ops.along(Value(node), 0, index, index + 1), 0).node

    found = []
    for index in range(len(stack)):
        facts = stack.facts
        if facts and facts.gaps and facts.gaps.present:
            facts = facts._replace(
                gaps=facts.gaps._replace(present=frame(facts.gaps.present, index))
            )
        if facts and facts.opacity:
            plane = frame(facts.opacity.plane, index)
            facts = facts._replace(opacity=facts.opacity._replace(plane=plane))
        found.append(Value(frame(stack.node, index), None, facts))
    return found
