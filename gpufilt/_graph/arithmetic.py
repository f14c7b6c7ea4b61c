"""The facts of a result that a user's operator or ufunc makes of traced values."""

from collections.abc import Callable, Sequence

import numpy as np

from gpufilt._base import dtypes
from gpufilt._graph import conversions, gains, gaps, nodes, ufuncs
from gpufilt._graph.facts import Facts, Gaps, Opacity, Units, opacity_as
from gpufilt._graph.graph import in_order
from gpufilt._graph.nodes import Node
from gpufilt._graph.ranges import Estimate
from gpufilt._graph.ufuncs import Operand

Operation = Callable[..., Node]


def _with_gaps(result: Node, given: dict[Node, Gaps | None]) -> tuple[Node, Gaps | None]:
    marked = [each for each in given.values() if each is not None]
    if not marked:
        return result, None
    masks = {node: None if each is None else each.present for node, each in given.items()}
    ((value, present),) = gaps.followed([result], masks, gaps.Rule())
    # The type alone may settle a comparison, which then does not read its operand.
    unread = masks.keys() - set(in_order([result], masks))
    present = gaps.both([present, *(masks[node] for node in unread)], result.shape)
    return value, marked[0]._replace(present=present)


def _merged(first: Node, second: Node) -> Node:
    """Two images' opacity. What is invisible in either stays so, and the rest does not fade."""
    second = opacity_as(second, first.dtype)
    is_visible = ufuncs.apply(np.greater, [ufuncs.apply(np.minimum, [first, second]), 0])
    return gaps.filled(ufuncs.apply(np.maximum, [first, second]), is_visible, 0)


def _opacity(
    operation: Operation, operands: Sequence[Operand], given: list[Opacity | None], result: Node
) -> Opacity | None:
    """What is done to all channels alike is meant for the colours. An array may speak of alpha."""
    known = [each for each in given if each is not None]
    if not known or not all(result.shape):
        return None
    axis, plane, _ = known[0]
    has_holes = any(each.has_holes for each in known)
    for other in dict.fromkeys(each.plane for each in known[1:]):
        plane = plane if other is known[0].plane else _merged(plane, other)

    of_alpha, is_addressed = [], False
    for operand, own in zip(operands, given, strict=True):
        if own is not None:
            operand = plane
        elif isinstance(operand, Node) and operand.shape[axis:][:1] == result.shape[axis:][:1]:
            is_addressed = is_addressed or len(operand.shape) >= -axis
            operand = nodes.last_along(operand, axis) if len(operand.shape) >= -axis else operand
        of_alpha.append(operand)
    if is_addressed and result.dtype.kind != "b":
        plane, has_holes = conversions.convert(operation(*of_alpha), plane.dtype), True
    return Opacity(axis, nodes.broadcast(plane, nodes.last_along(result, axis).shape), has_holes)


def _units(result: Node, given: dict[Node, Units | None]) -> Units | None:
    known = {node: units for node, units in given.items() if units is not None}
    if not known:
        return None
    if result.dtype.kind == "b":
        return Units.between(*dtypes.extremes(result.dtype))._replace(calibration=None)
    # A weight or a mask that was made from the image does not change the image's units.
    leader = next((u for u in known.values() if u.calibration is not None), None)
    leader = leader or next((u for n, u in known.items() if n.dtype.kind != "b"), None)
    leader = leader or next(iter(known.values()))
    alike = {node: units.gain if units[:2] == leader[:2] else None for node, units in known.items()}
    gain = gains.of(result, alike)
    # A formula's factor is taken to change the picture, and not what its numbers stand for.
    is_difference = gain == 0 and leader.calibration is not None
    return leader._replace(
        estimate=Estimate(lambda: result, {node: u.estimate for node, u in known.items()}),
        gain=gain,
        calibration=0.0 if is_difference else leader.calibration,
    )


def followed(
    operation: Operation, operands: Sequence[Operand], given: Sequence[Facts | None]
) -> tuple[Node, Facts]:
    """An operation's result and its facts, from those of each operand."""
    plain, listed = operation(*operands), [facts or Facts() for facts in given]
    of_nodes = {x: facts for x, facts in zip(operands, listed, strict=True) if isinstance(x, Node)}
    result, missing = _with_gaps(plain, {node: facts.gaps for node, facts in of_nodes.items()})
    opacity = _opacity(operation, operands, [facts.opacity for facts in listed], plain)
    units = _units(plain, {node: facts.units for node, facts in of_nodes.items()})
    return result, Facts(missing, opacity, units)
