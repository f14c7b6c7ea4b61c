"""The range of each primitive's results, for any image within a range. It looks at no pixel."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from gpufilt._base import dtypes
from gpufilt._graph import intervals, nodes, responses
from gpufilt._graph import primitives as p
from gpufilt._graph.graph import in_order
from gpufilt._graph.intervals import ANYTHING, Interval
from gpufilt._graph.nodes import Node
from gpufilt._graph.responses import Response


def _with_border(operand: Response, mode: str, cval: float) -> Response:
    """A constant outside is one more value that the operand may have."""
    if mode != "constant" or not math.isfinite(cval):
        return operand
    bounds = intervals.hull([operand.bounds, (float(cval), float(cval))])
    return Response.free(bounds, operand.weights.ndim)


def _term(operand: Response, term: p.Term, window: p.Window) -> Response:
    lines = [np.ones(1) if mask is None else mask for mask in term.masks]
    if math.prod(window.size) <= responses.MOST_WEIGHTS:
        weights = functools.reduce(np.multiply.outer, lines)
        return operand.correlated(weights, window.before).scaled(term.scale)
    for line in lines:
        along = Response.free(operand.bounds, 1).correlated(line, (0,))
        operand = Response.free(along.bounds, len(lines))
    return operand.scaled(term.scale)


def _of_separable(op: p.Separable, operand: Response) -> Response:
    ndim = len(op.window.size)
    parts = [_term(operand, term, op.window) for term in op.terms]
    if op.magnitude:
        parts = [Response.free((0, responses.longest(parts)), ndim)]
    if op.keep:
        parts.append(operand.scaled(op.keep))
    return responses.total(parts, ndim).scaled(1, op.offset)


def _of_stencil(op: p.Stencil, operand: Response) -> Response | Interval:
    window = op.window
    operand = _with_border(operand, window.mode, window.cval)
    low, high = operand.bounds
    match op:
        case p.Separable():
            linear = _of_separable(op, operand)
        case p.Dense():
            linear = operand.correlated(op.weights, window.before).scaled(1, op.offset)
        case p.BoxMean():
            box = p.Term(tuple(np.full(size, 1 / size) for size in window.size))
            linear = _term(operand, box, window).scaled(1, op.offset)
        case p.Weighted():
            return ANYTHING
        case p.BoxVariance():
            deviation = (high - low) / 2
            return 0, deviation if op.root else deviation * deviation
        case p.PixelRank():
            return 0, op.scale
        case p.NonFlat():
            heights = op.heights[op.footprint] * (1 if op.maximum else -1)
            shift = float(heights.max() if op.maximum else heights.min())
            return low + shift, high + shift
        case _:
            return low, high
    # Results of another size no longer line up with their source.
    return linear.bounds if window.mode == "valid" else linear


def _of_polyphase(op: p.Polyphase, operand: Response) -> Interval:
    """Negative weights overshoot, along each axis in turn."""
    low, high = _with_border(operand, op.mode, op.cval).bounds
    for phases in filter(None, op.axes):
        if negative := float(-phases.weights.clip(None, 0).sum(1).min()):
            overshoot = negative * (high - low)
            low, high = low - overshoot, high + overshoot
    return low, high


def _of_pointwise(name: str, node: Node, operands: Sequence[Response]) -> Response | Interval:
    first, last = operands[0], operands[-1]
    left, right = nodes.scalar_of(node.operands[0]), nodes.scalar_of(node.operands[-1])
    sign = -1 if name == "subtract" else 1
    match name:
        case "cast" | "convert":
            return first
        case "negative":
            return first.scaled(-1)
        case "add" | "subtract" if right is not None:
            return first.scaled(1, sign * right)
        case "add" | "subtract" if left is not None:
            return last.scaled(sign, left)
        case "add" | "subtract":
            return responses.total([first, last.scaled(sign)], len(node.shape))
        case "multiply" if right is not None and math.isfinite(right):
            return first.scaled(right)
        case "multiply" if left is not None and math.isfinite(left):
            return last.scaled(left)
        case "multiply" if node.operands[0] is node.operands[1]:
            return intervals.of(name, [intervals.magnitudes(first.bounds)] * 2)
        case "divide" if right:
            return first.scaled(1 / right)
        case "hypot":
            return 0, responses.longest(operands)
    return intervals.of(name, [operand.bounds for operand in operands])


def _unbounded(node: Node, operands: Sequence[Response]) -> Response | Interval:
    """As if the node's type could hold anything."""
    match op := node.op:
        case nodes.Constant(value):
            return ANYTHING if math.isnan(value) else (float(value), float(value))
        case nodes.Position(axis):
            return 0, node.shape[axis] - 1
        case nodes.Pointwise(name):
            return _of_pointwise(name, node, operands)
        case nodes.Guard():
            return operands[0]
        case nodes.Remap():
            return _with_border(operands[0], op.mode, op.cval).bounds
        case p.Polyphase():
            return _of_polyphase(op, operands[0])
        case nodes.Reduce() | nodes.Concat() | p.Reconstruction():
            return intervals.hull(operand.bounds for operand in operands)
        case nodes.Interpolation():
            return operands[1].bounds
        case p.Envelope():
            return (0, math.inf) if op.root else operands[0].bounds
    return _of_stencil(op, operands[0]) if isinstance(op, p.Stencil) else ANYTHING


def _of_node(node: Node, operands: Sequence[Response]) -> Response:
    ndim, found = len(node.shape), _unbounded(node, operands)
    if not isinstance(found, Response) or found.weights.ndim != ndim:
        found = Response.free(found.bounds if isinstance(found, Response) else found, ndim)
    held = dtypes.extremes(node.dtype)
    if node.dtype.kind == "b":
        return Response.free(held, ndim)
    rounded = intervals.of("rint", [found.bounds])
    if intervals.holds(held, rounded):
        return found
    wraps = isinstance(node.op, nodes.Pointwise) and node.op.name != "convert"
    return Response.free(held if wraps else intervals.clipped(found.bounds, held), ndim)


class Estimate:
    """The range of a formula's results, which is only worked out if a writer asks for it.

    `result` gives the formula's node, and `operands` the estimates for its leaves. It is `limit`ed
    to a range that the formula is known, or meant, to keep to.
    """

    def __init__(
        self,
        result: Callable[[], Node] | None,
        operands: Mapping[Node, "Estimate"],
        limit: Interval = ANYTHING,
    ) -> None:
        self._result, self._operands, self._limit = result, operands, limit
        self._response = Response.free(limit, 0) if result is None else None

    @classmethod
    def between(cls, low: float, high: float) -> "Estimate":
        """For an array whose pixels may each be anything within a range."""
        return cls(None, {}, (low, high))

    @classmethod
    def given_by(cls, function: Callable[[], "Estimate"]) -> "Estimate":
        """One that is not even made until it is needed."""
        return _Later(function)

    def _as(self, leaf: Node) -> Response:
        assert self._response is not None
        if self._response.weights.ndim != len(leaf.shape):
            self._response = Response.free(self._response.bounds, len(leaf.shape))
        return self._response

    def _work_out(self) -> None:
        assert self._result is not None
        result = self._result()
        known = {leaf: estimate._as(leaf) for leaf, estimate in self._operands.items()}
        with np.errstate(all="ignore"):
            for node in in_order([result], self._operands):
                if node not in known:
                    known[node] = _of_node(node, [known[operand] for operand in node.operands])
        found = known[result]
        if not intervals.holds(self._limit, found.bounds):
            found = Response.free(intervals.clipped(found.bounds, self._limit), len(result.shape))
        self._response = found

    def bounds(self) -> Interval:
        """The least and the greatest value, which are infinite if no bound is known."""
        pending = [self]
        while pending:  # Chains are longer than Python's stack is deep.
            last = pending[-1]
            if last._response is not None:
                pending.pop()
            elif waiting := [each for each in last._operands.values() if each._response is None]:
                pending += waiting
            else:
                last._work_out()
        assert self._response is not None
        return self._response.bounds


class _Later(Estimate):
    def __init__(self, function: Callable[[], Estimate]) -> None:
        self._function, self._operands, self._response = function, {}, None

    def _work_out(self) -> None:
        self._response = Response.free(self._function().bounds(), 0)
