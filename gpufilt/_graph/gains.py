"""What each primitive makes of a flat image: its gain, which says if the result keeps its units."""

import math
from collections.abc import Mapping, Sequence

from gpufilt._graph import nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.graph import in_order
from gpufilt._graph.nodes import Node

# A flat image of any level c gives gain * c and a constant. None says that it does not.
Gain = float | None
_DIGITS = 6  # Weights that were rounded to float32 still sum to 1.


def _common(operands: Sequence[Node], gains: Sequence[Gain]) -> Gain:
    """Of a choice among operands. A constant is only a bound, or a substitute for some pixels."""
    found = {
        gain for node, gain in zip(operands, gains, strict=True) if nodes.scalar_of(node) is None
    }
    return found.pop() if len(found) == 1 else None


def _of_pointwise(name: str, node: Node, gains: Sequence[Gain]) -> Gain:
    if name == "where":
        return _common(node.operands[1:], gains[1:])
    if name in ("minimum", "maximum"):
        return _common(node.operands, gains)
    known = [gain for gain in gains if gain is not None]
    if len(known) < len(gains) or node.dtype.kind == "b":
        return None
    first, last = known[0], known[-1]
    left, right = nodes.scalar_of(node.operands[0]), nodes.scalar_of(node.operands[-1])
    match name:
        case "cast" | "convert" | "rint" | "floor" | "ceil" | "trunc":
            return first
        case "add":
            return first + last
        case "subtract":
            return first - last
        case "negative":
            return -first
        case "absolute":
            return abs(first)
        case "multiply" if left is not None:
            return left * last
        case "multiply" if right is not None:
            return first * right
        case "divide" | "floor_divide" if right:
            return first / right
    return None if any(known) else 0.0


def _of_separable(op: p.Separable) -> float:
    sums = [
        scale * math.prod(float(mask.sum()) for mask in masks if mask is not None)
        for masks, scale in op.terms
    ]
    return (math.hypot(*sums) if op.magnitude else sum(sums)) + op.keep


def _own_gain(op: nodes.Operation) -> Gain:
    """What a primitive multiplies the gain of its one operand by."""
    match op:
        case p.Separable():
            return _of_separable(op)
        case p.Dense():
            return float(op.weights.sum())
        case p.BoxVariance():
            return 0.0
        case p.BoxMean() | p.Extreme() | p.Rank() | p.NonFlat() | p.Bilateral():
            return 1.0
        case nodes.Remap() | p.Polyphase() | nodes.Reduce() | nodes.Guard():
            return 1.0
    return None


def _of_node(node: Node, gains: Sequence[Gain]) -> Gain:
    match node.op:
        case nodes.Constant():
            return 0.0
        case nodes.Pointwise(name):
            return _of_pointwise(name, node, gains)
        case nodes.Concat() | p.Reconstruction():
            return _common(node.operands, gains)
    own = _own_gain(node.op)
    return None if own is None or gains[0] is None else own * gains[0]


def of(result: Node, given: Mapping[Node, Gain]) -> Gain:
    """A formula's gain, from those of its `given` operands."""
    known = dict(given)
    for node in in_order([result], given):
        if node not in known:
            known[node] = _of_node(node, [known[operand] for operand in node.operands])
    gain = known[result]
    if gain is None or not math.isfinite(gain):
        return None
    whole = float(round(gain))
    return whole if math.isclose(gain, whole, rel_tol=10**-_DIGITS, abs_tol=1e-9) else gain
